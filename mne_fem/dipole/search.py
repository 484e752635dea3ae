"""The search for the best position, at many time points at once.

The moment is linear, and is eliminated (variable projection). Gauss-Newton steps in a
trust region then move the position. All time points step together, so that each round
asks the transfer matrix for one batch of lead fields. A finite element lead field has
tiny jumps between elements, so derivatives are taken over up to a millimetre.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.linalg import norm
from scipy.spatial.distance import cdist

from .._runtime.arrays import Floats, Ints
from .region import STENCIL, SearchRegion

Gain: TypeAlias = Callable[[Floats], Floats]  # (n, 3) -> (n, 3, rank), whitened

# MNE fits no orientation whose singular value is below this share of the largest.
_MIN_SINGULAR_RATIO = 0.2
# Below this share, a field is discretisation error, as a radial one is in a sphere.
_NULL_SINGULAR_RATIO = 0.005
_N_STARTS = 3  # starting positions for each time point
_MAX_ITERATIONS = 50
_BATCH = 128  # time points that are searched together
_N_STARTS_IMPLANTED = 10  # a shaft alone cannot tell on which side of it a dipole is
_START_SPACING = 0.012  # m between starts, so that they reach different local minima
_TRUST_RADIUS = 0.02  # m, the first and largest: twice the spacing of the guesses
_DIFFERENCE_STEP = 1e-3  # m, of central differences: it spans the elements' jumps


class Fits(NamedTuple):
    """The best moments at given positions."""

    moments: Floats  # (n, 3), A m
    residuals: Floats  # (n, rank)
    rcond: Floats  # (n,), the smallest singular value over the largest

    @property
    def cost(self) -> Floats:
        """The squared residuals, (n,)."""
        return np.einsum("nc,nc->n", self.residuals, self.residuals)


def _decompose(gain: Floats, n_axes: Ints | int) -> tuple[Floats, Floats]:
    """Return moments, (n, 3, 3), with orthonormal or zero fields, and `rcond`."""
    squares, axes = np.linalg.eigh(gain @ gain.mT)
    singular_values = np.sqrt(squares.clip(1e-300))
    ratios = singular_values / singular_values[:, 2:]
    kept = (np.array([3, 2, 1]) <= np.reshape(n_axes, (-1, 1))) & (
        ratios > _NULL_SINGULAR_RATIO
    )
    return axes.mT * (kept / singular_values)[..., None], ratios[:, 0]


def without_null_space(gain: Floats) -> Floats:
    """Remove from lead fields any orientation that is mere discretisation error."""
    fields = _decompose(gain, 3)[0] @ gain
    return gain @ fields.mT @ fields


def fit_moments(gain: Floats, data: Floats, n_axes: Ints | int) -> Fits:
    """Fit data, (n, rank), with each lead field's 2 or 3 strongest orientations."""
    basis, rcond = _decompose(gain, n_axes)
    moments = (basis.mT @ (basis @ (gain @ data[..., None])))[..., 0]
    return Fits(moments, data - (moments[:, None] @ gain)[:, 0], rcond)


def choose_axes(three: Fits, two: Fits) -> Ints:
    """Keep a weak third orientation only where it halves the unexplained power."""
    needed = (three.rcond > _NULL_SINGULAR_RATIO) & (three.cost < two.cost / 2)
    return np.where((three.rcond > _MIN_SINGULAR_RATIO) | needed, 3, 2)


def search(
    gain: Gain, region: SearchRegion, data: Floats, tol: float
) -> tuple[Floats, Ints]:
    """Return the best position, (n, 3), and number of orientations for each datum."""
    near = region.near_contacts()
    guesses = np.vstack([region.guesses(), near])
    count = _N_STARTS_IMPLANTED if len(near) else _N_STARTS
    apart = np.minimum(_START_SPACING, region.to_contacts(guesses))
    fields = gain(guesses)
    fields = _decompose(fields, 3)[0] @ fields

    def best(data: Floats, n_axes: int) -> tuple[Floats, Fits]:
        explained = (np.tensordot(data, fields[:, -n_axes:], (1, 2)) ** 2).sum(axis=2)
        starts = best_apart(guesses, explained, count, apart)
        repeated = np.repeat(data, starts.shape[1], axis=0)
        rr, cost = descend(gain, region, starts.reshape(-1, 3), repeated, n_axes, tol)
        winners = cost.reshape(len(data), -1).argmin(axis=1)
        rr = rr.reshape(starts.shape)[np.arange(len(data)), winners]
        return rr, fit_moments(gain(rr), data, n_axes)

    positions, n_axes = np.empty((len(data), 3)), np.full(len(data), 3)
    for start in range(0, len(data), _BATCH):
        batch = np.arange(start, min(start + _BATCH, len(data)))
        positions[batch], three = best(data[batch], 3)
        if (weak := three.rcond <= _MIN_SINGULAR_RATIO).any():
            batch = batch[weak]
            rr, two = best(data[batch], 2)
            n_axes[batch] = choose_axes(Fits(*(x[weak] for x in three)), two)
            positions[batch] = np.where(n_axes[batch, None] == 2, rr, positions[batch])
    return positions, n_axes


