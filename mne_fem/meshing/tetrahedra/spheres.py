"""Tetrahedral meshes of concentric spheres.

All shells repeat one triangulation, so they are layers of right prisms, each cut
into three tetrahedra. However thin a shell is, it has no slivers. TetGen fills the
ball inside.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import ConvexHull

from ..._runtime.arrays import Floats, Ints, unit_vectors
from ...geometry.mesh import Mesh
from ...geometry.shapes import TETRAHEDRON
from ...geometry.surface import Surface
from ...geometry.topology import unique_edges
from .tetgen import fill_surfaces

_PRISM = [[0, 1, 2, 5], [0, 1, 5, 4], [0, 3, 4, 5]]  # corners 3 to 5 are above 0 to 2


def unit_sphere(n_vertices: int) -> Surface:
    """Triangulate evenly spread points, a Fibonacci lattice, on the unit sphere."""
    steps = np.arange(n_vertices)
    height = 1 - (2 * steps + 1) / n_vertices
    around = np.sqrt(1 - height**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * steps)
    vertices = np.column_stack([around.real, around.imag, height])
    return Surface(vertices, hull_triangles(vertices))


def hull_triangles(directions: Floats) -> Ints:
    """Join unit vectors, (n, 3), all round the origin into outward triangles."""
    triangles = ConvexHull(directions).simplices
    inward = np.linalg.det(directions[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return triangles


def count_vertices(radius: float, edge: float) -> int:
    """Return the number of vertices of a sphere of equilateral triangles."""
    return max(round(8 * np.pi / np.sqrt(3) * (radius / edge) ** 2), 42)


def sphere_mesh(
    radii: Sequence[float],
    edge: float,
    *,
    inner_edge: float,
    layers: Sequence[int],
    center: Floats | Sequence[float] = (0, 0, 0),
    quality: float = 1.4,
) -> Mesh:
    """Mesh spheres with these radii, labelled from the inside out. Lengths are in m.

    Edges are about ``edge`` long on the innermost sphere and grow to ``inner_edge``
    inside it, the faster the larger ``quality`` is. Shell i, which lies between
    spheres i and i + 1, is ``layers[i]`` elements thick.
    """
    sphere = unit_sphere(count_vertices(radii[0], edge))
    n_around = len(sphere.vertices)
    ball = Surface(radii[0] * sphere.vertices, sphere.triangles)
    inner, cells, labels = fill_surfaces([ball], [inner_edge], quality=quality)

    levels, shells = [radii[0]], []
    for shell, count in enumerate(layers, start=1):
        levels += list(np.linspace(radii[shell - 1], radii[shell], count + 1)[1:])
        shells += [shell] * count
    # Number the ball's vertices from the inside, so that the levels are consecutive.
    n_inside = len(inner) - n_around
    rings = np.multiply.outer(levels, sphere.vertices).reshape(-1, 3)
    vertices = np.vstack([inner[n_around:], rings])
    layer = _prism_layer(sphere) + n_inside
    stack = [layer + level * n_around for level in range(len(shells))]
    cells = np.vstack([(cells - n_around) % len(inner), *stack])
    labels = np.concatenate([labels, np.repeat(shells, len(layer))])

    edges = unique_edges(cells, TETRAHEDRON.edges, len(vertices))[0]
    a, b = edges.T - n_inside
    edges = edges[(a >= 0) & ((b - a) % n_around != 0)]  # radial edges are straight
    ends = vertices[edges]
    middles = unit_vectors(unit_vectors(ends).sum(axis=1))
    middles *= np.linalg.norm(ends, axis=2).mean(axis=1, keepdims=True)
    return Mesh(vertices + center, cells, labels, edges, middles + center)


def _prism_layer(sphere: Surface) -> Ints:
    """Return the tetrahedra between a sphere and a larger copy, numbered after it."""
    # Sorted corners make neighbouring prisms agree on the diagonal between them.
    base = np.sort(sphere.triangles, axis=1)
    cells = np.hstack([base, base + len(sphere.vertices)])[:, _PRISM]
    mirrored = np.linalg.det(sphere.vertices[base]) < 0
    cells[mirrored] = cells[mirrored][..., [1, 0, 2, 3]]
    return cells.reshape(-1, 4)
