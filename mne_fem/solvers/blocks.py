"""Sparse and vector kernels on blocks: arrays (n, WIDE) with one system per column."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.arrays import Array, aligned_zeros
from .._runtime.jit import inlined, kernel
from .._runtime.lanes import WIDE, double, like, store, wide


class Matrix(NamedTuple):
    """Compressed sparse rows, with sorted columns."""

    starts: Array  # (n_rows + 1,)
    columns: Array  # (n_entries,)
    values: Array  # (n_entries,), single precision


def compress(matrix: Any) -> Matrix:
    """Convert a matrix of SciPy's or NumPy's."""
    matrix = sparse.csr_array(matrix)
    if not matrix.has_sorted_indices:
        matrix = matrix.sorted_indices()
    return Matrix(
        matrix.indptr.astype(np.uint64),
        matrix.indices.astype(np.int32, copy=False).view(np.uint32),
        matrix.data.astype(np.float32, copy=False),
    )


def new_block(n_rows: int, dtype: Any = np.float32) -> Array:
    """Return a block of zeros."""
    return aligned_zeros((n_rows, WIDE), dtype)


def multiply(matrix: Matrix, x: Array) -> Array:
    """Return ``matrix @ x``."""
    result = new_block(len(matrix.starts) - 1, x.dtype)
    add_product(matrix, x, result)
    return result


@inlined
def row_product(matrix: Matrix, first: int, last: int, x: Array, result: Any) -> Any:
    """Add to ``result`` the product of some entries of a row with ``x``."""
    for k in range(first, last):
        result += matrix.values[k] * wide(x, matrix.columns[k])
    return result


@kernel
def add_product(matrix: Matrix, x: Array, y: Array) -> None:
    """Do ``y += matrix @ x``."""
    for i in range(len(y)):
        first, last = matrix.starts[i], matrix.starts[i + 1]
        store(y, i, row_product(matrix, first, last, x, wide(y, i)))


@inlined
def _differences(matrix: Matrix, i: int, x: Array, own: Any) -> Any:
    """Return row i of ``matrix @ x``, for a matrix whose rows sum to zero.

    Summing differences keeps constants exactly in the null space, and loses no
    digits where the solution is large and smooth.
    """
    result = like(own, 0)
    for k in range(matrix.starts[i], matrix.starts[i + 1]):
        result += matrix.values[k] * (wide(x, matrix.columns[k]) - own)
    return result


@kernel
def apply(matrix: Matrix, x: Array, y: Array, dots: Array) -> None:
    """Set ``y = matrix @ x``, and ``dots``, (1, WIDE), to the columns' ``x . y``."""
    sums = like(wide(dots, 0), 0)
    for i in range(len(x)):
        own = wide(x, i)
        result = _differences(matrix, i, x, own)
        store(y, i, result)
        sums += double(own) * result
    store(dots, 0, sums)


@kernel
def true_residual(matrix: Matrix, x: Array, b: Array, r: Array) -> None:
    """Set ``r = b - matrix @ x``, computed in double precision."""
    for i in range(len(x)):
        store(r, i, wide(b, i) - _differences(matrix, i, x, double(wide(x, i))))


@kernel
def dot(x: Array, y: Array, dots: Array) -> None:
    """Set ``dots``, (1, WIDE), to the columns' ``x . y``."""
    sums = like(wide(dots, 0), 0)
    for i in range(len(x)):
        sums += double(wide(x, i)) * wide(y, i)
    store(dots, 0, sums)


@kernel
def descend(steps: Array, q: Array, r: Array) -> None:
    """Do ``r -= steps * q``."""
    step = like(wide(r, 0), wide(steps, 0))
    for i in range(len(r)):
        store(r, i, wide(r, i) - step * wide(q, i))


@kernel
def advance(steps: Array, turns: Array, z: Array, p: Array, x: Array) -> None:
    """Do ``x += steps * p``, then ``p = z + turns * p``."""
    step, turn = like(wide(p, 0), wide(steps, 0)), like(wide(p, 0), wide(turns, 0))
    for i in range(len(x)):
        direction = wide(p, i)
        store(x, i, wide(x, i) + step * direction)
        store(p, i, wide(z, i) + turn * direction)
