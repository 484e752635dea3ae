"""Refining a tetrahedral mesh where a size function asks for it.

Edges are halved longest first, and a cell that loses any edge also loses its longest
(Rivara's rule), so shapes do not degenerate. The geometry does not change.
"""

from collections.abc import Callable

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask
from .bisect import split_edges
from .mesh import Mesh
from .shapes import TETRAHEDRON
from .topology import count_marked, edge_keys, find_edges, unique_edges
from .triangles import edge_lengths

_EDGES = TETRAHEDRON.edges
_BASE = 2**31  # above any vertex number, so that an edge's key never changes


def refine(mesh: Mesh, size: Callable[[Floats], Floats]) -> tuple[Mesh, Ints]:
    """Halve edges until none is longer than ``size`` at its middle, m.

    Returns the mesh, whose first vertices are the old ones, and each cell's parent.
    """
    vertices, cells, parents = mesh.vertices, mesh.cells, np.arange(len(mesh.cells))
    unchecked = cells
    while True:
        edges = cell_edges(unchecked)
        middles = (vertices[edges[:, 0]] + vertices[edges[:, 1]]) / 2
        edges = edges[edge_lengths(vertices, edges) > size(middles)]
        if not len(edges):
            break
        edges, split = with_longest(vertices, cells, edges)
        unchecked, origins = split_edges(cells[split], edges, len(vertices))
        cells = np.vstack([cells[~split], unchecked])
        parents = np.concatenate([parents[~split], parents[split][origins]])
        vertices = np.vstack([vertices, vertices[edges].mean(axis=1)])
    straight = Mesh(vertices, cells, mesh.labels[parents])
    curved = follow(mesh, straight, parents) if len(mesh.curved_edges) else straight
    return curved, parents


def cell_edges(cells: Ints) -> Ints:
    """Return the edges of tetrahedra, each once, (n, 2)."""
    return unique_edges(cells, _EDGES, cells.max(initial=0) + 1, numbered=False)[0]


def _distinct(keys: Ints) -> Ints:
    keys = np.sort(keys, axis=None)
    return keys[np.diff(keys, prepend=-1) > 0]


def _edges(keys: Ints) -> Ints:
    return np.column_stack(np.divmod(keys, _BASE)).astype(np.int32)


def with_longest(vertices: Floats, cells: Ints, edges: Ints) -> tuple[Ints, Mask]:
    """Add to edges the longest of each cell that has one, and sort the longest first.

    Also return the mask of those cells.
    """
    split = np.zeros(len(cells), bool)
    added = keys = _distinct(edge_keys(edges, _BASE))
    while len(added):
        ends = np.zeros(len(vertices), bool)
        ends[_edges(added)] = True
        near = np.flatnonzero((count_marked(ends, cells) > 1) & ~split)
        own = edge_keys(cells[near][:, _EDGES], _BASE)
        hit = added.take(np.searchsorted(added, own), mode="clip") == own
        near, own = near[hit.any(axis=1)], own[hit.any(axis=1)]
        split[near] = True
        # A lattice's cells have two longest edges. If one that is to be split did not
        # win the tie, each cell would pass the other on, through the whole lattice.
        lengths = edge_lengths(vertices, cells[near][:, _EDGES])
        longest = (lengths * (1 + 1e-6 * hit[hit.any(axis=1)])).argmax(axis=1)
        added = _distinct(own[np.arange(len(own)), longest])
        added = added[~np.isin(added, keys, assume_unique=True)]
        keys = np.concatenate([keys, added])
    edges = _edges(keys)
    return edges[np.argsort(-edge_lengths(vertices, edges), kind="stable")], split


def barycentric(mesh: Mesh, cells: Ints, points: Floats) -> Floats:
    """Return the weights, (n, k, 4), of k points in each of n straight tetrahedra."""
    corners = mesh.vertices[mesh.cells[cells]]
    spans = corners[:, 1:] - corners[:, :1]
    duals = np.cross(spans[:, [1, 2, 0]], spans[:, [2, 0, 1]])
    weights = (points - corners[:, :1]) @ duals.swapaxes(1, 2)
    weights /= np.einsum("nk,nk->n", spans[:, 0], duals[:, 0])[:, None, None]
    return np.concatenate([1 - weights.sum(axis=2, keepdims=True), weights], axis=2)


def follow(coarse: Mesh, fine: Mesh, parents: Ints) -> Mesh:
    """Bend straight cells by the quadratic maps of their curved parents."""
    local, n = coarse.shape.edges, len(fine.vertices)
    found = find_edges(coarse.cells[:, local], coarse.curved_edges)
    is_curved = found >= 0
    bulges = coarse.curved_points - coarse.vertices[coarse.curved_edges].mean(axis=1)

    cells = fine.cells[bent := is_curved[parents].any(axis=1)]
    parents = parents[bent]
    weights = barycentric(coarse, parents, fine.vertices[cells])
    a, b = local.T
    weights = np.concatenate([weights, (weights[:, a] + weights[:, b]) / 2], axis=1)
    bulges = np.vstack([4 * bulges, np.zeros(3)])  # the last is for straight edges
    shifts = (weights.take(a, axis=2) * weights.take(b, axis=2)) @ bulges[
        found[parents]
    ]
    vertices = fine.vertices.copy()
    vertices[cells] += shifts[:, :4]
    edges, numbers = unique_edges(cells, local, n)
    points = fine.vertices[edges.T].mean(axis=0)
    points[numbers] += shifts[:, 4:]
    keep = np.abs(points - vertices[edges.T].mean(axis=0)).max(axis=1) > 1e-12
    return Mesh(vertices, fine.cells, fine.labels, edges[keep], points[keep])
