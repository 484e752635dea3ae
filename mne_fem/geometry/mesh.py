"""A volume mesh of one kind of cell."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._runtime.arrays import Array, Floats, Ints, Mask, frozen
from .shapes import SHAPES, Shape
from .topology import face_neighbours


@dataclass(frozen=True, eq=False)
class Mesh:
    """Conforming, positively oriented cells. Every vertex belongs to a cell."""

    vertices: Floats  # (n_vertices, 3), m
    cells: Ints  # (n_cells, 4 or 8), vertex numbers
    labels: Ints  # (n_cells,), tissue numbers from 0
    # Edges of tetrahedra that quadratic elements bend, (n_curved, 2), and the
    # points that their middles pass through, (n_curved, 3), m.
    curved_edges: Ints = field(default_factory=lambda: np.empty((0, 2), int))
    curved_points: Floats = field(default_factory=lambda: np.empty((0, 3)))

    def __post_init__(self) -> None:
        for name in ("vertices", "curved_points"):
            object.__setattr__(self, name, frozen(getattr(self, name)))
        for name in ("cells", "labels", "curved_edges"):
            object.__setattr__(self, name, frozen(getattr(self, name), np.int32))

    @property
    def shape(self) -> Shape:
        """The kind of cell."""
        return SHAPES[self.cells.shape[1]]

    @cached_property
    def neighbours(self) -> Ints:
        """The cell across each face, (n_cells, n_faces), or -1 on the boundary."""
        found = face_neighbours(self.cells, self.shape.faces, len(self.vertices))
        found.flags.writeable = False
        return found

    @cached_property
    def centers(self) -> Floats:
        """The mean of each cell's corners, (n_cells, 3), m."""
        found = np.zeros((len(self.cells), 3))
        for corner in self.cells.T:
            found += self.vertices.take(corner, axis=0)
        found /= self.cells.shape[1]
        found.flags.writeable = False
        return found

    def with_labels(self, labels: Ints) -> "Mesh":
        """Return the same cells with other labels. What was found of them is kept."""
        found = replace(self, labels=labels)
        for name in vars(self).keys() & {"neighbours", "centers"}:
            vars(found)[name] = vars(self)[name]
        return found

    def across(self, values: Array, outside: float) -> Array:
        """Return the cells' values as seen across each face, (n_cells, n_faces)."""
        return np.append(values, values.dtype.type(outside))[self.neighbours]

    def boundary(self, inside: Mask | None = None) -> tuple[Ints, Ints]:
        """Return the cells and face numbers that bound a mask of cells, or the mesh."""
        if inside is None:
            return np.nonzero(self.neighbours < 0)  # type: ignore[return-value]
        cells = np.flatnonzero(inside)
        rows, faces = np.nonzero(~np.append(inside, False)[self.neighbours[cells]])
        return cells[rows], faces

    def face_vertices(self, cells: Ints, faces: Ints) -> Ints:
        """Return the vertices of these faces, anticlockwise seen from outside."""
        return self.cells[cells[:, None], self.shape.faces[faces]]