def best_apart(
    guesses: Floats,
    scores: Floats,
    count: int = _N_STARTS,
    apart: Floats | float = _START_SPACING,
) -> Floats:
    """Return good guesses, (n, count, 3), given scores, (n, n_guesses)."""
    starts = []
    for _ in range(count):
        starts.append(guesses[scores.argmax(axis=1)])
        scores = np.where(cdist(starts[-1], guesses) < apart, -1, scores)
    return np.stack(starts, axis=1)


def gain_around(gain: Gain, region: SearchRegion, rr: Floats) -> tuple[Floats, Floats]:
    """Return lead fields on the stencil around points, (6 n, 3, rank), and its size."""
    steps = np.clip(
        region.to_contacts(rr) / 10, _DIFFERENCE_STEP / 10, _DIFFERENCE_STEP
    )
    steps = np.minimum(0.9 * region.depth(rr), steps)[:, None, None]
    return gain((rr[:, None] + steps * STENCIL).reshape(-1, 3)), steps


def descend(
    gain: Gain, region: SearchRegion, rr: Floats, data: Floats, n_axes: int, tol: float
) -> tuple[Floats, Floats]:
    """Return the local minimum near each start, and its cost."""
    rr, fits = rr.copy(), fit_moments(gain(rr), data, n_axes)
    residuals, cost = fits.residuals, fits.cost
    radius = np.full(len(rr), _TRUST_RADIUS)
    jacobians, stale = np.empty((len(rr), 3, data.shape[1])), np.ones(len(rr), bool)
    for _ in range(_MAX_ITERATIONS):
        if not (live := np.flatnonzero(radius > tol)).size:
            break
        if (moved := live[stale[live]]).size:
            fields, steps = gain_around(gain, region, rr[moved])
            around = fit_moments(fields, np.repeat(data[moved], 6, axis=0), n_axes)
            jacobians[moved] = STENCIL.T @ around.residuals.reshape(len(moved), 6, -1)
            jacobians[moved] /= 2 * steps
        origin, stale[live] = rr[live], False
        rows, trials, lengths = _propose(
            region, origin, jacobians[live], residuals[live], radius[live]
        )
        if rows.size:
            fits = fit_moments(gain(trials), data[live[rows]], n_axes)
            for i, trial, value, residual in zip(
                live[rows], trials, fits.cost, fits.residuals, strict=True
            ):
                if value < cost[i]:
                    rr[i], cost[i], residuals[i] = trial, value, residual
                    stale[i] = True
        gone = norm(rr[live] - origin, axis=1)
        radius[live] = np.where(
            stale[live], 2 * gone.clip(0, _TRUST_RADIUS), lengths / 3
        )
    return rr, cost


def _propose(
    region: SearchRegion,
    rr: Floats,
    jacobians: Floats,
    residuals: Floats,
    radius: Floats,
) -> tuple[Ints, Floats, Floats]:
    """Return which point each allowed trial is for, the trials, and the step lengths.

    A step that leaves the region gives two trials. The nearest allowed point may lie
    across a sulcus. The best step along the boundary converges to the minimum on it.
    """
    hessian = jacobians @ jacobians.mT
    ridge = 1e-9 * np.trace(hessian, axis1=1, axis2=2) + 1e-300
    inverse = np.linalg.inv(hessian + ridge[:, None, None] * np.eye(3))
    newton = -(inverse @ (jacobians @ residuals[..., None]))[..., 0]

    def limited(steps: Floats, radius: Floats) -> Floats:
        return steps * (radius / np.maximum(norm(steps, axis=1), radius))[:, None]

    steps = limited(newton, radius)
    rows, trials = np.arange(len(rr)), rr + steps
    if (out := np.flatnonzero(region.slack(trials) < 0)).size:
        normals = region.inwards(rr[out])
        direction = (inverse[out] @ normals[..., None])[..., 0]
        excess = region.slack(rr[out]) + (normals * newton[out]).sum(axis=1)
        multiplier = excess.clip(max=0) / (normals * direction).sum(axis=1).clip(1e-100)
        along = limited(newton[out] - multiplier[:, None] * direction, radius[out])
        rows, trials = np.append(rows, out), np.vstack([trials, rr[out] + along])
    moved, allowed = region.move_in(trials)
    return rows[allowed], moved[allowed], norm(steps, axis=1)
