"""A hidden semi-Markov model of the layers along a column.

The layers follow each other in a fixed order. Each has a cost for every sample that it
covers, for its thickness, and for the places where it starts and ends. Dynamic
programming gives, for each border and each height, the least cost of a whole column
with that border there. Costs are negative log probabilities.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats

IMPOSSIBLE = 1e4


class Layer(NamedTuple):
    """A layer's costs in all columns. Border ``b`` lies just under sample ``b``."""

    samples: Floats  # (n_samples, n)
    thickness: Floats  # (n_thicknesses, n or 1), for 0, 1, 2, ... samples
    start: Floats | float = 0.0  # (n_samples, n), which an absent layer does not pay
    end: Floats | float = 0.0


def upwards(first: Floats, layers: Sequence[Layer]) -> list[Floats]:
    """Return the least cost of all that is under each border, (n_samples, n).

    ``first`` is the cost of the lowest border, and the first of the results.
    """
    found = [first.astype(np.float32)]
    for layer in layers:
        under = np.cumsum(layer.samples, axis=0) - layer.samples
        found.append(_step(found[-1], layer.start - under, under + layer.end, layer))
    return found


def downwards(last: Floats, layers: Sequence[Layer]) -> list[Floats]:
    """Return the least cost of all that is over each border, from the lowest on."""
    found = [last.astype(np.float32)[::-1]]
    for layer in layers[::-1]:
        under = np.cumsum(layer.samples, axis=0) - layer.samples
        enter, leave = (under + layer.end)[::-1], (layer.start - under)[::-1]
        found.append(_step(found[-1], enter, leave, layer))
    return [cost[::-1] for cost in found[::-1]]


def _step(before: Floats, enter: Floats, leave: Floats, layer: Layer) -> Floats:
    thickness = layer.thickness.astype(np.float32)
    entered = (before + enter).astype(np.float32)
    best = np.full(before.shape, np.float32(IMPOSSIBLE))
    for size, cost in enumerate(thickness[1 : len(before)], 1):
        if cost.min() < IMPOSSIBLE:
            np.minimum(best[size:], entered[:-size] + cost, out=best[size:])
    return np.minimum(best + leave.astype(np.float32), before + thickness[0])
