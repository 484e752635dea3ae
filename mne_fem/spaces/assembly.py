"""Summing small dense matrices into a sparse one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints, aligned_zeros
from .._runtime.jit import kernel
from .._runtime.lanes import NARROW, like, narrow, store
from .._runtime.threads import in_chunks
from ..geometry.topology import incidence, unsigned

CHUNK = 1024  # local matrices at a time: few enough to stay in the cache
_ROWS = 2**15  # rows that one thread assembles at a time


class LocalMatrices(NamedTuple):
    """Local matrices, (m, a, b), made a chunk at a time, and where they go."""

    rows: Ints  # (m, a)
    columns: Ints  # (m, b)
    matrices: Callable[[slice], Floats]


class LinearMatrices(NamedTuple):
    """Local matrices that are combinations of a few fixed ones, and where they go."""

    dofs: Ints  # (m, n), with n up to NARROW
    factors: Floats  # (m, k)
    table: Floats  # (k, n, n)


def assemble(
    terms: LocalMatrices,
    shape: tuple[int, int],
    threads: int = 1,
    *,
    lower: bool = False,
) -> sparse.csr_array:
    """Return the sum of the local matrices.

    With ``lower``, it is only the part under the diagonal, and in single precision.
    """
    matrix = empty_matrix(terms.rows, terms.columns, shape, lower=lower)
    add_terms(matrix, terms, threads, lower=lower)
    return matrix


def add_terms(
    matrix: sparse.csr_array, terms: LocalMatrices, threads: int, *, lower: bool = False
) -> None:
    """Add local matrices to one that stores all the entries that they meet."""
    places = np.zeros(matrix.shape[1], np.uint32)
    pattern = matrix.indptr, matrix.indices
    arrays = [a.astype(np.int32, copy=False).view(np.uint32) for a in pattern]

    def compute(chunk: slice) -> tuple[Ints, Ints, Floats]:
        columns = np.array(terms.columns[chunk], np.uint32, order="C")
        rows = np.array(terms.rows[chunk], np.uint32, order="C")
        return rows, columns, np.ascontiguousarray(terms.matrices(chunk))

    for local in in_chunks(compute, len(terms.rows), CHUNK, threads):
        _scatter(*arrays, matrix.data, places, lower, *local)


def assemble_lower(terms: LinearMatrices, size: int, threads: int) -> sparse.csr_array:
    """Return what `assemble` does with ``lower``, but faster.

    Each row is summed on its own, so threads share all of the work.
    """
    dofs = unsigned(terms.dofs)
    firsts, cells = incidence(dofs.view(np.int32), size)
    (k, n, _), starts = terms.table.shape, np.zeros(size + 1, np.int64)
    table = aligned_zeros((n, k, NARROW), float)
    table[..., :n] = terms.table.swapaxes(0, 1)
    given = firsts, cells.view(np.uint32), dofs, terms.factors, table

    def room(count: int) -> tuple[Ints, Floats]:  # only the pages in use are touched
        return np.empty(count, np.uint32), np.empty(count, np.float32)

    def compute(chunk: slice) -> tuple[Ints, Floats]:
        found = room((n + 1) * (firsts[chunk.stop] - firsts[chunk.start]))
        work = np.zeros(size, np.int32), np.empty(size), np.empty((1, NARROW))
        count = _sum_rows(*given, chunk.start, *work, starts[1:][chunk], *found)
        return found[0][:count], found[1][:count]

    (indices, data), end = room(dofs.size * (n - 1) // 2 + size), 0
    for own, values in in_chunks(compute, size, _ROWS, threads):
        indices[end : end + len(own)], data[end : end + len(own)] = own, values
        end += len(own)
    _check_entries(end)
    # SciPy would copy a view of a larger array.
    for array in indices, data:
        array.resize(end, refcheck=False)
    matrix = sparse.csr_array(
        (data, indices.view(np.int32), np.cumsum(starts, dtype=np.int32)), (size, size)
    )
    matrix.has_sorted_indices = True
    return matrix


def _check_entries(count: int) -> None:
    if count >= 2**31:
        raise MemoryError(
            f"The matrix would have {count:,} entries, and at most 2**31 can be "
            "indexed. Use a coarser resolution."
        )


def empty_matrix(
    rows: Ints, columns: Ints, shape: tuple[int, int], *, lower: bool = False
) -> sparse.csr_array:
    """Return zeros, stored wherever ``rows[m]`` meet ``columns[m]`` for some m."""
    rows = np.array(rows, np.uint32, order="C")
    groups = incidence(np.ascontiguousarray(columns, np.int32), shape[1])
    ends, found = np.zeros(shape[0], np.uint64), np.empty(0, np.int32)
    _pattern(*groups, rows, lower, np.full(shape[0], -1, np.int32), ends, found)
    # The solver then takes a lower part as it is, since each row's length is even.
    starts = np.append(np.uint64(0), np.cumsum(ends + (ends & np.uint64(lower))))
    _check_entries(starts[-1])
    ends, found = starts[:-1].copy(), np.empty(int(starts[-1]) + 1, np.int32)
    _pattern(*groups, rows, lower, np.full(shape[0], -1, np.int32), ends, found)
    odd = ends[ends < starts[1:]]
    found[odd], found = found[odd - np.uint64(1)], found[:-1]
    matrix = sparse.csr_array(
        (
            np.zeros(len(found), np.float32 if lower else float),
            found,
            starts.astype(np.int32),
        ),
        shape,
    )
    matrix.has_sorted_indices = True
    return matrix


@kernel
def _pattern(
    firsts: Ints,
    groups: Ints,
    rows: Ints,
    lower: bool,
    seen: Ints,
    ends: Ints,
    out: Ints,
) -> None:
    """Move each row's end past its entries and, if there is room, list their columns.

    Going through the columns in order leaves every row sorted.
    """
    for j in range(len(firsts) - 1):
        for k in range(firsts[j], firsts[j + 1]):
            for n in range(rows.shape[1]):
                i = rows[np.uint32(groups[np.uint64(k)]), n]
                fresh = (seen[i] != j) & ((i > j) | (not lower))
                if len(out):  # the last place takes the others, which saves a branch
                    out[ends[i] if fresh else np.uint64(len(out) - 1)] = j
                seen[i] = j
                ends[i] += np.uint64(fresh)


@kernel
def _scatter(
    starts: Ints,
    indices: Ints,
    data: Floats,
    places: Ints,
    lower: bool,
    rows: Ints,
    columns: Ints,
    values: Floats,
) -> None:
    for m in range(len(rows)):
        for i in range(rows.shape[1]):
            k, end = np.uint64(starts[rows[m, i]]), starts[rows[m, i] + 1]
            while k < end:
                places[indices[k]] = k
                k += np.uint64(1)
            for j in range(columns.shape[1]):
                stored = (columns[m, j] < rows[m, i]) | (not lower)
                data[places[columns[m, j]]] += values[m, i, j] * stored


@kernel
def _sum_rows(
    firsts: Ints,
    cells: Ints,
    dofs: Ints,
    factors: Floats,
    table: Floats,
    first: int,
    seen: Ints,
    sums: Floats,
    local: Floats,
    lengths: Ints,
    found: Ints,
    values: Floats,
) -> int:
    """List the entries of the rows from the first on, and return their number."""
    count, one = np.uint64(0), np.uint64(1)
    for i in range(first, first + len(lengths)):
        start = count
        for k in range(firsts[i], firsts[i + 1]):
            m, own, part = cells[np.uint64(k)], 0, like(narrow(local, 0), 0)
            for a in range(dofs.shape[1]):
                own += a * (dofs[m, a] == i)
            for f in range(factors.shape[1]):
                part += factors[m, f] * narrow(table, (own, f))
            store(local, 0, part)
            for b in range(dofs.shape[1]):
                j = dofs[m, b]
                fresh = seen[j] <= i
                sums[j] = local[0, b] + (0.0 if fresh else sums[j])
                seen[j], found[count] = i + 1, j
                count += np.uint64(fresh & (j < i))
        for place in range(start, count):
            j, slot = found[place], np.uint64(place)
            while slot > start and found[slot - one] > j:
                found[slot] = found[slot - one]
                slot -= one
            found[slot] = j
        for place in range(start, count):
            values[place] = sums[found[place]]
        if count & one:
            found[count], values[count] = found[count - one], 0
            count += one
        lengths[i - first] = count - start
    return int(count)
