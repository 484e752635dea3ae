"""Sources in a cortex that cuts through the cells, and is resolved on a tissue map."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._runtime.arrays import Array, Floats, Mask
from ..._runtime.threads import shared_property
from ...head.head import Head
from ...source_models.multipole import Multipole
from ...source_models.protocol import SourceAssembler, SourceModel
from ...source_models.table import prepare
from ...spaces.subdomain import Subdomain
from ..cortex.correction import Correction, as_one_tissue, coarse_fields
from ..cortex.fine_fields import FineFields
from ..cortex.grid_error import grid_error
from ..cortex.ribbon import CorticalRibbon
from .domain import CORTEX_LIMIT, MOVE_LIMIT, Placement, SourceDomain, place_in_cells


@dataclass(frozen=True, eq=False)
class UnfittedSources(SourceDomain):
    """Dipoles are placed by the map, and their loads corrected for its detail."""

    _state: dict[str, Array] = field(default_factory=dict)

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

    @shared_property
    def assembler(self) -> SourceAssembler:
        return self._correction.corrected(self.plain_assembler)

    @shared_property
    def plain_assembler(self) -> SourceAssembler:
        cells = self._ribbon.region.mask
        space = as_one_tissue(self.space, cells, len(self.head.tissues))
        return prepare(self.model, space, self.cranium.mask)

    @property
    def nodal_reach(self) -> Mask:
        return self.plain_assembler.reach

    def solve_on_mesh(self) -> None:
        _ = self._correction

    def prepare_map(self) -> None:
        self._fine.prepare()

    def solve_on_map(self) -> None:
        self._fine.solve()

    def state(self) -> dict[str, Array]:
        return {"mesh_fields": self._correction.coarse, "map_fields": self._fine.pack()}

    def restore(self, state: Mapping[str, Array]) -> None:
        self._state["mesh_fields"] = state["mesh_fields"]
        if "map_fields" in state:
            self._fine.unpack(state["map_fields"])

    def resolution_error(self, points: Floats) -> Floats:
        return grid_error(self._correction, points)

    @cached_property
    def _ribbon(self) -> CorticalRibbon:
        cells, volumes = self.head.resolved_cells, self.head.partial_volumes
        assert cells is not None and volumes is not None
        region = Subdomain(self.space.geometry, cells)
        return CorticalRibbon(
            volumes.maps[0], self.head.source_tissues, region, self.scale
        )

    @cached_property
    def _fine(self) -> FineFields:
        return FineFields(self.head, self._ribbon.brain)

    @shared_property
    def _correction(self) -> Correction:
        cells, coarse = self._ribbon.region.mask, self._state.get("mesh_fields")
        if coarse is None:
            coarse = coarse_fields(self._fine, self.space, cells)
        return Correction(self._fine, self.space, cells, coarse)
