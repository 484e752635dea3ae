"""Lagrange elements, as coefficients of one list of monomials."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._runtime.arrays import Floats, Ints, frozen
from .._runtime.jit import inlined
from .._runtime.vectors import Scalar
from ..geometry.shapes import HEXAHEDRON, TETRAHEDRON, Shape

_MONOMIALS = ("", "x", "y", "z", "xx", "yy", "zz", "xy", "xz", "yz", "xyz")


def _polynomial(
    c: Floats, x: Scalar, y: Scalar, z: Scalar
) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """Return the value and the three derivatives of the polynomial ``c``."""
    along_x = c[1] + c[4] * x + c[7] * y + (c[8] + c[10] * y) * z
    along_y = c[2] + c[5] * y + c[9] * z
    along_z = c[3] + c[6] * z
    return (
        c[0] + along_x * x + along_y * y + along_z * z,
        along_x + c[4] * x,
        along_y + c[5] * y + (c[7] + c[10] * z) * x,
        along_z + c[6] * z + c[9] * y + (c[8] + c[10] * y) * x,
    )


polynomial = inlined(_polynomial)


@dataclass(frozen=True, eq=False)
class Element:
    """Basis functions that are 1 at one node and 0 at the others."""

    shape: Shape
    order: int
    # Each node is the middle of two corners, (n_nodes, 2). Corners come first.
    parents: Ints
    monomials: tuple[str, ...]

    @cached_property
    def nodes(self) -> Floats:
        """Reference coordinates, (n_nodes, 3)."""
        return self.shape.corners[self.parents].mean(axis=1)

    @cached_property
    def coefficients(self) -> Floats:
        """Each basis function's coefficients, (n_nodes, 11)."""
        used = np.eye(len(_MONOMIALS))[[_MONOMIALS.index(m) for m in self.monomials]]
        at_nodes = _polynomial(used.T[:, :, None], *self.nodes.T)[0]
        return frozen(np.round(np.linalg.solve(at_nodes, used), 12))

    @cached_property
    def face_nodes(self) -> Ints:
        """The nodes on each face, (n_faces, n_face_nodes)."""
        on = [np.isin(self.parents, face).all(axis=1) for face in self.shape.faces]
        return np.array([np.flatnonzero(row) for row in on])

    def basis(self, points: Floats) -> Floats:
        """Return values and derivatives, (..., n_nodes, 4), at points, (..., 3)."""
        x, y, z = np.moveaxis(points, -1, 0)[..., None]
        return np.stack(_polynomial(self.coefficients.T, x, y, z), axis=-1)


def _corners(shape: Shape) -> Ints:
    return np.repeat(np.arange(len(shape.corners))[:, None], 2, axis=1)


ELEMENTS = {
    (element.shape.name, element.order): element
    for element in (
        Element(TETRAHEDRON, 1, _corners(TETRAHEDRON), _MONOMIALS[:4]),
        Element(
            TETRAHEDRON,
            2,
            np.vstack([_corners(TETRAHEDRON), TETRAHEDRON.edges]),
            _MONOMIALS[:10],
        ),
        Element(HEXAHEDRON, 1, _corners(HEXAHEDRON), _MONOMIALS[:4] + _MONOMIALS[7:]),
    )
}
