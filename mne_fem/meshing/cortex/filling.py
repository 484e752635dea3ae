"""Filling one compartment of a mesh with a lattice that is fine in the cortex."""

from collections.abc import Callable

import numpy as np

from ..._runtime.arrays import Floats, Mask
from ...geometry.cells import submesh
from ...geometry.mesh import Mesh
from ...geometry.refine import refine
from ...geometry.search import morton_order
from ...geometry.surface import Surface
from ...geometry.tissue_map import TissueMap
from ..tetrahedra.slivers import open_slivers
from ..tetrahedra.tetgen import connect_points
from .lattice import graded_lattice

# In units of the spacing:
_ON_WALL = 3.8  # the longest edge of the wall
_OFF_WALL = 0.9  # the least distance from a point of the lattice to the wall
_REACH = 0.8  # the width within which an interface asks for the finest lattice


def near_interfaces(brain: TissueMap, spacing: float) -> Callable[[Floats], Mask]:
    """Return the test for points near which the tissues of a map meet."""

    def test(points: Floats) -> Mask:
        fractions = brain.means(brain.palette, points, _REACH * spacing)
        return fractions.sum(axis=1) - fractions.max(axis=1) > 0.01

    return test


def refine_wall(mesh: Mesh, label: int, spacing: float) -> Mesh:
    """Return the mesh with short enough edges around the cells with this label."""
    corners = mesh.face_vertices(*mesh.boundary(mesh.labels == label))
    given = Surface(mesh.vertices, corners)

    def size(points: Floats) -> Floats:
        return np.where(given.within(points, 1e-7), _ON_WALL * spacing, np.inf)

    return refine(mesh, size)[0]


def lattice_for(brain: TissueMap, spacing: float) -> Floats:
    """Return the points of the lattice throughout a map, (n, 3), m."""
    corners = brain.positions(
        np.indices((2, 2, 2)).reshape(3, -1).T * brain.voxels.shape
    )
    box = corners.min(axis=0), corners.max(axis=0)
    return graded_lattice(*box, spacing, near_interfaces(brain, spacing))


def fill_compartment(mesh: Mesh, label: int, points: Floats, spacing: float) -> Mesh:
    """Put a lattice's cells in place of those with this label, after `refine_wall`."""
    corners = mesh.face_vertices(*mesh.boundary(mesh.labels == label))
    shared, numbers = np.unique(corners, return_inverse=True)
    wall = Surface(mesh.vertices[shared], numbers.reshape(-1, 3), "inner_skull")

    points = points[wall.contains(points)]
    points = points[~wall.within(points, _OFF_WALL * spacing)]
    vertices, cells = connect_points(wall, points[morton_order(points)])
    vertices = open_slivers(vertices, cells, len(shared), 0.12 * spacing)
    cells = cells[morton_order(vertices[cells[:, 0]] + vertices[cells[:, 1]])]

    kept, added = mesh.labels != label, vertices[len(shared) :]
    numbers = np.concatenate([shared, len(mesh.vertices) + np.arange(len(added))])
    whole = Mesh(
        np.vstack([mesh.vertices, added]),
        np.vstack([mesh.cells[kept], numbers[cells]]),
        np.concatenate([mesh.labels[kept], np.full(len(cells), label)]),
        mesh.curved_edges,
        mesh.curved_points,
    )
    return submesh(whole, np.ones(len(whole.cells), bool))[0]
