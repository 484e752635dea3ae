"""Preconditioned conjugate gradients for a block of pure Neumann problems.

The matrix is symmetric, semidefinite, and its rows sum to zero, as must each
right-hand side. Each column has its own step lengths and stops on its own, so its
result does not depend on the other columns.

With the true residual r and the preconditioner M, ``r . M r`` stands for the error's
energy. A column has converged when that is ``rtol ** 2`` of the solution's energy. The
iteration runs in single precision, and iterative refinement reaches lower tolerances.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints, aligned_zeros
from .blocks import Workspace, advance, block_like, descend, dot, ratio
from .cholesky import IncompleteCholesky
from .fused import Goal
from .jacobi import Jacobi
from .multigrid import Multigrid
from .preconditioner import Preconditioner

PRECONDITIONERS: dict[str, Callable[..., Preconditioner]] = {
    "amg": Multigrid,
    "ic": IncompleteCholesky,
    "jacobi": Jacobi,
}
SINGLE_LIMIT = 2e-6  # the lowest tolerance that one single-precision pass reaches
_PASSES = (np.float32,) * 4 + (np.float64,) * 3
_ROUNDING = 1e-6  # a net charge below this share of |b| is rounding error
# A pass aims at this share of the allowed energy, since the true residual is a little
# above the updated one. That costs less than a second pass.
_MARGIN = 0.8
_MIN_ENERGY = 1e-8  # the least share of the total energy that a `Probe` may report


class Probe(NamedTuple):
    """Points whose field energy replaces the total energy in the stopping rule.

    That energy is the median over the points of ``|operators @ x[rows]| ** 2``.
    """

    rows: Ints  # (n_points, n)
    operators: Floats  # (n_points, 3, n)

    def read(self, x: Floats) -> Floats:
        """Return the products, (n_points, 3, n_columns)."""
        return self.operators @ x[self.rows].reshape(*self.rows.shape, -1)


class Solution(NamedTuple):
    """What `solve` found."""

    values: Floats  # shaped as b, and up to a constant per column
    iterations: Ints  # of each column


def solve(
    system: Preconditioner,
    b: Floats,
    rtol: float,
    on_iteration: Callable[[], None] = lambda: None,
    probe: Probe | None = None,
    work: Workspace | None = None,
) -> Solution:
    """Solve for a block ``b``, or raise. ``on_iteration`` may raise to stop early."""
    iterations = np.zeros(b.shape[1:], int)
    x: Floats | None = None  # from the passes so far
    whole: Floats | None = None  # the solution's energy, as b . M b

    def proceed(active: Ints) -> bool:
        if iterations.max() >= system.max_iterations:
            return False
        on_iteration()
        iterations[:] += active
        return True

    def allowed(dx: Floats, start: Floats) -> Floats:
        energy = start if whole is None else whole
        if probe is not None:
            fields = probe.read(dx) + (0 if x is None else probe.read(x))
            local = np.median((fields**2).sum(axis=1), axis=0).reshape(energy.shape)
            energy = local.clip(_MIN_ENERGY * energy, energy)
        return rtol**2 * energy

    def in_single(dx: Floats, start: Floats) -> Floats:
        return np.maximum(_MARGIN * allowed(dx, start), SINGLE_LIMIT**2 * start)

    r, done, work = b, np.zeros((1, *b.shape[1:]), bool), work or Workspace()
    for dtype in _PASSES:
        r, single = r.astype(dtype, copy=False), dtype is np.float32
        found = system.fused_iteration(r, in_single, proceed, work) if single else None
        found = found or _iterate(system, r, in_single if single else allowed, proceed)
        dx, start, energy = found
        done |= (np.abs(energy) <= allowed(dx, start)) & np.isfinite(start)
        whole = start if whole is None else whole
        x = dx if x is None else np.add(x, dx, out=x)
        if done.all():
            return Solution(x, iterations)
        x, r = x.astype(np.float64, copy=False), dx
        system.true_residual(x, b, r)
        # Rounding leaves b a net charge, which is no longer small beside the residual.
        charge = r.sum(axis=0, dtype=float)
        charge[np.abs(charge) > _ROUNDING * np.abs(b).sum(axis=0)] = 0
        r -= (charge / len(r)).astype(r.dtype)
        r *= ~done
    assert whole is not None
    with np.errstate(invalid="ignore"):
        reached = np.sqrt(np.abs(ratio(energy, whole, whole != 0)).max())
    raise RuntimeError(
        f"The solver did not converge: after {iterations.max()} iterations the "
        f"residual is {reached:.1e} of its start, and {rtol:.0e} is needed. "
        "Look for flat or inverted cells and for extreme conductivities, and use "
        'solver="amg".'
    )


def _iterate(
    system: Preconditioner, b: Floats, goal: Goal, proceed: Callable[[Ints], bool]
) -> tuple[Floats, Floats, Floats]:
    """Do as `fused.iterate` does, for any preconditioner and in b's precision."""
    x = aligned_zeros(b.shape, b.dtype)
    r, z, p = (block_like(x) for _ in "rzp")
    r[:] = b
    start = energy = _precondition(system, r, z)
    p[:], active = z, np.ones(start.shape, bool)
    while (active := active & (energy > goal(x, start))).any() and proceed(active[0]):
        curvature = np.empty_like(energy)
        system.apply(p, z, curvature)
        if not (curvature[active] > 0).all():
            break
        alpha = ratio(energy, curvature, active)
        descend(alpha, z, r)
        previous, energy = energy, _precondition(system, r, z)
        advance(alpha, ratio(energy, previous, active), z, p, x)
    system.true_residual(x, b, r)
    return x, start, _precondition(system, r, z)


def _precondition(system: Preconditioner, r: Floats, z: Floats) -> Floats:
    system(r, z)
    energy = np.empty((1, *r.shape[1:]))
    dot(r, z, energy)
    return energy
