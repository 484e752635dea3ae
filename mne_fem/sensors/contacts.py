"""Implanted contacts: the potential at points inside the head."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._arrays import Array
from ..spaces.region import Region
from ..spaces.space import Currents, Space
from .sensor_set import SensorSet


@dataclass(frozen=True, eq=False)
class Contacts(SensorSet):
    """Point contacts of sEEG, ECoG and DBS electrodes."""

    positions: Array  # (n_channels, 3), m

    def __len__(self) -> int:
        return len(self.positions)

    def direct(self, space: Space, currents: Currents | None) -> sparse.csr_array:
        head = Region(space.geometry, np.ones(len(space.dofs), bool))
        places = head.locate(self.positions)
        return space.evaluation(places.cells, places.reference)
