"""The isoparametric map from the reference element to each cell."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask
from .._runtime.jit import inlined, kernel
from .._runtime.vectors import Vector, adjugate, cross, dot, row, scaled_sum, times
from ..elements.lagrange import Element
from ..elements.quadrature import cell_rule, face_frames, face_rule, place
from ..geometry.cells import corner_jacobians
from ..geometry.mesh import Mesh
from ..geometry.search import morton_order
from ..geometry.topology import count_marked, find_edges, unique_edges

_MIN_JACOBIAN = 0.2  # of a curved cell, against that of the straight one


class Samples(NamedTuple):
    """The basis of m cells with n nodes, at q quadrature points in each."""

    values: Floats  # (m, n, q)
    gradients: Floats  # (m, n, q, 3), 1/m
    weights: Floats  # (m, q), m³; on faces (m, q, 3), outward normal times area, m²


@dataclass(frozen=True, eq=False)
class Geometry:
    """A mesh with the nodes of an element, numbered along a space-filling curve."""

    mesh: Mesh
    element: Element
    nodes: Floats  # (n_nodes, 3), m
    cell_nodes: Ints  # (n_cells, n_local)
    parents: Ints  # (n_nodes, 2), the vertices that each node lies between

    @property
    def curved(self) -> bool:
        """Whether any edge is bent."""
        return self.element.order > 1 and len(self.mesh.curved_edges) > 0

    @cached_property
    def bent(self) -> Mask:
        """The mask of the cells that have a bent edge."""
        if not self.curved:
            return np.zeros(len(self.cell_nodes), bool)
        x, y, z = (self.nodes != _middles(self.mesh, self.parents)).T
        return count_marked(x | y | z, self.cell_nodes) > 0

    def nodes_of(self, cells: Ints | Mask) -> Mask:
        """Return the mask of the nodes of these cells."""
        mask = np.zeros(len(self.nodes), bool)
        mask[self.cell_nodes[cells]] = True
        return mask

    def face_nodes(self, cells: Ints, faces: Ints) -> Ints:
        """Return the nodes on these faces, (m, n_face_nodes)."""
        return self.cell_nodes[cells[:, None], self.element.face_nodes[faces]]

    def positions(self, cells: Ints, reference: Floats) -> Floats:
        """Map one reference point per cell, (m, 3), into space."""
        values = self.element.basis(reference)[:, None, :, 0]
        return (values @ self.nodes[self.cell_nodes[cells]])[:, 0]

    def sample(
        self, cells: Ints, points: Floats, picks: Ints, normals: Floats | None = None
    ) -> Samples:
        """Sample each cell at the set ``picks`` of reference points, (n_sets, q, 3).

        The weights are those of unit reference volume, or of the reference area
        normals, (n_sets, 3), if given.
        """
        basis = np.ascontiguousarray(self.element.basis(points).swapaxes(1, 2))
        m, (_, n, q, _) = len(cells), basis.shape
        gradients, areas = np.empty((m, n, q, 3)), np.empty((m, q, 3))
        volumes = np.empty((m, q))
        _map(
            self.nodes[self.cell_nodes[cells]],
            basis,
            np.zeros((len(basis), 3)) if normals is None else normals.copy(),
            picks.astype(np.int64),
            gradients,
            volumes,
            areas,
        )
        weights = volumes if normals is None else areas
        return Samples(basis[..., 0][picks], gradients, weights)

    def in_cells(self, cells: Ints, degree: int) -> Samples:
        """Sample cells for integrals of this degree."""
        rule = cell_rule(self.element.shape, degree)
        found = self.sample(cells, rule.points[None], np.zeros(len(cells), int))
        return found._replace(weights=found.weights * rule.weights)

    def on_faces(self, cells: Ints, faces: Ints, degree: int) -> Samples:
        """Sample one face of each cell for integrals of this degree."""
        shape = self.element.shape
        rule, frames = face_rule(shape, degree), face_frames(shape)
        found = self.sample(cells, place(frames, rule.points), faces, frames[:, 3])
        return found._replace(weights=found.weights * rule.weights[:, None])

    def at(self, cells: Ints, reference: Floats) -> tuple[Floats, Floats]:
        """Return values, (m, n), and gradients, (m, n, 3), at one point per cell."""
        found = self.sample(cells, reference[:, None], np.arange(len(cells)))
        return found.values[:, :, 0], found.gradients[:, :, 0]


@kernel
def _map(
    corners: Floats,
    basis: Floats,
    normals: Floats,
    picks: Ints,
    gradients: Floats,
    volumes: Floats,
    areas: Floats,
) -> None:
    for m in range(len(corners)):
        table = basis[picks[m]]
        for q in range(table.shape[1]):
            a = b = c = (0.0, 0.0, 0.0)
            for i in range(len(table)):
                node = row(corners[m], i)
                a = scaled_sum(a, table[i, q, 1], node)
                b = scaled_sum(b, table[i, q, 2], node)
                c = scaled_sum(c, table[i, q, 3], node)
            volumes[m, q] = volume = dot(a, cross(b, c))
            duals, scale = adjugate(a, b, c), 1 / volume
            _put(areas[m], q, times(duals, row(normals, picks[m])), 1.0)
            for i in range(len(table)):
                slope = (table[i, q, 1], table[i, q, 2], table[i, q, 3])
                _put(gradients[m, i], q, times(duals, slope), scale)


@inlined
def _put(array: Floats, i: int, vector: Vector, scale: float) -> None:
    for k in range(3):
        array[i, k] = scale * vector[k]


def make_geometry(mesh: Mesh, element: Element) -> Geometry:
    """Number the nodes of an element on a mesh, and bend the curved edges."""
    n = len(mesh.vertices)
    parents = np.repeat(np.arange(n, dtype=np.int32)[:, None], 2, axis=1)
    nodes, cell_nodes = mesh.vertices, mesh.cells
    if element.order == 2:
        edges, numbers = unique_edges(mesh.cells, mesh.shape.edges, n)
        parents = np.vstack([parents, edges])
        cell_nodes = np.hstack([mesh.cells, n + numbers])
        nodes = _middles(mesh, parents)
    order = morton_order(nodes)
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    nodes, parents = nodes.take(order, axis=0), parents.take(order, axis=0)
    geometry = Geometry(mesh, element, nodes, rank.take(cell_nodes), parents)
    if geometry.curved:
        found = find_edges(mesh.curved_edges, edges)
        exists = found >= 0
        _bend(geometry, rank[n + found[exists]], mesh.curved_points[exists])
    return geometry


def _middles(mesh: Mesh, parents: Ints) -> Floats:
    middles = mesh.vertices.take(parents[:, 0], axis=0)
    middles += mesh.vertices.take(parents[:, 1], axis=0)
    return np.multiply(middles, 0.5, out=middles)


def _bend(geometry: Geometry, nodes: Ints, points: Floats) -> None:
    """Move mid-edge nodes to these points, or as far as leaves every cell sound."""
    straight, moved = geometry.nodes[nodes], np.zeros(len(geometry.nodes), bool)
    shifts = points - straight
    moved[nodes] = shifts.any(axis=1)
    cells = np.flatnonzero(count_marked(moved, geometry.cell_nodes))
    slopes = np.ascontiguousarray(
        geometry.element.basis(geometry.element.nodes)[..., 1:]
    )
    least = _MIN_JACOBIAN * corner_jacobians(
        geometry.mesh.vertices, geometry.mesh.cells[cells]
    )
    check = np.arange(len(cells))
    for factor in (0.7, 0.7, 0.5, 0.5, *[0.0] * 50):
        geometry.nodes[nodes] = straight + shifts
        volumes = np.empty((len(check), len(slopes)))
        _jacobians(geometry.nodes, geometry.cell_nodes[cells[check]], slopes, volumes)
        squashed = check[(volumes < least[check]).any(axis=1)]
        if not len(squashed):
            return
        moved = geometry.nodes_of(cells[squashed])
        shifts[moved[nodes]] *= factor
        check = np.flatnonzero(count_marked(moved, geometry.cell_nodes[cells]))
    geometry.nodes[nodes] = straight


@kernel
def _jacobians(nodes: Floats, cells: Ints, slopes: Floats, out: Floats) -> None:
    for m in range(len(cells)):
        for q in range(len(slopes)):
            a = b = c = (0.0, 0.0, 0.0)
            for i in range(cells.shape[1]):
                node = row(nodes, np.uint32(cells[m, i]))
                a = scaled_sum(a, slopes[q, i, 0], node)
                b = scaled_sum(b, slopes[q, i, 1], node)
                c = scaled_sum(c, slopes[q, i, 2], node)
            out[m, q] = dot(a, cross(b, c))
