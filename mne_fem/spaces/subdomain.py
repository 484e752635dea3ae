"""Finding the cell that holds a point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask
from .._runtime.jit import kernel
from .._runtime.vectors import adjugate, dot, dots, greater, lesser, row, scaled_sum
from ..elements.lagrange import polynomial
from ..geometry.search import BoxTree, build_tree, overlapping
from .geometry import Geometry
from .surface import Faces, LocatedPoints

_ROUNDING = 1e-9  # how far outside its cell a point may be, in reference coordinates


@dataclass(frozen=True, eq=False)
class Subdomain:
    """Some of the cells of a geometry."""

    geometry: Geometry
    mask: Mask  # (n_cells,)

    @cached_property
    def surface(self) -> Faces:
        """The faces that bound the subdomain."""
        return Faces(self.geometry, *self.geometry.mesh.boundary(self.mask))

    @cached_property
    def _index(self) -> tuple[Ints, BoxTree]:
        geometry, cells = self.geometry, np.flatnonzero(self.mask)
        lower, upper = np.empty((2, len(cells), 3))
        parents = np.array(geometry.element.parents, np.int64)
        _boxes(geometry.nodes, geometry.cell_nodes, parents, cells, lower, upper)
        return cells, build_tree(lower, upper)

    def locate(self, points: Floats) -> LocatedPoints:
        """Find points, (m, 3). Those outside the region get the cell -1."""
        members, tree = self._index
        queries, boxes = overlapping(tree, points, points)
        geometry, points = self.geometry, np.array(points, np.float64, order="C")
        found = LocatedPoints(
            points, np.full(len(points), -1), np.zeros((len(points), 3))
        )
        _invert(
            geometry.nodes,
            geometry.cell_nodes,
            geometry.element.coefficients,
            geometry.mesh.shape.simplex,
            np.column_stack([queries, members[boxes]]),
            found,
        )
        return found


@kernel
def _boxes(
    nodes: Floats,
    cell_nodes: Ints,
    parents: Ints,
    cells: Ints,
    lower: Floats,
    upper: Floats,
) -> None:
    """Bound each cell's control points, within whose hull a curved cell lies."""
    for m in range(len(cells)):
        own = cell_nodes[cells[m]]
        for k in range(3):
            low, high = np.inf, -np.inf
            for i in range(len(parents)):
                a, b = np.uint32(own[parents[i, 0]]), np.uint32(own[parents[i, 1]])
                x = 2 * nodes[np.uint32(own[i]), k] - (nodes[a, k] + nodes[b, k]) / 2
                low, high = lesser(low, x), greater(high, x)
            lower[m, k], upper[m, k] = low - 1e-10, high + 1e-10


@kernel
def _invert(
    nodes: Floats,
    cell_nodes: Ints,
    coefficients: Floats,
    simplex: bool,
    pairs: Ints,
    found: LocatedPoints,
) -> None:
    """Try each (point, cell) pair by Newton's method, until the point has a cell."""
    for pair in range(len(pairs)):
        query, cell = pairs[pair, 0], pairs[pair, 1]
        if found.cells[query] >= 0:
            continue
        x = y = z = 0.25 if simplex else 0.5
        for _ in range(20):
            miss = row(found.positions, query)
            a = b = c = (0.0, 0.0, 0.0)
            for i in range(len(coefficients)):
                value, dx, dy, dz = polynomial(coefficients[i], x, y, z)
                node = row(nodes, cell_nodes[cell, i])
                miss = scaled_sum(miss, -value, node)
                a, b = scaled_sum(a, dx, node), scaled_sum(b, dy, node)
                c = scaled_sum(c, dz, node)
            duals = adjugate(a, b, c)
            step, scale = dots(duals, miss), 1 / dot(a, duals[0])
            x, y, z = scaled_sum((x, y, z), scale, step)
            far = x + y + z if simplex else greater(greater(x, y), z)
            margin = lesser(lesser(x, y), lesser(z, 1 - far))
            if dot(step, step) * scale**2 < 1e-16:
                if margin >= -_ROUNDING:
                    found.cells[query] = cell
                    found.reference[query, 0], found.reference[query, 1] = x, y
                    found.reference[query, 2] = z
                break
            if not margin > -2:
                break
