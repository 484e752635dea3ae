"""A head as plain data: all that the numerical core takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from .._runtime.arrays import Array, Floats, Ints, Mask, frozen
from ..geometry.cells import face_pieces
from ..geometry.mesh import Mesh
from ..geometry.surface import Ball, Surface
from ..geometry.tissue_map import TissueMap
from ..geometry.topology import incidence
from .frames import SubjectFrames
from .origin import OriginalSegmentation
from .tissue import Tissue, each, is_intracranial, is_scalp, role_of

# Source tissue that is thinner than this on average, m, counts as folded.
_RIBBON_THICKNESS = 6e-3


@dataclass(frozen=True, eq=False)
class Head:
    """A mesh with one tissue in each cell, and what its builder knew. Frame "mri".

    `UnfittedHead` is the kind whose tissues cut through cells.
    """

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
    origin: OriginalSegmentation | None = None  # the segmentation that it was made from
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
        inner = self._intracranial_cells() | self.source_cells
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

    def _intracranial_cells(self) -> Mask:
        return self.in_cells(is_intracranial)

    @cached_property
    def folded(self) -> bool:
        """Whether the sources lie in a thin sheet of tetrahedra, such as a cortex."""
        mesh = self.mesh
        if self.like_bem or not mesh.shape.simplex:
            return False
        a, b, c = mesh.vertices[mesh.face_vertices(*mesh.boundary(self.source_cells)).T]
        areas = np.cross(b - a, c - a) / 2
        volume, area = np.sum(areas * a) / 3, np.linalg.norm(areas, axis=1).sum()
        return bool(2 * volume < _RIBBON_THICKNESS * area)

    @property
    def maps(self) -> tuple[TissueMap, ...]:
        """The tissue maps that its cells read, the brain's first."""
        return ()

    @property
    def tensor_owners(self) -> Ints:
        """The tissue that each of `tensors` is for, (n,)."""
        return self.mesh.labels[self.tensor_cells]

    @property
    def resolved_cells(self) -> Mask | None:
        """The mask of the cells whose field is resolved on a map's grid, if any is."""
        return None

    def cells_with(self, tissues: Sequence[int]) -> Ints:
        """Return the cells that hold some of these tissues."""
        return np.flatnonzero(np.isin(self.mesh.labels, tissues))

    def labels_at(self, cells: Ints, points: Floats) -> Ints:
        """Return the tissue at a point in each of these cells."""
        return self.mesh.labels[cells]

    def with_tensor_list(self, cells: Ints, tensors: Floats, owners: Ints) -> Self:
        """Return the head with these tensors alone, each for one tissue of its cell."""
        return replace(self, tensor_cells=cells, tensors=tensors)

    def only_tensors(self, kept: Mask) -> Self:
        """Return the head with some of its tensors."""
        cells, owners = self.tensor_cells[kept], self.tensor_owners[kept]
        return self.with_tensor_list(cells, self.tensors[kept], owners)

    def on_cells(self, mesh: Mesh, parents: Ints, normals: Floats | None) -> Self:
        """Return the head on a mesh whose cells are parts of these old ones."""
        starts, children = incidence(parents[:, None], len(self.mesh.cells))
        counts = np.diff(starts)[self.tensor_cells]
        picks = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(picks)) - (np.cumsum(counts) - counts)[picks]
        cells = children[starts[self.tensor_cells[picks]] + places]
        picks = picks[order := np.argsort(cells, kind="stable")]
        head = replace(self._on_mesh(mesh, parents), normals=normals)
        owners = self.tensor_owners[picks]
        return head.with_tensor_list(cells[order], self.tensors[picks], owners)

    def _on_mesh(self, mesh: Mesh, parents: Ints) -> Self:
        return replace(self, mesh=mesh)

    def fitted(self) -> "Head":
        """Return the head in which each cell holds only the tissue of its label."""
        return self


@dataclass(frozen=True, eq=False, repr=False)
class ModelBase:
    """What `HeadModel` is to the parts that it calls, without their importing it."""

    _head: Head


def head_of(model: ModelBase) -> Head:
    """Return the head in a user's model."""
    if not isinstance(model, ModelBase):
        raise TypeError(
            f"model must be a HeadModel, got {type(model).__name__}. Make one with a "
            "make_*_model function, or read one with read_model."
        )
    return model._head
