"""How well one dipole explains a whitened measurement, against a conductivity.

The dipole is fitted anew at a few conductivities: first across the whole range, then
around the minimum and at the ends of the interval. The residual is smooth in the
conductivity's logarithm and is interpolated, and its square is the profile chi-squared.

The 95 % interval is where that lies within ``3.84 v`` of its minimum. Here v is the
variance of the residual along its own derivative: 1 for white noise and a perfect
model. Whitening leaves out the correlation between types of channel, and v takes it in.
A misfit beyond the noise is taken to be as likely along that direction as along any of
the few in which fields from the brain lie.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, minimize_scalar
from scipy.spatial.distance import cdist

from ..._runtime.arrays import Floats
from ...dipole.region import SearchRegion
from ...dipole.search import Gain, best_apart, descend, fit_moments

_GRID_STEPS = 32  # across the range: only these conductivities are solved for
_MAX_SOLVES = 10
_CHI_SQUARED = 3.841  # the 95 % point, with one degree of freedom
_SMOOTH_DIRECTIONS = 20
_PARAMETERS = 7  # a position, a moment and the conductivity
_TOLERANCE, _SAME_PLACE = 2e-5, 3e-3  # m


class Fit(NamedTuple):
    """The best dipole at one conductivity."""

    position: Floats  # (3,), m
    moment: Floats  # (3,), A m
    residual: Floats  # (rank,), whitened


class Profile(NamedTuple):
    """What the data say. Conductivities are given by their logarithms."""

    fits: dict[float, Fit]  # in rising order
    residuals: CubicSpline
    best: float
    interval: tuple[float, float]  # infinite where it runs out of the range
    level: float  # of chi-squared, at the interval's ends
    signal: float  # the squared data, less what noise explains
    excess: float  # the least chi-squared, less the most that noise explains

    def cost(self, x: Floats | float) -> Floats:
        """Return chi-squared."""
        return (self.residuals(x) ** 2).sum(axis=-1)

    def dipole(self) -> tuple[Floats, Floats]:
        """Return the position and the moment at the best conductivity."""
        nodes = np.array(list(self.fits))
        i = int(np.clip(np.searchsorted(nodes, self.best), 1, len(nodes) - 1))
        below, above = self.fits[nodes[i - 1]], self.fits[nodes[i]]
        fraction = (self.best - nodes[i - 1]) / (nodes[i] - nodes[i - 1])
        if norm(above.position - below.position) > _SAME_PLACE:
            fraction = round(fraction)  # the two may lie on different banks of a sulcus
        return (
            below.position + fraction * (above.position - below.position),
            below.moment + fraction * (above.moment - below.moment),
        )


def first_guesses(points: Floats, fields: Floats, data: Floats) -> Floats:
    """Return a few starts, (n, 3), among points with these whitened lead fields."""
    cost = fit_moments(fields, np.broadcast_to(data, (len(points), len(data))), 3).cost
    return best_apart(points, (data @ data - cost)[None])[0]


def trace_profile(
    gain_at: Callable[[float], Gain],
    bounds: Floats,
    region: SearchRegion,
    starts: Floats,
    data: Floats,
    noise: Floats,
) -> Profile:
    """Fit data, (rank,), whose noise has the covariance ``noise``, (rank, rank)."""
    grid, fits = np.linspace(bounds[0], bounds[1], _GRID_STEPS + 1), dict[int, Fit]()

    def fit(step: int) -> None:
        nonlocal starts
        gain, tries = gain_at(float(grid[step])), starts
        if fits:
            nearest = fits[min(fits, key=lambda other: abs(other - step))]
            tries = _distinct(np.vstack([nearest.position, starts]))
        copies = np.tile(data, (len(tries), 1))
        found, cost = descend(gain, region, tries, copies, 3, _TOLERANCE)
        if not fits:
            starts = _distinct(found)
        best = found[cost.argmin()]
        moments, residuals, _ = fit_moments(gain(best[None]), data[None], 3)
        fits[step] = Fit(best, moments[0], residuals[0])

    for quarter in (2, 1, 0, 3, 4):
        fit(quarter * _GRID_STEPS // 4)
    while True:
        known = {float(grid[step]): fits[step] for step in sorted(fits)}
        profile = _conclude(known, data, noise)
        best, *ends = np.interp(
            [profile.best, *profile.interval], grid, np.arange(len(grid))
        )
        wanted = [step for step in (int(best), int(np.ceil(best))) if step not in fits]
        wanted += [round(end) for end in ends if min(abs(end - s) for s in fits) > 2]
        if not wanted or len(fits) == _MAX_SOLVES:
            return profile
        fit(wanted[0])


def _distinct(points: Floats) -> Floats:
    return points[~np.tril(cdist(points, points) < _SAME_PLACE, -1).any(axis=1)]


def _conclude(fits: dict[float, Fit], data: Floats, noise: Floats) -> Profile:
    residuals = CubicSpline(list(fits), [fit.residual for fit in fits.values()])

    def cost(x: Floats | float) -> Floats:
        return (residuals(x) ** 2).sum(axis=-1)

    grid = np.linspace(min(fits), max(fits), 16 * _GRID_STEPS + 1)
    around = grid.take(cost(grid).argmin() + np.array([-1, 1]), mode="clip")
    best = float(minimize_scalar(cost, bounds=around, options={"xatol": 1e-7}).x)

    expected = np.trace(noise) * (1 - _PARAMETERS / len(noise))
    excess = max(float(cost(best)) - expected - 2 * np.sqrt(2) * norm(noise), 0)
    slope = residuals(best, 1)
    variance = slope @ noise @ slope / (slope @ slope) if slope.any() else 1.0
    level = float(cost(best) + _CHI_SQUARED * (variance + excess / _SMOOTH_DIRECTIONS))

    grid = np.sort(np.append(grid, best))
    first, last = np.flatnonzero(cost(grid) <= level)[[0, -1]]

    def crossing(i: int) -> float:
        return brentq(lambda x: cost(x) - level, grid[i], grid[i + 1])

    low = crossing(first - 1) if first > 0 else -np.inf
    high = crossing(last) if last < len(grid) - 1 else np.inf
    signal = float(data @ data - np.trace(noise))
    return Profile(fits, residuals, best, (low, high), level, signal, excess)
