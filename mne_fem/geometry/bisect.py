"""Refining triangles and tetrahedra so that they stay conforming."""

from itertools import combinations

import numpy as np

from .._runtime.arrays import Ints, unit_vectors
from .surface import Surface
from .topology import find_edges
from .triangles import area_vectors, edge_lengths, edges_of, twin_sides


def split_edges(cells: Ints, edges: Ints, n_vertices: int) -> tuple[Ints, Ints]:
    """Split edge i at a new vertex ``n_vertices + i``. Return cells and their parents.

    Every cell splits its edges in the order given, so neighbours divide a shared
    face alike. Listing the longest first gives the best shapes.
    """
    parents = np.arange(len(cells))
    if not len(edges):
        return cells, parents
    local = np.array(list(combinations(range(cells.shape[1]), 2)))
    done = []
    while len(cells):
        found = find_edges(cells[:, local], edges)
        ranks = np.where(found < 0, len(edges), found)
        first = ranks.min(axis=1)
        split = first < len(edges)
        done.append((cells[~split], parents[~split]))
        ends = local[ranks[split].argmin(axis=1)].T.ravel()
        cells, parents = np.tile(cells[split], (2, 1)), np.tile(parents[split], 2)
        cells[np.arange(len(cells)), ends] = n_vertices + np.tile(first[split], 2)
    return np.vstack([c for c, _ in done]), np.concatenate([p for _, p in done])


def quarter(surface: Surface) -> Surface:
    """Split every triangle into four like it. The shape does not change."""
    edges, sides = edges_of(surface)
    (a, b, c), (ab, bc, ca) = surface.triangles.T, sides.T + len(surface.vertices)
    triangles = np.array([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]])
    vertices = np.vstack([surface.vertices, surface.vertices[edges].mean(axis=1)])
    return Surface(vertices, triangles.transpose(2, 0, 1).reshape(-1, 3), surface.name)


def shorten_edges(surface: Surface, longest: float) -> Surface:
    """Halve edges until none is longer than this. The shape does not change."""
    while True:
        edges = edges_of(surface)[0]
        lengths = edge_lengths(surface.vertices, edges)
        if lengths.max() <= longest:
            return surface
        count = (lengths > max(longest, lengths.max() / 1.5)).sum()
        surface = _halve(surface, edges[np.argsort(-lengths, kind="stable")[:count]])


def split_kinks(surface: Surface, count: int) -> Surface:
    """Halve the edges at which the surface bends most. The shape does not change.

    The field is singular along a kink, so that is where finer cells pay.
    """
    edges, sides = edges_of(surface)
    normals = unit_vectors(area_vectors(surface))
    lengths = edge_lengths(surface.vertices, edges)
    first, second = twin_sides(sides)
    bends = np.zeros(len(edges))
    turns = np.linalg.norm(normals[first // 3] - normals[second // 3], axis=1)
    bends[sides.ravel()[first]] = turns
    around = ((bends * lengths) ** 2)[sides].sum(axis=1)
    scores = np.bincount(sides.ravel(), around.repeat(3)) * lengths**2
    chosen = np.argsort(-scores, kind="stable")[:count]
    return _halve(surface, edges[chosen[np.argsort(-lengths[chosen], kind="stable")]])


def _halve(surface: Surface, edges: Ints) -> Surface:
    vertices = surface.vertices
    return Surface(
        np.vstack([vertices, vertices[edges].mean(axis=1)]),
        split_edges(surface.triangles, edges, len(vertices))[0],
        surface.name,
    )
