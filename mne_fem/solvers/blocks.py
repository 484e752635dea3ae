"""Sparse and vector kernels on blocks: arrays (n, WIDE) with one system per column.

Narrow blocks, (n, 1, 1, NARROW), and slim ones, (n, 1, SLIM), take less memory.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._runtime.arrays import Floats, Ints, Mask, aligned_zeros
from .._runtime.jit import inlined, kernel
from .._runtime.lanes import WIDE, double, like, store, wide
from .._runtime.vectors import Scalar

ALL, LOWER, UPPER = range(3)


class Matrix(NamedTuple):
    """Compressed sparse rows. A stored zero makes the length of each row even.

    Loops take two entries at a time, which halves the mispredicted ends of short rows.
    """

    starts: Ints  # (n_rows + 1,)
    columns: Ints  # (n_entries,)
    values: Floats  # (n_entries,), single precision


def compress(matrix: sparse.sparray | Floats, part: int = ALL) -> Matrix:
    """Convert a matrix of SciPy's or NumPy's, or its part on one side of the diagonal.

    Entries next to the diagonal come last, since their unknowns are the newest.
    """
    matrix = sparse.csr_array(matrix)
    if part != ALL and not matrix.has_sorted_indices:
        matrix = matrix.sorted_indices()
    given = (
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int32, copy=False),
        matrix.data.astype(np.float32, copy=False),
    )
    if part == LOWER and not (given[0] & 1).any():
        rows = np.flatnonzero(np.diff(given[0]))
        if (given[1][given[0][rows + 1] - 1] < rows).all():  # already strictly lower
            return Matrix(given[0].view(np.uint64), given[1].view(np.uint32), given[2])
    # Room for the worst case costs nothing, since untouched pages take no memory.
    starts, room = np.zeros(len(matrix.indptr), np.uint64), matrix.nnz + matrix.shape[0]
    columns, values = np.empty(room, np.uint32), np.empty(room, np.float32)
    _copy(*given, part, starts, columns, values)
    return Matrix(starts, columns[: starts[-1]], values[: starts[-1]])


@kernel
def _copy(
    firsts: Ints,
    indices: Ints,
    data: Floats,
    part: int,
    starts: Ints,
    columns: Ints,
    values: Floats,
) -> None:
    count = 0
    for i in range(len(starts) - 1):
        first, last = firsts[i], firsts[i + 1] - 1
        for step in range(last + 1 - first):
            k = last - step if part == UPPER else first + step
            if part != ALL and (indices[k] <= i if part == UPPER else indices[k] >= i):
                break
            columns[count], values[count] = indices[k], data[k]
            count += 1
        if count & 1:
            columns[count], values[count] = columns[count - 1], 0
        count += count & 1
        starts[i + 1] = count


def new_block(n_rows: int, dtype: DTypeLike = np.float32) -> Floats:
    """Return a block of zeros."""
    return aligned_zeros((n_rows, WIDE), dtype)


def block_like(block: Floats, n_rows: int | None = None) -> Floats:
    """Return zeros as wide and as precise as a block, and by default as long."""
    return aligned_zeros((n_rows or len(block), *block.shape[1:]), block.dtype)


class Workspace:
    """A pool of work vectors for successive solves, since fresh memory is slow."""

    def __init__(self) -> None:
        self._idle: list[list[Floats]] = []

    def __reduce__(self) -> tuple[object, ...]:
        return Workspace, ()

    @contextmanager
    def like(self, block: Floats, count: int) -> Iterator[list[Floats]]:
        """Lend ``count`` uninitialised blocks with the shape and type of ``block``."""
        try:
            own = self._idle.pop()
        except IndexError:
            own = []
        own = [b for b in own if (b.shape, b.dtype) == (block.shape, block.dtype)]
        own += [block_like(block) for _ in range(count - len(own))]
        yield own[:count]
        self._idle.append(own)

    def release(self) -> None:
        """Free the blocks that no solve is using."""
        self._idle.clear()


def multiply(matrix: Matrix, x: Floats) -> Floats:
    """Return ``matrix @ x``."""
    result = block_like(x, len(matrix.starts) - 1)
    add_product(matrix, x, result)
    return result


def ratio(above: Floats, below: Floats, active: Mask) -> Floats:
    """Return ``above / below`` in the active columns, and 0 in the others."""
    return np.divide(above, below, out=np.zeros(above.shape), where=active)


@inlined
def row_product(matrix: Matrix, i: int, x: Floats, result: Scalar) -> Scalar:
    """Return ``result`` plus row i of ``matrix @ x``."""
    row, one = np.uint64(i), np.uint64(1)
    k, end = matrix.starts[row], matrix.starts[row + one]
    other = like(result, 0)
    while k < end:
        other += matrix.values[k] * wide(x, matrix.columns[k])
        result += matrix.values[k + one] * wide(x, matrix.columns[k + one])
        k += one + one
    return result + other


@inlined
def add_to_columns(matrix: Matrix, i: int, value: Scalar, y: Floats) -> None:
    """Add to ``y`` what row i, times this value, gives in a transposed product."""
    row, one = np.uint64(i), np.uint64(1)
    k, end = matrix.starts[row], matrix.starts[row + one]
    while k < end:
        a, b = matrix.columns[k], matrix.columns[k + one]
        store(y, a, wide(y, a) + matrix.values[k] * value)
        store(y, b, wide(y, b) + matrix.values[k + one] * value)
        k += one + one


@kernel
def add_product(matrix: Matrix, x: Floats, y: Floats) -> None:
    """Do ``y += matrix @ x``."""
    for i in range(len(y)):
        store(y, i, row_product(matrix, i, x, wide(y, i)))


@kernel
def neutralise(b: Floats, rows: Ints, weights: Floats) -> None:
    """Make each column sum to zero, by subtracting ``weights`` times its sum."""
    total = like(double(wide(b, 0)), 0)
    for i in range(len(b)):
        total += wide(b, i)
    for k in range(len(rows)):
        store(b, rows[k], wide(b, rows[k]) - weights[k] * total)


@kernel
def dot(x: Floats, y: Floats, dots: Floats) -> None:
    """Set ``dots``, one row, to the columns' ``x . y``."""
    sums = like(wide(dots, 0), 0)
    for i in range(len(x)):
        sums += double(wide(x, i)) * wide(y, i)
    store(dots, 0, sums)


@kernel
def descend(alpha: Floats, q: Floats, r: Floats) -> None:
    """Do ``r -= alpha * q``."""
    step = like(wide(r, 0), wide(alpha, 0))
    for i in range(len(r)):
        store(r, i, wide(r, i) - step * wide(q, i))


@kernel
def advance(alpha: Floats, beta: Floats, z: Floats, p: Floats, x: Floats) -> None:
    """Do ``x += alpha * p``, then ``p = z + beta * p``."""
    step, factor = like(wide(p, 0), wide(alpha, 0)), like(wide(p, 0), wide(beta, 0))
    for i in range(len(x)):
        direction = wide(p, i)
        store(x, i, wide(x, i) + step * direction)
        store(p, i, wide(z, i) + factor * direction)
