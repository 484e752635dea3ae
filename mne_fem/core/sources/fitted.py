"""Sources in a tissue whose boundary the mesh follows."""

import numpy as np

from ..._runtime.arrays import Floats
from ...head.head import Head
from ...source_models.multipole import Multipole
from ...source_models.protocol import SourceModel
from .domain import CORTEX_LIMIT, Placement, SourceDomain, place_in_cells

_FOLDED_MULTIPOLE = Multipole(3, 30)  # in a folded head, the usual loads span a gyrus


class FittedSources(SourceDomain):
    """The source tissue is a set of whole cells."""

    fitted = True

    @staticmethod
    def default_model(head: Head, order: int) -> SourceModel:
        return _FOLDED_MULTIPOLE if order == 2 and head.folded else Multipole()

    def _place_near(self, points: Floats, normals: Floats) -> Placement:
        placed = place_in_cells(self.cells, points, self.scale, self.head.folded)
        kept = placed[1] <= self.move_limit
        wall = ~kept & normals.any(axis=1) & (placed[1] <= self.scale * CORTEX_LIMIT)
        if wall.any():
            kept[wall] = self.cranium.locate(points[wall]).cells >= 0
        return Placement(*placed, kept)

    def depth(self, points: Floats) -> Floats:
        feet = self.cells.surface.nearest(points).positions
        signs = np.where(self.cells.locate(points).cells < 0, -1, 1)
        return signs * np.linalg.norm(points - feet, axis=1)
