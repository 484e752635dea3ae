"""From a grid of labelled cells to a mesh."""

import numpy as np

from ..._runtime.arrays import Floats
from ...geometry.mesh import Mesh
from .grid import Grid
from .node_shift import fitted_shifts, untangle, wolters_shifts
from .tissue_volumes import restore_volumes


def mesh_grid(grid: Grid, node_shift: float | str, affine: Floats) -> Mesh:
    """Shift the nodes, and place them by the image's affine, which leads to m."""
    used = grid.nodes_of(grid.labels > 0)
    nodes, numbers = np.flatnonzero(used), np.cumsum(used, dtype=np.int32) - 1
    filled = np.flatnonzero(grid.labels)
    cells = np.stack([numbers[filled + step] for step in grid.corners], axis=1)
    if isinstance(node_shift, str):
        points = fitted_shifts(grid, numbers, len(nodes))
        restore_volumes(grid, numbers, cells, points)
    else:
        points = wolters_shifts(grid, nodes, node_shift)
    untangle(points, cells)
    for axis, index in enumerate(np.unravel_index(nodes, grid.labels.shape)):
        points[:, axis] += index
    points = points @ (affine[:3, :3] * grid.steps).T
    points += affine[:3, :3] @ (grid.origin - 0.5) + affine[:3, 3]
    if np.linalg.det(affine) < 0:
        cells = np.roll(cells, 4, axis=1)  # swaps the bottom and the top
    points.flags.writeable = cells.flags.writeable = False  # so Mesh makes no copies
    return Mesh(points, cells, grid.labels.ravel()[filled] - 1)
