"""What a T1 shows along a column from the brain to the air, as a probabilistic model.

A column crosses CSF, dura, the inner table, the diploe, the outer table and the scalp.
Each layer has a density of intensities and one of thicknesses, and each border an edge.
Intensities are fractions of the white matter's. Costs are negative log probabilities.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from .._runtime.arrays import Floats, Ints, Mask
from .columns import HEIGHTS, STEP, VAULT
from .semi_markov import IMPOSSIBLE, Layer

CSF, DURA, INNER_TABLE, DIPLOE, OUTER_TABLE, SCALP, AIR = range(7)
BORDERS = HEIGHTS - STEP / 2  # mm over the envelope, just under each sample
LEAST_BONE = 2.0  # mm, as in the squama of the temporal bone
_USUAL_BONE = 6.5, 4.0  # mm, at the top of an adult's vault and at the temples
_OFFSET = 0.2  # added under the logarithm, so that noise in the dark makes no edges
_LEVELS = np.linspace(np.log(_OFFSET), np.log(2.5), 48)  # of log intensity
_SAMPLE = 0.5  # the weight of a sample, since a scan resolves about every other one
_EDGE = 5.0  # the reward for an edge, per unit of log intensity
_OWN = 0.7  # the share of a layer's density that is fitted to the scan
_CLUTTER = 6.0  # the cost of a pad, a capsule or a ghost beyond the skin
_BRIGHTEST_CSF = 0.42
_MM = STEP * np.arange(len(HEIGHTS))[:, None]  # the thicknesses that a layer can have


class Profiles(NamedTuple):
    """What the columns show."""

    values: Floats  # (n, n_heights), the T1
    known: Mask  # (n, n_heights), whether a sample lies in the field of view
    pia: Floats  # (n,), mm over the envelope
    venous: Floats  # (n,), from 0 to 1: whether a dural sinus may run here
    level: Floats  # (n,), of the foot, from 0 under the brain to 1 on top
    fluid: float  # the intensity of the ventricles


@dataclass(frozen=True, eq=False)
class Strata:
    """The model of one scan's columns."""

    logs: Floats  # (n_heights, n), log intensity
    known: Mask  # (n_heights, n)
    pia: Floats  # (n,), mm over the envelope
    up: Floats  # (n,), the upward component of each column's direction
    venous: Floats  # (n,)
    level: Floats  # (n,)
    densities: Floats  # (n_layers, n_levels), of log intensity

    @cached_property
    def base(self) -> Floats:
        """1 for columns that point down and 0 for the vault's, (n,)."""
        return _ramp(self.up, VAULT, -0.6)

    @cached_property
    def shown(self) -> Mask:
        """Whether the image has both sides of each border, (n_heights, n)."""
        return ndimage.minimum_filter1d(self.known, 5, axis=0)

    @cached_property
    def rise(self) -> Floats:
        """The rise in log intensity across each border, (n_heights, n)."""
        taps = [-0.5, -0.5, 0.5, 0.5]
        return self.shown * ndimage.correlate1d(self.logs, taps, 0, mode="nearest")

    @cached_property
    def _bins(self) -> Ints:
        places = (self.logs - _LEVELS[0]) / (_LEVELS[1] - _LEVELS[0])
        return np.rint(places).clip(0, len(_LEVELS) - 1).astype(np.intp)

    def layers(self) -> list[Layer]:
        """Return the costs of each layer, from the CSF to the air."""
        base, venous, bins = self.base, 0.9 * self.venous, self._bins
        own = [density[bins] for density in self.densities]
        # A dural sinus is a thick, bright dura. Under the base lie muscle and air.
        blood = _plateau(0.3, 0.9)[bins]
        face = (0.7 * _plateau(0.35, 2.5, 0.2) + 0.3 * _plateau(0, 0.35))[bins]
        own[CSF] += venous / 3 * (blood - own[CSF])
        own[DURA] += venous * (blood - own[DURA])
        own[SCALP] += base * (face - own[SCALP])
        costs = [-_SAMPLE * np.log(len(_LEVELS) * p) * self.known for p in own]
        up, down = (_EDGE * (0.1 - (s * self.rise).clip(0, 0.6)) for s in (1, -1))

        # Atrophy leaves its room at the top, since the brain rests on the base.
        fluid = 0.15 * np.minimum(_MM, 3 + _MM / 3) + base * _past(0, 0.15)
        fluid += np.maximum(base, _ramp(self.level, 0.45, 0.3)) * _past(5, 0.8)
        dura = _bounded(_past(1.5, 2.5 * (1 - venous)), 1, 10, absent=-1)
        inner, outer = (
            _bounded(_past(usual, slope + 0.4 * base), 1, 14)
            for usual, slope in ((1.5, 0.35), (2.5, 0.15))
        )
        diploe = _bounded(_past(5 - 3 * base, 0.5 + base), 1.5, 12, -0.3 - 2 * base)
        # The scalp of the sides has muscles, of any thickness.
        scalp = 2 * (5.5 - _MM).clip(0) + _past(8, 0.4 * _ramp(self.up, 0, 0.5))
        return [
            Layer(costs[CSF], fluid),
            Layer(costs[DURA], dura, up),
            Layer(costs[INNER_TABLE], inner, down),
            Layer(costs[DIPLOE], diploe, up / 2, down / 2),
            Layer(costs[OUTER_TABLE], outer),
            Layer(costs[SCALP], _bounded(scalp, 2, _MM.max()), up),
            Layer(costs[AIR], _MM, down),
        ]

    def outside(self, layers: list[Layer]) -> Floats:
        """Return the cost of the air over each border. Past 2 mm, anything may lie."""
        air, scalp = layers[AIR].samples, layers[SCALP].samples
        rest, free = (c[::-1].cumsum(0)[::-1] for c in (air, np.minimum(air, scalp)))
        gap = np.minimum(np.arange(len(air)) + round(2 / STEP), len(air) - 1)
        cost = rest + (free[gap] + _CLUTTER - rest[gap]).clip(max=0) + layers[AIR].start
        cost[-1] = 0  # the scalp goes on
        return cost

    def skull(self, outer: Floats) -> Floats:
        """Return the cost of the skull's thickness, by the inner wall's height."""
        thickness = outer - BORDERS[:, None]
        excess = thickness - np.interp(-self.up, [-0.3, 0.3], _USUAL_BONE)
        cost = 0.15 * np.abs(excess) + 0.06 * excess.clip(0, 8) ** 2
        return (1 - self.base) * cost + 8 * (LEAST_BONE - thickness).clip(0)

    def fitted(self, borders: Ints) -> Self:
        """Mix the vault's samples between these borders into the layers' densities."""
        used = self.known & (self.base == 0) & (self.venous < 0.5)
        found, samples = self.densities.copy(), np.arange(len(HEIGHTS))[:, None]
        for layer in (CSF, INNER_TABLE, DIPLOE, OUTER_TABLE, SCALP):
            own = used & (samples >= borders[layer]) & (samples < borders[layer + 1])
            counts = np.bincount(self._bins[own], None, len(_LEVELS)) + found[layer]
            found[layer] += _OWN * (counts / counts.sum() - found[layer])
        return replace(self, densities=found)


