"""Triangular sweeps over a square matrix ``L + D + U``."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel
from .._runtime.lanes import like, store, wide
from .blocks import Matrix, compress, row_product


class Split(NamedTuple):
    """A square matrix, and where its diagonal is."""

    matrix: Matrix
    middles: Ints  # (n,), the entry that is each row's diagonal
    inverse: Floats  # (n,), one over it, or 0 where it is not positive


def split(matrix: sparse.sparray) -> Split:
    """Prepare a SciPy matrix that stores its whole diagonal."""
    rows = compress(matrix)
    middles = np.empty(len(rows.starts) - 1, np.uint64)
    inverse = np.zeros(len(middles), np.float32)
    _find_diagonal(rows, middles, inverse)
    return Split(rows, middles, inverse)


@kernel
def _find_diagonal(matrix: Matrix, middles: Ints, inverse: Floats) -> None:
    for i in range(len(middles)):
        middles[i] = matrix.starts[i]
        for k in range(matrix.starts[i], matrix.starts[i + 1]):
            if matrix.columns[k] == i and matrix.values[k] > 0:
                middles[i], inverse[i] = k, 1 / matrix.values[k]


@kernel
def forward(a: Split, b: Floats, x: Floats) -> None:
    """Solve ``(L + D) x = b``: a Gauss-Seidel sweep from zero."""
    zero = like(wide(b, 0), 0)
    for i in range(len(x)):
        lower = row_product(a.matrix, a.matrix.starts[i], a.middles[i], x, zero)
        store(x, i, (wide(b, i) - lower) * a.inverse[i])


@kernel
def backward(a: Split, b: Floats, x: Floats) -> None:
    """Improve ``x`` by a Gauss-Seidel sweep from the last row to the first."""
    zero, starts = like(wide(b, 0), 0), a.matrix.starts
    for i in range(len(x) - 1, -1, -1):
        row = row_product(a.matrix, starts[i], starts[i + 1], x, zero)
        store(x, i, wide(x, i) + (wide(b, i) - row) * a.inverse[i])


@kernel
def back_substitute(a: Split, x: Floats) -> None:
    """Replace ``x`` by the solution of ``(D + U) y = D x``."""
    zero, one = like(wide(x, 0), 0), np.uint64(1)
    for i in range(len(x) - 1, -1, -1):
        upper = row_product(
            a.matrix, a.middles[i] + one, a.matrix.starts[i + 1], x, zero
        )
        store(x, i, wide(x, i) - upper * a.inverse[i])


@kernel
def restrict_residual(
    a: Split, prolongation: Matrix, x: Floats, coarse: Floats
) -> None:
    """Add to ``coarse`` the restriction of ``-U x``, the residual after `forward`."""
    zero, one = like(wide(x, 0), 0), np.uint64(1)
    for i in range(len(x)):
        upper = row_product(
            a.matrix, a.middles[i] + one, a.matrix.starts[i + 1], x, zero
        )
        for k in range(prolongation.starts[i], prolongation.starts[i + 1]):
            j = prolongation.columns[k]
            store(coarse, j, wide(coarse, j) - prolongation.values[k] * upper)
