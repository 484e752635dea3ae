"""From compartments to tetrahedra."""

from collections.abc import Sequence

import numpy as np

from ...mesh.bisect import quarter, shorten_edges
from ...mesh.mesh import Mesh
from ...mesh.surface import Surface
from ...mesh.tetgen import fill_surfaces
from ...mesh.triangles import area, enclosed_volume
from ..tissue import Tissue
from .compartments import Compartments
from .sizes import check_size, mean_edge

_COARSENING = 2.0  # of edges, from the surfaces to the inside of a compartment


def mesh_compartments(
    head: Compartments, tissues: Sequence[Tissue], edge: float
) -> Mesh:
    """Fill the compartments with tetrahedra whose edges on walls are about ``edge``."""
    on_walls = sum(map(area, head.walls)) / edge**2
    inside = max(map(enclosed_volume, head.walls)) / (_COARSENING * edge) ** 3
    check_size(2 * on_walls + 3 * inside, edge)
    walls = [_refine(wall, edge) for wall in head.walls]
    vertices, cells, regions = fill_surfaces(walls, [_COARSENING * edge] * len(walls))
    return Mesh(vertices, cells, np.array(head.labels)[regions])


def _refine(wall: Surface, edge: float) -> Surface:
    while mean_edge(wall) > 1.4 * edge:
        wall = quarter(wall)
    return shorten_edges(wall, 3 * edge)
