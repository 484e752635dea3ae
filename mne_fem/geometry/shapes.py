"""The kinds of cell, with vertices numbered as in VTK and Gmsh."""

from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import Floats, Ints, frozen


@dataclass(frozen=True, eq=False)
class Shape:
    """A reference cell."""

    name: str  # plural, for messages
    corners: Floats  # (n_corners, 3), reference coordinates
    edges: Ints  # (n_edges, 2)
    faces: Ints  # (n_faces, 3 or 4), anticlockwise seen from outside
    simplex: bool

    @property
    def fans(self) -> list[list[int]]:
        """The triangles that cover a face, as places among its corners."""
        return [[0, i, i + 1] for i in range(1, self.faces.shape[1] - 1)]


TETRAHEDRON = Shape(
    "tetrahedra",
    frozen([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]),
    frozen([[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]], np.int32),
    frozen([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]], np.int32),
    simplex=True,
)
HEXAHEDRON = Shape(
    "hexahedra",
    frozen([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]),
    frozen(
        [[i + k, (i + 1) % 4 + k] for k in (0, 4) for i in range(4)]
        + [[i, i + 4] for i in range(4)],
        np.int32,
    ),
    frozen(
        [
            [0, 4, 7, 3],
            [1, 2, 6, 5],
            [0, 1, 5, 4],
            [3, 7, 6, 2],
            [0, 3, 2, 1],
            [4, 5, 6, 7],
        ],
        np.int32,
    ),
    simplex=False,
)
SHAPES = {4: TETRAHEDRON, 8: HEXAHEDRON}  # by number of corners
