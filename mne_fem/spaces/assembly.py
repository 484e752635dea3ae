"""Summing small dense matrices into a sparse one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel
from .._runtime.threads import in_chunks
from ..geometry.topology import incidence

_CHUNK = 1024  # local matrices at a time: few enough to stay in the cache


class Terms(NamedTuple):
    """Local matrices, (m, a, b), made a chunk at a time, and where they go."""

    rows: Ints  # (m, a)
    columns: Ints  # (m, b)
    matrices: Callable[[slice], Floats]


def assemble(
    terms: Terms, shape: tuple[int, int], threads: int = 1
) -> sparse.csr_array:
    """Return the sum of the local matrices."""
    matrix = empty_matrix(terms.rows, terms.columns, shape)
    add_terms(matrix, terms, threads)
    return matrix


def empty_matrix(rows: Ints, columns: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    """Return zeros, stored wherever ``rows[m]`` meet ``columns[m]`` for some m."""
    rows, columns = (np.ascontiguousarray(a, np.int32) for a in (rows, columns))
    groups = incidence(rows, shape[0])
    starts, found = np.zeros(shape[0] + 1, np.int64), np.empty(0, np.int32)
    _pattern(*groups, columns, np.full(shape[1], -1, np.int32), starts, found)
    if starts[-1] >= 2**31:
        raise MemoryError(
            f"The matrix would have {starts[-1]:,} entries, and at most 2**31 can be "
            "indexed. Use a coarser resolution."
        )
    found = np.empty(starts[-1], np.int32)
    _pattern(*groups, columns, np.full(shape[1], -1, np.int32), starts, found)
    matrix = sparse.csr_array(
        (np.zeros(len(found)), found, starts.astype(np.int32)), shape
    )
    matrix.sort_indices()
    return matrix


@kernel
def _pattern(
    firsts: Ints, groups: Ints, columns: Ints, seen: Ints, starts: Ints, out: Ints
) -> None:
    """Count each row's entries and, if there is room, list their columns."""
    count = 0
    for i in range(len(starts) - 1):
        for k in range(firsts[i], firsts[i + 1]):
            for n in range(columns.shape[1]):
                j = columns[groups[k], n]
                if seen[j] != i:
                    seen[j] = i
                    if count < len(out):
                        out[count] = j
                    count += 1
        starts[i + 1] = count


def add_terms(matrix: sparse.csr_array, terms: Terms, threads: int = 1) -> None:
    """Add local matrices to the entries that a matrix stores."""

    def compute(chunk: slice) -> tuple[Ints, Ints, Ints, Floats]:
        columns = np.array(terms.columns[chunk], np.int32, order="C")
        rows = np.array(terms.rows[chunk], np.int32, order="C")
        values = np.ascontiguousarray(terms.matrices(chunk))
        return rows, columns, columns.argsort(axis=1), values

    for local in in_chunks(compute, len(terms.rows), _CHUNK, threads):
        _scatter(matrix.indptr, matrix.indices, matrix.data, *local)


@kernel
def _scatter(
    starts: Ints,
    indices: Ints,
    data: Floats,
    rows: Ints,
    columns: Ints,
    order: Ints,
    values: Floats,
) -> None:
    for m in range(len(rows)):
        for i in range(rows.shape[1]):
            k, end = starts[rows[m, i]], starts[rows[m, i] + 1]
            for n in range(columns.shape[1]):
                j = order[m, n]
                while k < end and indices[k] < columns[m, j]:
                    k += 1
                if k < end and indices[k] == columns[m, j]:
                    data[k] += values[m, i, j]
