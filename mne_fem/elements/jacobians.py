"""Whether trilinear cells are sound between their corners."""

import numpy as np

from .._runtime.arrays import Floats, Ints
from ..geometry.shapes import HEXAHEDRON
from .lagrange import ELEMENTS
from .quadrature import cell_rule


def inner_jacobians(
    vertices: Floats, cells: Ints, offsets: Floats | float = 0.0
) -> Floats:
    """Return the least Jacobian inside hexahedra with corners ``vertices + offsets``.

    A twisted cell can be inverted at a quadrature point and at none of its corners.
    """
    points = np.vstack([cell_rule(HEXAHEDRON, degree).points for degree in (1, 2)])
    slopes = ELEMENTS[HEXAHEDRON.name, 1].basis(points)[..., 1:].transpose(2, 0, 1)
    least = np.empty(len(cells))
    for start in range(0, len(cells), 2**11):
        rows = slice(start, start + 2**11)
        a, b, c = np.tensordot(slopes, vertices[cells[rows]] + offsets, (2, 1))
        least[rows] = np.einsum("qnk,qnk->qn", np.cross(a, b), c).min(axis=0)
    return least
