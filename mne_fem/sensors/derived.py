"""Channels that are the difference of two sensors.

The difference is taken in the right-hand side. So a bipolar channel costs one solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints
from ..spaces.space import Currents, Space
from ..spaces.surface import LocatedPoints
from .sensor_set import SensorSet


@dataclass(frozen=True, eq=False)
class Derived(SensorSet):
    """Differences of electric sensors, numbered through all the parts in turn."""

    parts: tuple[SensorSet, ...]
    pairs: Ints  # (n_channels, 2), anode and cathode; -1 for no cathode

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def singular(self) -> bool:
        return any(part.singular for part in self.parts)

    @property
    def implanted(self) -> bool:
        return any(part.implanted for part in self.parts)

    @cached_property
    def _signs(self) -> sparse.csr_array:
        rows, sides = np.nonzero(self.pairs >= 0)
        shape = len(self), sum(map(len, self.parts))
        entries = 1.0 - 2 * sides, (rows, self.pairs[rows, sides])
        return sparse.csr_array(entries, shape)

    def direct(self, space: Space, currents: Currents | None) -> sparse.csr_array:
        rows = [part.direct(space, currents) for part in self.parts]
        return self._signs @ sparse.vstack(rows, format="csr")

    def near_field(
        self,
        space: Space,
        dipoles: LocatedPoints,
        starts: Ints,
        nodes: Ints,
        loads: Floats,
    ) -> Floats | None:
        if not self.singular:
            return None
        columns = []
        for part in self.parts:
            found = part.near_field(space, dipoles, starts, nodes, loads)
            shape = 3 * len(dipoles.cells), len(part)
            columns.append(np.zeros(shape) if found is None else found.reshape(shape))
        return (np.hstack(columns) @ self._signs.T).reshape(-1, 3, len(self))


def plain_parts(sensors: Sequence[SensorSet]) -> list[SensorSet]:
    """Return the sensors, with those that are derived replaced by their parts."""
    return [
        part
        for group in sensors
        for part in (
            plain_parts(group.parts) if isinstance(group, Derived) else [group]
        )
    ]


def derive(parts: list[SensorSet], pairs: Ints) -> SensorSet:
    """Return these differences, or the one part itself if they change nothing."""
    plain = np.column_stack([np.arange(len(parts[0])), np.full(len(parts[0]), -1)])
    if len(parts) == 1 and np.array_equal(pairs, plain):
        return parts[0]
    return Derived(tuple(parts), pairs)
