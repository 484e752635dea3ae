"""The skull's two walls and the skin, as heights over the brain's envelope.

The model of a column's layers (`strata`) gives each wall's cost at each height, and
`optimal_surface` adds that neighbouring columns agree. The layers' intensities are then
fitted to what lies between these walls, and the walls are found once more.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._runtime.arrays import Floats, Ints, Mask
from .columns import HEIGHTS, STEP, Columns
from .graph_search import optimal_surface
from .semi_markov import downwards, upwards
from .strata import (
    AIR,
    BORDERS,
    DURA,
    INNER_TABLE,
    LEAST_BONE,
    OUTER_TABLE,
    SCALP,
    Profiles,
    Strata,
    strata_of,
)

# The cost of each mm by which a wall's height differs between neighbouring columns.
_SKIN_STIFFNESS, _OUTER_STIFFNESS, _INNER_STIFFNESS = 0.5, 0.8, 0.5
_FIXED = 9.0  # the cost per sample that holds a wall where it was found
_LEAST_SCALP = 4.0  # mm, in all but infants
_VISIBLE = 0.15  # the weakest rise in log intensity that counts as a wall
# The dura conducts far worse than CSF, so it joins the skull. Its mm, seen and unseen:
_DURA = 1.2, 0.15


class Walls(NamedTuple):
    """The skull and the skin on each column, in mm over the envelope."""

    inner: Floats  # (n,)
    outer: Floats  # (n,)
    skin: Floats  # (n,), at the column's end if it lies beyond
    seen: Mask  # (n,), whether the image shows the outer wall
    cut: Mask  # (n,), whether the image ends under the skin


def find_walls(columns: Columns, profiles: Profiles) -> Walls:
    """Find the skull's walls and the skin."""
    values = (profiles.values + columns.averaged(profiles.values)) / 2
    strata = strata_of(profiles._replace(values=values), columns.normals[:, 2])
    borders = _borders(columns, strata)
    missing = _masked(columns, profiles.values, borders) & (strata.base < 0.5)
    strata = replace(strata, known=strata.known & ~missing).fitted(borders)
    borders = _borders(columns, strata)

    table, outer, skin = borders[[INNER_TABLE, SCALP, AIR]]
    inner = BORDERS[table] - np.where(borders[DURA] < table, *_DURA)
    # The logarithm finds the foot of an edge. The wall is at its middle.
    whole = strata.shown.T
    top = _steepest(np.diff(values.clip(max=1), prepend=0) * whole, outer)
    edge = _steepest(-np.diff(values.clip(max=0.8), prepend=0) * whole, skin)
    inner, top = (
        (wall + columns.averaged(wall)) / 2
        for wall in (np.maximum(inner, profiles.pia), top)
    )
    each = np.arange(len(skin))
    seen = strata.rise[outer, each] > _VISIBLE
    return Walls(inner, top, edge, seen, ~whole[each, skin])


def _borders(columns: Columns, strata: Strata) -> Ints:
    """Return the sample at which each layer starts, (n_layers, n).

    The skin comes first, then the outer wall under it, then the inner wall under that.
    """
    layers, vault, pairs = strata.layers(), 1 - strata.base, columns.pairs
    # The vault is smoother than the brain, over whose bumps the heights are measured.
    offsets = columns.averaged(columns.feet, 12) - columns.feet
    bumps = vault * (offsets * columns.normals).sum(axis=1)
    under = upwards(_near((strata.pia + STEP - BORDERS[0]) / STEP, 4), layers[:AIR])
    skin = _surface(under[AIR] + strata.outside(layers), bumps, pairs, _SKIN_STIFFNESS)
    over = downwards(_near(skin, 1 + vault), layers[SCALP:AIR])
    outer = _surface(under[SCALP] + over[0], bumps, pairs, _OUTER_STIFFNESS)
    over = downwards(_near(outer, _FIXED), layers[:SCALP])
    cost = under[INNER_TABLE] + over[INNER_TABLE] + strata.skull(BORDERS[outer])
    inner = _surface(cost, vault * BORDERS[outer], pairs, _INNER_STIFFNESS)
    held = _near(inner, _FIXED)
    under[INNER_TABLE:SCALP] = upwards(held, layers[INNER_TABLE:OUTER_TABLE])
    over[: INNER_TABLE + 1] = downwards(held, layers[:INNER_TABLE])
    rest = [(under[k] + over[k]).argmin(axis=0) for k in range(SCALP)]
    return np.array([*rest, outer, skin])


def _masked(columns: Columns, values: Floats, borders: Ints) -> Mask:
    """Return the zeros that a mask or a cut left where there is too little scalp."""
    blank = np.logical_and.accumulate(values.T[::-1] == 0)[::-1]
    end, usual = (~blank).sum(axis=0), np.median(borders[AIR] - borders[SCALP])
    least = min(_LEAST_SCALP / STEP, 0.7 * usual)
    thin = np.minimum(borders[AIR], end) - borders[SCALP] < least
    thin |= HEIGHTS[0] + STEP * end < LEAST_BONE + 2
    return (columns.averaged(thin) > 0.2) & ndimage.maximum_filter1d(blank, 5, axis=0)


def _near(samples: Floats | Ints, weight: Floats | float) -> Floats:
    """Return costs that hold a border near these samples."""
    return np.abs(np.arange(len(BORDERS))[:, None] - samples) * weight


def _surface(cost: Floats, guide: Floats, pairs: Ints, stiffness: float) -> Ints:
    """Return the `optimal_surface` whose heights are smooth over those of a guide."""
    last, cost = len(cost) - 1, (cost - cost.min(axis=0)).clip(max=50).T
    shifts = np.rint((guide - np.median(guide)).clip(-6, 6) / STEP).astype(int)
    samples = np.arange(-shifts.max(), last + 1 - shifts.min()) + shifts[:, None]
    samples = samples.clip(0, last)
    moved = np.take_along_axis(cost, samples, 1)
    return samples[
        np.arange(len(cost)), optimal_surface(moved, pairs, stiffness * STEP)
    ]


def _steepest(slopes: Floats, borders: Ints) -> Floats:
    """Return the height of the steepest rise within 1.5 mm of each border."""
    heights = BORDERS[borders]
    weights = slopes.clip(0) ** 2 * (np.abs(BORDERS - heights[:, None]) <= 1.5)
    return (weights @ BORDERS + 1e-4 * heights) / (weights.sum(axis=1) + 1e-4)
