"""Sources in a cortex that cuts through the cells, and is resolved on a tissue map."""

from functools import cached_property

import numpy as np

from ..._runtime.arrays import Floats
from ...head.head import Head
from ...source_models.multipole import Multipole
from ...source_models.protocol import SourceModel
from ...spaces.space import Space
from ...spaces.subdomain import Subdomain
from ..cortex.correction import as_one_tissue
from ..cortex.ribbon import CorticalRibbon
from .domain import CORTEX_LIMIT, MOVE_LIMIT, Placement, SourceDomain, place_in_cells


class UnfittedSources(SourceDomain):
    """Dipoles are placed by the map. Their loads need a `Correction` for its detail."""

    fitted = False

    @staticmethod
    def default_model(head: Head, order: int) -> SourceModel:
        return Multipole(3, 20)  # the nearer the loads, the better the correction

    def _place_near(self, points: Floats, normals: Floats) -> Placement:
        places, distances = self._ribbon.place(points, self.move_limit, normals)
        mapped = self._ribbon.region.mask
        if (self.cells.mask & ~mapped).any():
            # A source tissue whose boundary the mesh follows, such as an eye.
            fitted, apart = place_in_cells(self.cells, points, self.scale)
            better = ~mapped[fitted.cells] & (apart < distances)
            places.put(better, fitted.take(better))
            distances[better] = apart[better]
        limits = np.where(normals.any(axis=1), CORTEX_LIMIT, MOVE_LIMIT) * self.scale
        moves = np.linalg.norm(places.positions - points, axis=1)
        kept = (distances <= self.move_limit) | (moves <= limits)
        return Placement(places, distances, kept)

    def depth(self, points: Floats) -> Floats:
        return self._ribbon.depths(points)

    @cached_property
    def load_space(self) -> Space:
        cells = self._ribbon.region.mask
        return as_one_tissue(self.space, cells, len(self.head.tissues))

    @cached_property
    def _ribbon(self) -> CorticalRibbon:
        cells = self.head.resolved_cells
        assert cells is not None
        region = Subdomain(self.space.geometry, cells)
        return CorticalRibbon(
            self.head.maps[0], self.head.source_tissues, region, self.scale
        )
