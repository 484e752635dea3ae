"""What the rest of the package needs of a head's sources."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.arrays import Array, Floats, Mask, format_mm
from ..._runtime.log import logger
from ...geometry.cells import corner_jacobians
from ...geometry.surface import Ball
from ...head.head import Head
from ...head.tissue import each, is_intracranial, is_skull, length_scale
from ...source_models.protocol import SourceAssembler, SourceModel
from ...spaces.space import Space
from ...spaces.subdomain import Subdomain
from ...spaces.surface import LocatedPoints

# Lengths for a human head, which `SourceDomain.scale` multiplies.
MOVE_LIMIT = 3e-3  # m, how far a point may be moved into the source tissue
CORTEX_LIMIT = 10e-3  # the same for a cortical surface, whose medial wall is not grey


@dataclass(frozen=True, eq=False)
class SourceDomain(ABC):
    """The part of a discretised head that holds dipoles, and their source model."""

    head: Head
    space: Space
    model: SourceModel

    # Whether the mesh follows the tissue interfaces next to the sources.
    fitted: ClassVar[bool]

    @staticmethod
    @abstractmethod
    def default_model(head: Head, order: int) -> SourceModel:
        """Return what "auto" means."""

    @abstractmethod
    def place(
        self, points: Floats, normals: Floats | None = None
    ) -> tuple[LocatedPoints, Floats]:
        """Return places in the source tissue, and how far outside it the points are.

        ``normals`` are those of the cortical surface that each is on, or zeros.
        """

    @abstractmethod
    def keep_cortical(
        self, points: Floats, placed: LocatedPoints, distances: Floats, far: Mask
    ) -> tuple[Mask, Floats]:
        """Tell which of a cortical surface's ``far`` points stay, and all the moves."""

    @abstractmethod
    def depth(self, points: Floats) -> Floats:
        """Return how far inside the source tissue points are, m."""

    @property
    @abstractmethod
    def assembler(self) -> SourceAssembler:
        """What turns dipoles into loads."""

    @property
    def nodal_assembler(self) -> SourceAssembler:
        """The same without subtraction, for contacts, which do their own."""
        return self.assembler

    @property
    def nodal_reach(self) -> Mask:
        """The cells that `nodal_assembler` loads. It waits for no solve."""
        return self.nodal_assembler.reach

    @property
    def plain_assembler(self) -> SourceAssembler:
        """One that loads the same rows as `assembler`, and waits for no solve."""
        return self.assembler

    def solve_on_mesh(self) -> None:  # noqa: B027 (most heads need nothing)
        """Do the solves on the mesh that the loads depend on, ahead of their use."""

    def prepare_map(self) -> None:  # noqa: B027
        """Do ahead that part of `solve_on_map` which takes little memory."""

    def solve_on_map(self) -> None:  # noqa: B027
        """Do those on the tissue map."""

    def state(self) -> dict[str, Array]:
        """Return the fields that the loads depend on. "mesh_fields" is by unknown."""
        return {}

    def restore(self, state: Mapping[str, Array]) -> None:  # noqa: B027
        """Take all or some of `state`, so that it need not be solved again."""

    def resolution_error(self, points: Floats) -> Floats | None:
        """Return matrices, (n, 3, 3), from lead fields to the map's own error."""
        return None

    def with_model(self, model: SourceModel) -> Self:
        """Return the same domain with another source model."""
        other = replace(self, model=model)
        shared = {k: v for k, v in vars(self).items() if not k.endswith("assembler")}
        vars(other).update(shared, model=model)
        return other

    @cached_property
    def scale(self) -> float:
        """The factor for lengths that suit a human head: 1, unless this is none."""
        head, mesh = self.head, self.head.mesh
        cells = mesh.cells[head.in_cells(is_intracranial) | head.source_cells]
        step = len(cells) // 20_000 + 1  # a sample tells the size well enough
        sizes = np.abs(corner_jacobians(mesh.vertices, cells[::step])).mean(axis=1)
        return length_scale(step * sizes.sum() / (6 if mesh.shape.simplex else 1))

    @property
    def move_limit(self) -> float:
        """How far a point may be moved into the source tissue, m."""
        return self.scale * MOVE_LIMIT

    @cached_property
    def cells(self) -> Subdomain:
        """The cells whose label may hold a dipole."""
        tissues, mask = self.head.tissues, self.head.source_cells
        if not mask.any():
            raise ValueError(
                f"None of the model's tissues, {[t.name for t in tissues]}, may hold "
                "sources. Give the brain or grey matter as Tissue(..., sources=True)."
            )
        return Subdomain(self.space.geometry, mask)

    @cached_property
    def clearance(self) -> Callable[[Floats], Floats]:
        """Points' distances to the inner skull, m: to its vertices, as in MNE."""
        skull = self.head.inner_skull
        if isinstance(skull, Ball):
            return skull.clearance
        tree = KDTree(_skull_vertices(self.head) if skull is None else skull.vertices)
        return lambda points: tree.query(points)[0]

    def place_all(self, points: Floats, given: Floats) -> LocatedPoints:
        """Place points that must all be kept. Errors quote them as ``given``."""
        places, distances = self.place(points)
        lost, skull = distances > self.move_limit, self.head.inner_skull
        if self.head.like_bem and skull is not None and distances.any():
            lost |= (distances > 1e-6) & ~skull.contains(points)
        if lost.any():
            worst = np.argmax(distances * lost)
            raise ValueError(
                f"{lost.sum()} of {len(points)} points are outside the source tissue, "
                f"by up to {1e3 * distances[worst]:.1f} mm at "
                f"{format_mm(given[worst])}. Check that they are in metres, and in the "
                "right frame."
            )
        log_moved(distances, len(points))
        return places


def log_moved(distances: Floats, total: int) -> None:
    """Log how many points were moved into the source tissue, and how far."""
    moved = 1e3 * distances[distances > 1e-6]
    if len(moved):
        logger.info(
            f"Moved {len(moved)} of {total} source points into the source tissue, by "
            f"{np.median(moved):.2f} mm (median) and at most {moved.max():.2f} mm"
        )


def _skull_vertices(head: Head) -> Floats:
    """Return the vertices on the bone's surface, or without bone on the brain's."""
    mesh = head.mesh
    bone = each(head.tissues, is_skull)
    inner = each(head.tissues, is_intracranial)
    faces = mesh.boundary((bone if bone.any() else inner)[mesh.labels])
    return mesh.vertices[np.unique(mesh.face_vertices(*faces))]
