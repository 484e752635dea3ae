"""Measuring and combining triangulated surfaces."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints, frozen, unit_vectors
from .surface import Surface
from .topology import unique_edges

SIDES = frozen([[0, 1], [1, 2], [2, 0]], np.int32)


def area_vectors(surface: Surface) -> Floats:
    """Return each triangle's normal times its area, (n_triangles, 3)."""
    a, b, c = surface.vertices.take(surface.triangles.T, axis=0)
    return np.cross(b - a, c - a) / 2


def area(surface: Surface) -> float:
    """Return the total area."""
    return float(np.linalg.norm(area_vectors(surface), axis=1).sum())


def cone_volumes(surface: Surface) -> Floats:
    """Return the signed volume between each triangle and the vertices' mean."""
    tips = surface.vertices[surface.triangles[:, 0]] - surface.vertices.mean(axis=0)
    return np.einsum("nk,nk->n", area_vectors(surface), tips) / 3


def enclosed_volume(surface: Surface) -> float:
    """Return the volume inside a closed surface, negative if it is wound inwards."""
    return float(cone_volumes(surface).sum())


def vertex_normals(surface: Surface) -> Floats:
    """Return the area-weighted unit normal at each vertex, (n_vertices, 3)."""
    normals = np.zeros(surface.vertices.shape)
    np.add.at(normals, surface.triangles, area_vectors(surface)[:, None])
    return unit_vectors(normals)


def edges_of(surface: Surface) -> tuple[Ints, Ints]:
    """Return the edges, (n_edges, 2), and the edge of each triangle's `SIDES`."""
    return unique_edges(surface.triangles, SIDES, len(surface.vertices))


def twin_sides(sides: Ints) -> tuple[Ints, Ints]:
    """Return the pairs of sides, numbered ``3 * triangle + i``, that are one edge."""
    order = np.argsort(sides.ravel(), kind="stable")
    same = np.flatnonzero(np.diff(sides.ravel()[order]) == 0)
    return order[same], order[same + 1]


def edge_lengths(vertices: Floats, edges: Ints) -> Floats:
    """Return the lengths of edges, (..., 2)."""
    spans = vertices.take(edges[..., 0], axis=0) - vertices.take(edges[..., 1], axis=0)
    return np.sqrt(np.einsum("...k,...k->...", spans, spans))


def graph(pairs: Ints, n_nodes: int) -> sparse.csr_array:
    """Return the symmetric adjacency matrix of pairs of nodes, (n_pairs, 2)."""
    ends = pairs.ravel(), pairs[:, ::-1].ravel()
    return sparse.csr_array((np.ones(pairs.size), ends), shape=(n_nodes, n_nodes))


def connected(pairs: Ints, n_nodes: int) -> Ints:
    """Number the connected pieces of a graph, and return each node's."""
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (n_nodes, n_nodes))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def compact(vertices: Floats, triangles: Ints, name: str) -> Surface:
    """Return the surface of these triangles, without the vertices that none uses."""
    used = np.bincount(triangles.ravel(), minlength=len(vertices)) > 0
    return Surface(vertices[used], (np.cumsum(used) - 1)[triangles], name)


def pieces(surface: Surface) -> list[Surface]:
    """Split a surface into its connected parts."""
    vertices, triangles = surface.vertices, surface.triangles
    numbers = connected(triangles[:, SIDES].reshape(-1, 2), len(vertices))
    numbers = numbers[triangles[:, 0]]
    return [
        compact(vertices, triangles[numbers == number], surface.name)
        for number in np.unique(numbers)
    ]


def join(surfaces: Sequence[Surface]) -> Surface:
    """Return several surfaces as one, with vertices and triangles in their order."""
    starts = np.cumsum([0] + [len(surface.vertices) for surface in surfaces])
    return Surface(
        np.vstack([surface.vertices for surface in surfaces]),
        np.vstack([s.triangles + starts[i] for i, s in enumerate(surfaces)]),
        surfaces[0].name,
    )


def find_parents(surfaces: Sequence[Surface]) -> list[int]:
    """Return the surface directly around each, or -1. They are connected and apart."""
    points = np.array([surface.vertices[0] for surface in surfaces])
    inside = np.array([surface.contains(points) for surface in surfaces])
    np.fill_diagonal(inside, False)
    depths = inside.sum(axis=0)
    parents = np.where(inside, depths[:, None], -1).argmax(axis=0)
    return np.where(depths == 0, -1, parents).tolist()