def strata_of(profiles: Profiles, up: Floats) -> Strata:
    """Return the model with densities that suit any T1, given the columns' slopes."""
    values, fluid = profiles.values, min(profiles.fluid, _BRIGHTEST_CSF)
    # The brain's own edge, and the brightness that trails off from it, are no wall.
    heights = HEIGHTS - profiles.pia[:, None]
    darkest = np.minimum.accumulate(np.where(heights > 0, values, np.inf), axis=1)
    trail = _ramp(heights, 3, 1.5) * (darkest.clip(fluid, 1) - fluid)
    logs = np.log(np.where(heights > 0, values - trail, fluid) + _OFFSET)

    table = 0.7 * _plateau(0, 0.2) + 0.3 * _plateau(0.2, 0.4, over=0.15)  # if blurred
    densities = [
        0.85 * _plateau(0.5 * fluid, 0.9 * fluid, 0.2) + 0.15 * _plateau(fluid, 0.6),
        _plateau(fluid, 0.55, 0.2),
        table,
        _plateau(0.15, 1.2, 0.15, 0.2),
        table,
        _plateau(0.45, 2.5, 0.2),
        _plateau(0, 0.1, over=0.25),
    ]
    return Strata(
        np.ascontiguousarray(logs.T, np.float32),
        np.ascontiguousarray(profiles.known.T),
        profiles.pia,
        up.astype(np.float32),
        profiles.venous.astype(np.float32),
        profiles.level.astype(np.float32),
        0.995 * np.array(densities) + 0.005 * _plateau(0, 2.5),
    )


def _plateau(low: float, high: float, under: float = 0.1, over: float = 0.1) -> Floats:
    """Return a density that is level between two intensities, with Gaussian tails."""
    ends = np.log(np.array([low, high]) + _OFFSET)
    beyond = np.maximum((ends[0] - _LEVELS) / under, (_LEVELS - ends[1]) / over).clip(0)
    density = np.exp(-(beyond**2) / 2)
    return (density / density.sum()).astype(np.float32)


def _past(usual: Floats | float, slope: Floats | float) -> Floats:
    """Return a cost for each mm of thickness past the usual."""
    return slope * (_MM - usual).clip(0)


def _bounded(
    cost: Floats, least: float, most: float, absent: Floats | float = IMPOSSIBLE
) -> Floats:
    """Bound a layer's thickness, and give the cost of its absence."""
    cost = np.where(least > _MM, IMPOSSIBLE, cost)
    cost[0] = absent
    return cost[: round(most / STEP) + 1]


def _ramp(values: Floats, zero: float, one: float) -> Floats:
    return ((values - zero) / (one - zero)).clip(0, 1)
