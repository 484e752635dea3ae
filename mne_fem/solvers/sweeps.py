"""Products and triangular sweeps with a square matrix ``L + D + U``."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import inlined, kernel
from .._runtime.lanes import double, like, store, wide
from .._runtime.vectors import Scalar
from .blocks import LOWER, UPPER, Matrix, compress, row_product


class Split(NamedTuple):
    """A square matrix in three parts, so that a sweep reads only what it needs."""

    lower: Matrix
    upper: Matrix
    diagonal: Floats  # (n,)
    inverse: Floats  # (n,), 1 / diagonal, or 0 where that is not positive

    @property
    def nbytes(self) -> int:
        """The approximate size in memory, in bytes."""
        return 16 * len(self.lower.values) + 24 * len(self.diagonal)


def split(matrix: sparse.sparray) -> Split:
    """Split a SciPy matrix into its triangles and its diagonal."""
    matrix = sparse.csr_array(matrix)
    matrix = matrix if matrix.has_sorted_indices else sparse.csr_array(matrix.tocsc())
    diagonal = matrix.diagonal().astype(np.float32)
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    return Split(compress(matrix, LOWER), compress(matrix, UPPER), diagonal, inverse)


def split_neumann(lower: sparse.csr_array) -> Split:
    """Split a symmetric matrix whose rows sum to zero, given its lower triangle."""
    below, size = compress(lower, LOWER), lower.shape[0]
    counts, exact = np.zeros(size, np.uint64), np.zeros(size)
    _mirror(below, counts, below.columns[:0], below.values[:0], exact)
    starts = np.append(np.uint64(0), np.cumsum(counts + (counts & np.uint64(1))))
    columns, values = np.empty(starts[-1], np.uint32), np.zeros(starts[-1], np.float32)
    ends = starts[:-1].copy()
    _mirror(below, ends, columns, values, exact)
    odd = ends[ends < starts[1:]]
    columns[odd] = columns[odd - np.uint64(1)]
    diagonal = exact.astype(np.float32)
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    return Split(below, Matrix(starts, columns, values), diagonal, inverse)


@kernel
def _mirror(
    lower: Matrix, ends: Ints, columns: Ints, values: Floats, diagonal: Floats
) -> None:
    """Transpose ``lower`` into ``columns`` and ``values``, advancing ``ends``.

    With empty ``values``, only count each row's entries and sum the diagonal.
    """
    for i in range(len(ends) - 1, -1, -1):
        for k in range(lower.starts[i], lower.starts[i + 1]):
            j, value = lower.columns[k], lower.values[k]
            if value != 0:
                if len(values):
                    columns[ends[j]], values[ends[j]] = i, value
                else:
                    diagonal[np.uint64(i)] -= value
                    diagonal[j] -= value
                ends[j] += np.uint64(1)


@inlined
def _differences(matrix: Matrix, i: int, x: Floats, result: Scalar) -> Scalar:
    """Add one triangle's share of row i of ``A x``, if the rows of A sum to zero.

    Summing differences keeps constants exactly in the null space, and loses no
    digits where the solution is large and smooth.
    """
    k, end, own, one = matrix.starts[i], matrix.starts[i + 1], wide(x, i), np.uint64(1)
    while k < end:
        result += matrix.values[k] * (wide(x, matrix.columns[k]) - own)
        result += matrix.values[k + one] * (wide(x, matrix.columns[k + one]) - own)
        k += one + one
    return result


@inlined
def _row(a: Split, i: int, x: Floats) -> Scalar:
    """Return row i of ``a @ x``."""
    return _differences(a.upper, i, x, _differences(a.lower, i, x, like(wide(x, 0), 0)))


@kernel
def apply(a: Split, x: Floats, y: Floats, dots: Floats) -> None:
    """Set ``y = a @ x``, and ``dots``, one row, to the columns' ``x . y``."""
    sums = like(wide(dots, 0), 0)
    for i in range(len(x)):
        result = _row(a, i, x)
        store(y, i, result)
        sums += double(wide(x, i)) * result
    store(dots, 0, sums)


@kernel
def true_residual(a: Split, x: Floats, b: Floats, r: Floats) -> None:
    """Set ``r = b - a @ x``."""
    for i in range(len(x)):
        store(r, i, wide(b, i) - _row(a, i, x))


@kernel
def substitute(part: Matrix, inverse: Floats, b: Floats, x: Floats, up: bool) -> None:
    """Solve ``(L + D) x = b``, or going ``up``, ``(D + U) x = b``. b may be x."""
    zero = like(wide(x, 0), 0)
    for step in range(len(x)):
        i = len(x) - 1 - step if up else step
        store(x, i, (wide(b, i) - row_product(part, i, x, zero)) * inverse[i])
