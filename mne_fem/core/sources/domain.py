"""What the rest of the package needs of a head's sources."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.arrays import Floats, Mask, format_mm
from ..._runtime.log import logger
from ...geometry.cells import corner_jacobians
from ...geometry.surface import Ball
from ...head.head import Head
from ...head.tissue import each, is_intracranial, is_skull, length_scale
from ...source_models.protocol import SourceAssembler, SourceModel
from ...source_models.table import prepare, traits
from ...spaces.space import Space
from ...spaces.subdomain import Subdomain
from ...spaces.surface import LocatedPoints

# Lengths for a human head, which `SourceDomain.scale` multiplies.
MOVE_LIMIT = 3e-3  # m, how far a point may be moved into the source tissue
CORTEX_LIMIT = 10e-3  # m, for a cortical surface, whose medial wall is not grey
_FOLDED_INSET = 5e-4  # m: the field is singular on the edges of a folded surface
_INSET = 0.05  # a moved point goes on by this fraction of the way to its cell's centre


class Placement(NamedTuple):
    """Where dipoles go."""

    places: LocatedPoints
    distances: Floats  # (n,), m, how far outside the source tissue each point is
    kept: Mask  # (n,), False for a point that is too far outside the cranium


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
        """Return the source model that "auto" stands for."""

    def place(self, points: Floats, normals: Floats | None = None) -> Placement:
        """Move points that are near the source tissue into it.

        Other points in the cranium stay in the tissue where they are, as in a BEM.
        ``normals`` are those of the cortical surface that each is on, or zeros.
        """
        normals = np.zeros_like(points) if normals is None else normals
        places, distances, kept = self._place_near(points, normals)
        if len(far := np.flatnonzero(~kept)):
            found, outside = place_in_cells(self.cranium, points[far], self.scale)
            kept[far] = near = outside <= self.move_limit
            places.put(far[near], found.take(near))
        skull = self.head.inner_skull
        if self.head.like_bem and skull is not None:
            moved = distances > 1e-6
            kept[moved] &= skull.contains(points[moved])
        return Placement(places, distances, kept)

    @abstractmethod
    def _place_near(self, points: Floats, normals: Floats) -> Placement:
        """Place the points that belong to the source tissue, and keep those."""

    @abstractmethod
    def depth(self, points: Floats) -> Floats:
        """Return how far inside the source tissue points are, m."""

    @property
    def load_space(self) -> Space:
        """The space as source models see it."""
        return self.space

    @cached_property
    def assembler(self) -> SourceAssembler:
        """What turns dipoles into loads, before any correction for a cortex."""
        return prepare(self.model, self.load_space, self.cranium.mask)

    @cached_property
    def default_assembler(self) -> SourceAssembler:
        """The `assembler` of the default source model."""
        model = self.default_model(self.head, self.space.geometry.element.order)
        if model == self.model:
            return self.assembler
        return prepare(model, self.load_space, self.cranium.mask)

    @property
    def nodal_assembler(self) -> SourceAssembler:
        """An assembler without subtraction, for contacts, which do their own."""
        return self.default_assembler if traits(self.model).singular else self.assembler

    @cached_property
    def scale(self) -> float:
        """The factor on lengths that were chosen for a human head. It is 1 for one."""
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
    def cranium(self) -> Subdomain:
        """The cells that may hold a dipole that is far from the source tissue."""
        mask = self.head.cranial_cells
        same = np.array_equal(mask, self.cells.mask)
        return self.cells if same else Subdomain(self.space.geometry, mask)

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
        places, distances, kept = self.place(points)
        if not kept.all():
            worst = np.argmax(distances * ~kept)
            raise ValueError(
                f"{(~kept).sum()} of {len(points)} points are outside the source "
                f"tissue and the inner skull, by up to {1e3 * distances[worst]:.1f} mm "
                f"at {format_mm(given[worst])}. Check that they are in metres, and in "
                "the right frame."
            )
        self.log_moved(places.positions - points, distances)
        return places

    def log_moved(self, moves: Floats, distances: Floats) -> None:
        """Log how far points were moved, and how many stay in other tissues."""
        lengths = 1e3 * np.linalg.norm(moves, axis=1)
        stay = (distances > self.move_limit) & (1e-3 * lengths < 0.9 * distances)
        if len(moved := lengths[(distances > 1e-6) & ~stay]):
            logger.info(
                f"Moved {len(moved)} of {len(moves)} source points into the source "
                f"tissue, by {np.median(moved):.2f} mm (median) and at most "
                f"{moved.max():.2f} mm"
            )
        if stay.any():
            logger.info(
                f"Kept {stay.sum()} source points in the tissue where they are, since "
                "no source tissue is near"
            )


def place_in_cells(
    domain: Subdomain, points: Floats, scale: float, folded: bool = False
) -> tuple[LocatedPoints, Floats]:
    """Locate points, or move them just inside. Also return how far outside they are."""
    places, distances = domain.locate(points), np.zeros(len(points))
    if len(outside := np.flatnonzero(places.cells < 0)):
        feet, cells, reference = domain.surface.nearest(points[outside])
        distances[outside] = np.linalg.norm(feet - points[outside], axis=1)
        gaps = distances[outside, None] / scale
        middle = domain.geometry.mesh.shape.corners.mean(axis=0)
        reference += _INSET * np.minimum(gaps / 1e-3, 1) * (middle - reference)
        inset = domain.geometry.positions(cells, reference)
        places.put(outside, LocatedPoints(inset, cells, reference))
        if folded:
            further = np.minimum(2, _FOLDED_INSET / np.maximum(gaps, 1e-12))
            found = domain.locate(feet + further * (feet - points[outside]))
            places.put(outside[found.cells >= 0], found.take(found.cells >= 0))
    return places, distances


def _skull_vertices(head: Head) -> Floats:
    """Return the vertices on the bone's surface, or without bone on the brain's."""
    mesh = head.mesh
    bone = each(head.tissues, is_skull)
    inner = each(head.tissues, is_intracranial)
    faces = mesh.boundary((bone if bone.any() else inner)[mesh.labels])
    return mesh.vertices[np.unique(mesh.face_vertices(*faces))]
