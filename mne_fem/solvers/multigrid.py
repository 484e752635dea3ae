"""Multigrid: a V(1, 1) cycle with symmetric Gauss-Seidel smoothing.

The first coarse levels are the caller's, such as linear elements under quadratic
ones. Below them come PyAMG's Ruge-Stuben levels, and last a pseudo-inverse. Each level
takes the factored form of `fused`, whose sweeps read only rows that they have just set.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints
from .blocks import Workspace, add_product, block_like, compress
from .coarsening import coarsen
from .fused import Goal, Level, iterate, sweep_first, sweep_last
from .preconditioner import Preconditioner
from .products import as_csr, galerkin, product, symmetrised
from .sweeps import Split, split, split_neumann, true_residual

_COARSEST = 60  # unknowns: for more, LAPACK would start threads, and wait for them
# The first level with under this share of the unknowns takes two cycles. That costs
# next to nothing, and saves one iteration in twelve.
_SMALL = 1 / 50


class Multigrid(Preconditioner):
    """A preconditioner whose iteration count does not grow with the mesh."""

    max_iterations = 400

    def __init__(
        self, matrix: sparse.sparray, prolongations: Sequence[sparse.sparray] = ()
    ) -> None:
        """Only the strict lower triangle of ``matrix`` is read: rows sum to zero."""
        self.matrix = a = split_neumann(matrix)
        del matrix
        self._levels: list[Level] = []
        coarse, small = None, _SMALL * len(a.diagonal)
        for step in prolongations:
            a = a if coarse is None else split(coarse)
            self._levels.append(_level(a, step))
            coarse = galerkin(self._levels[-1].w, a.diagonal, step)
        if coarse is None:
            coarse = symmetrised(as_csr(a.lower, len(a.diagonal)))
        (*matrices, last), steps = coarsen(coarse, _COARSEST, small)
        for thinned, step in zip(matrices, steps, strict=True):
            self._levels.append(_level(split(thinned) if self._levels else a, step))
        self._inverse = compress(_pseudo_inverse(last.toarray()))
        self._twice = sum(len(level.a.diagonal) > small for level in self._levels)

    def __call__(self, b: Floats, x: Floats, level: int = 0) -> None:
        """Set ``x`` to an approximate solution for ``b``."""
        if level == len(self._levels):
            x[:] = 0
            add_product(self._inverse, b, x)
            return
        self._cycle(b, x, level)
        if level == self._twice:
            residual, correction = block_like(x), block_like(x)
            true_residual(self._levels[level].a, x, b, residual)
            self._cycle(residual, correction, level)
            x += correction

    def _cycle(self, b: Floats, x: Floats, level: int) -> None:
        (lower, upper, *diagonals), w, weights = self._levels[level]
        c, e = (block_like(x, len(weights)) for _ in "ce")
        sweep_first(lower, *diagonals, w, b, x, c, np.zeros((1, *b.shape[1:])))
        self(c, e, level + 1)
        sweep_last(upper, *diagonals, w, e, x)

    def fused_iteration(
        self, b: Floats, goal: Goal, proceed: Callable[[Ints], bool], work: Workspace
    ) -> tuple[Floats, Floats, Floats] | None:
        if not self._levels:
            return None
        with work.like(b, 3) as blocks:
            coarse = partial(self, level=1)
            return iterate(self._levels[0], coarse, b, goal, proceed, blocks)


def _level(a: Split, prolongation: sparse.sparray) -> Level:
    sums = prolongation.T @ a.diagonal
    w = product(a.lower, compress(prolongation), len(sums))
    return Level(a, w, sums / sums.sum())


def _pseudo_inverse(matrix: Floats) -> Floats:
    """Invert a symmetric matrix on all but its one null vector."""
    if len(matrix) < 2:
        return np.zeros_like(matrix)
    scale = np.abs(matrix.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    keep = np.argsort(np.abs(values))[1:]
    vectors = vectors[:, keep] * scale[:, None]
    return (vectors / values[keep]) @ vectors.T
