"""Sparse and vector kernels on blocks: arrays (n, WIDE) with one system per column."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._runtime.arrays import Floats, Ints, Mask, aligned_zeros
from .._runtime.jit import inlined, kernel
from .._runtime.lanes import WIDE, double, like, store, wide
from .._runtime.vectors import Scalar


class Matrix(NamedTuple):
    """Compressed sparse rows, with sorted columns."""

    starts: Ints  # (n_rows + 1,)
    columns: Ints  # (n_entries,)
    values: Floats  # (n_entries,), single precision


def compress(matrix: sparse.sparray | Floats) -> Matrix:
    """Convert a matrix of SciPy's or NumPy's."""
    matrix = sparse.csr_array(matrix)
    if not matrix.has_sorted_indices:
        matrix = matrix.sorted_indices()
    return Matrix(
        matrix.indptr.astype(np.uint64),
        matrix.indices.astype(np.int32, copy=False).view(np.uint32),
        matrix.data.astype(np.float32, copy=False),
    )


def new_block(n_rows: int, dtype: DTypeLike = np.float32) -> Floats:
    """Return a block of zeros."""
    return aligned_zeros((n_rows, WIDE), dtype)


def multiply(matrix: Matrix, x: Floats) -> Floats:
    """Return ``matrix @ x``."""
    result = new_block(len(matrix.starts) - 1, x.dtype)
    add_product(matrix, x, result)
    return result


def ratio(above: Floats, below: Floats, active: Mask) -> Floats:
    """Divide two numbers of each column, (1, WIDE), or give 0 where it is at rest."""
    return np.divide(above, below, out=np.zeros((1, WIDE)), where=active)


@inlined
def row_product(
    matrix: Matrix, first: int, last: int, x: Floats, result: Scalar
) -> Scalar:
    """Add to ``result`` the product of some entries of a row with ``x``."""
    for k in range(first, last):
        result += matrix.values[k] * wide(x, matrix.columns[k])
    return result


@kernel
def add_product(matrix: Matrix, x: Floats, y: Floats) -> None:
    """Do ``y += matrix @ x``."""
    for i in range(len(y)):
        first, last = matrix.starts[i], matrix.starts[i + 1]
        store(y, i, row_product(matrix, first, last, x, wide(y, i)))


@inlined
def _differences(matrix: Matrix, i: int, x: Floats, own: Scalar) -> Scalar:
    """Return row i of ``matrix @ x``, for a matrix whose rows sum to zero.

    Summing differences keeps constants exactly in the null space, and loses no
    digits where the solution is large and smooth.
    """
    result = like(own, 0)
    for k in range(matrix.starts[i], matrix.starts[i + 1]):
        result += matrix.values[k] * (wide(x, matrix.columns[k]) - own)
    return result


@kernel
def apply(matrix: Matrix, x: Floats, y: Floats, dots: Floats) -> None:
    """Set ``y = matrix @ x``, and ``dots``, (1, WIDE), to the columns' ``x . y``."""
    sums = like(wide(dots, 0), 0)
    for i in range(len(x)):
        own = wide(x, i)
        result = _differences(matrix, i, x, own)
        store(y, i, result)
        sums += double(own) * result
    store(dots, 0, sums)


@kernel
def true_residual(matrix: Matrix, x: Floats, b: Floats, r: Floats) -> None:
    """Set ``r = b - matrix @ x``."""
    for i in range(len(x)):
        store(r, i, wide(b, i) - _differences(matrix, i, x, wide(x, i)))


@kernel
def dot(x: Floats, y: Floats, dots: Floats) -> None:
    """Set ``dots``, (1, WIDE), to the columns' ``x . y``."""
    sums = like(wide(dots, 0), 0)
    for i in range(len(x)):
        sums += double(wide(x, i)) * wide(y, i)
    store(dots, 0, sums)


@kernel
def descend(steps: Floats, q: Floats, r: Floats) -> None:
    """Do ``r -= steps * q``."""
    step = like(wide(r, 0), wide(steps, 0))
    for i in range(len(r)):
        store(r, i, wide(r, i) - step * wide(q, i))


@kernel
def advance(steps: Floats, turns: Floats, z: Floats, p: Floats, x: Floats) -> None:
    """Do ``x += steps * p``, then ``p = z + turns * p``."""
    step, turn = like(wide(p, 0), wide(steps, 0)), like(wide(p, 0), wide(turns, 0))
    for i in range(len(x)):
        direction = wide(p, i)
        store(x, i, wide(x, i) + step * direction)
        store(p, i, wide(z, i) + turn * direction)
