"""A head as plain data: all that the numerical core takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._runtime.arrays import Array, Floats, Ints, Mask, frozen
from ..geometry.cells import face_pieces
from ..geometry.mesh import Mesh
from ..geometry.surface import Ball, Surface
from .frames import SubjectFrames
from .origin import OriginalSegmentation
from .partial_volumes import PartialVolumes
from .tissue import Tissue, each, is_intracranial, is_scalp, role_of

_RIBBON_THICKNESS = (
    6e-3  # m: source tissue that is thinner, on average, counts as folded
)


@dataclass(frozen=True, eq=False)
class Head:
    """A mesh, its conductivities, and what its builder knew. Frame "mri"."""

    mesh: Mesh  # its labels index `tissues`
    tissues: tuple[Tissue, ...]
    subject: str | None = None
    # The radial direction at each vertex, (n_vertices, 3), unit length. It is
    # present whenever a tissue has a (radial, tangential) conductivity.
    normals: Floats | None = None
    # Cells whose own tensor replaces their tissue's conductivity, (n,), and those
    # tensors, (n, 3, 3), S/m.
    tensor_cells: Ints = field(default_factory=lambda: np.empty(0, int))
    tensors: Floats = field(default_factory=lambda: np.empty((0, 3, 3)))
    # What `mindist` measures to. Without it, that is the skull's vertices.
    inner_skull: Surface | Ball | None = None
    # Whether sources outside `inner_skull` are dropped, as by MNE, and not moved in.
    like_bem: bool = False
    # Whether the sources lie in a thin sheet of tetrahedra, such as a cortex.
    folded: bool = False
    # The tissues that cut through cells, whose labels name the one at their centre.
    partial_volumes: PartialVolumes | None = None
    # With maps, a cell can have a tensor for each tissue. This says which, (n,).
    tensor_tissues: Ints | None = None
    origin: OriginalSegmentation | None = (
        None  # the segmentation, for a head that was made from one
    )
    provenance: Mapping[str, Any] = field(default_factory=dict)  # plain JSON
    subjects_dir: Path | None = None  # the absolute folder that holds `subject`
    frames: SubjectFrames = SubjectFrames()

    def __post_init__(self) -> None:
        object.__setattr__(self, "tissues", tuple(self.tissues))
        object.__setattr__(self, "tensor_cells", frozen(self.tensor_cells, np.int32))
        object.__setattr__(self, "tensors", frozen(self.tensors))
        if self.normals is not None:
            object.__setattr__(self, "normals", frozen(self.normals))

    def in_cells(self, question: Callable[[Tissue], float]) -> Array:
        """Return the answer for each cell's tissue, (n_cells,)."""
        return each(self.tissues, question)[self.mesh.labels]

    def holds_sources(self, tissue: Tissue) -> bool:
        """Tell whether a tissue may hold a dipole."""
        # A dipole cannot tell apart the brain's tissues that conduct alike.
        values = {t.conductivity for t in self.tissues if t.sources}
        return (
            tissue.sources or is_intracranial(tissue) and tissue.conductivity in values
        )

    @cached_property
    def source_cells(self) -> Mask:
        """The mask of the cells that may hold a dipole."""
        return self.in_cells(self.holds_sources)

    @cached_property
    def cranial_cells(self) -> Mask:
        """The mask of the source cells, and of all others inside the skull."""
        inner, volumes = self.in_cells(is_intracranial), self.partial_volumes
        if volumes is not None:  # not the spinal canal, which shares cells with bone
            inner = inner & ~volumes.mixed | (volumes.map_index == 0) & volumes.resolved
        inner = inner | self.source_cells
        # A tissue of no known role, such as a lesion, is inside if it is shut in.
        if (other := self.in_cells(lambda t: role_of(t) == "other") & ~inner).any():
            pieces, across = face_pieces(self.mesh, other), self.mesh.neighbours[other]
            outer = np.append(self.in_cells(is_scalp), True)[across].any(axis=1)
            beside = np.append(inner, False)[across].any(axis=1)
            shut = (np.bincount(pieces, outer) == 0) & (np.bincount(pieces, beside) > 0)
            inner[other] = shut[pieces]
        return np.asarray(inner)

    @cached_property
    def source_tissues(self) -> Mask:
        """The mask of the tissues that may hold a dipole."""
        return each(self.tissues, self.holds_sources)

    @property
    def tensor_owners(self) -> Ints:
        """The tissue that each of `tensors` is for, (n,)."""
        own = self.tensor_tissues
        return self.mesh.labels[self.tensor_cells] if own is None else own

    @property
    def resolved_cells(self) -> Mask | None:
        """The mask of the cells whose field is resolved on a map's grid, if any is."""
        partial_volumes = self.partial_volumes
        return (
            partial_volumes.map_index == 0
            if partial_volumes and partial_volumes.resolved
            else None
        )

    @cached_property
    def fractions(self) -> Floats:
        """Each tissue's volume fraction of each mixed cell, (n_cells, n_tissues)."""
        return (
            self.partial_volumes.fractions(self.mesh)
            if self.partial_volumes
            else np.empty((0, 0))
        )

    def cells_with(self, tissues: Sequence[int]) -> Ints:
        """Return the cells that hold some of these tissues."""
        found = np.isin(self.mesh.labels, tissues)
        if self.partial_volumes is not None:
            found |= self.fractions[:, tissues].any(axis=1)
        return np.flatnonzero(found)

    def labels_at(self, cells: Ints, points: Floats) -> Ints:
        """Return the tissue at a point in each of these cells."""
        if self.partial_volumes is None:
            return self.mesh.labels[cells]
        return self.partial_volumes.labels_at(self.mesh, cells, points)

    def only_tensors(self, kept: Mask) -> "Head":
        """Return the head with some of its tensors."""
        return replace(
            self,
            tensor_cells=self.tensor_cells[kept],
            tensors=self.tensors[kept],
            tensor_tissues=self.tensor_owners[kept] if self.partial_volumes else None,
        )


def measure_folds(head: Head) -> Head:
    """Set `Head.folded`, for a maker that cannot know it without the mesh."""
    mesh = head.mesh
    if head.like_bem or head.partial_volumes is not None or not mesh.shape.simplex:
        return head
    a, b, c = mesh.vertices[mesh.face_vertices(*mesh.boundary(head.source_cells)).T]
    areas = np.cross(b - a, c - a) / 2
    volume, area = np.sum(areas * a) / 3, np.linalg.norm(areas, axis=1).sum()
    return replace(head, folded=bool(2 * volume < _RIBBON_THICKNESS * area))


def without_partial_volumes(head: Head) -> Head:
    """Return the head in which each cell holds only the tissue of its label."""
    head = head.only_tensors(head.tensor_owners == head.mesh.labels[head.tensor_cells])
    return measure_folds(replace(head, partial_volumes=None, tensor_tissues=None))


@dataclass(frozen=True, eq=False, repr=False)
class ModelBase:
    """What `HeadModel` is to the parts that it calls, which so need not import it."""

    _head: Head


def head_of(model: ModelBase) -> Head:
    """Return the head in a user's model."""
    if not isinstance(model, ModelBase):
        raise TypeError(
            f"model must be a HeadModel, got {type(model).__name__}. Make one with a "
            "make_*_model function, or read one with read_model."
        )
    return model._head
