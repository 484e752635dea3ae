"""Refining a tetrahedral mesh where a size function asks for it.

Edges are halved longest first, and a cell that loses any edge also loses its longest
(Rivara's rule), so shapes do not degenerate. The geometry does not change.
"""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .bisect import split_edges
from .mesh import Mesh
from .topology import edge_keys, unique_edges
from .triangles import edge_lengths


def refine(mesh: Mesh, size: Callable[[Array], Array]) -> tuple[Mesh, Array]:
    """Halve edges until none is longer than ``size`` at its middle, m.

    Returns the mesh, whose first vertices are the old ones, and each cell's parent.
    """
    local, vertices = mesh.shape.edges, mesh.vertices
    cells, parents = mesh.cells, np.arange(len(mesh.cells))
    while True:
        edges, numbers = unique_edges(cells, local, len(vertices))
        lengths = edge_lengths(vertices, edges)
        middles = (vertices[edges[:, 0]] + vertices[edges[:, 1]]) / 2
        marked = lengths > size(middles)
        if not marked.any():
            break
        longest = numbers[np.arange(len(cells)), lengths[numbers].argmax(axis=1)]
        while not marked[needed := longest[(split := marked[numbers].any(1))]].all():
            marked[needed] = True
        chosen = np.flatnonzero(marked)
        chosen = chosen[np.argsort(-lengths[chosen], kind="stable")]
        pieces, origins = split_edges(cells[split], edges[chosen], len(vertices))
        cells = np.vstack([cells[~split], pieces])
        parents = np.concatenate([parents[~split], parents[split][origins]])
        vertices = np.vstack([vertices, middles[chosen]])
    straight = Mesh(vertices, cells, mesh.labels[parents])
    curved = _follow(mesh, straight, parents) if len(mesh.curved_edges) else straight
    return curved, parents


def barycentric(mesh: Mesh, cells: Array, points: Array) -> Array:
    """Return the weights, (n, k, 4), of k points in each of n straight tetrahedra."""
    corners = mesh.vertices[mesh.cells[cells]]
    weights = (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    return np.concatenate([1 - weights.sum(axis=2, keepdims=True), weights], axis=2)


def _follow(coarse: Mesh, fine: Mesh, parents: Array) -> Mesh:
    """Bend straight cells by the quadratic maps of their curved parents."""
    local, n = coarse.shape.edges, len(fine.vertices)
    keys = edge_keys(coarse.curved_edges, n)
    order = np.argsort(keys)
    own = edge_keys(coarse.cells[:, local], n)
    found = order[np.searchsorted(keys[order], own).clip(max=len(keys) - 1)]
    is_curved = keys[found] == own
    bulges = coarse.curved_points - coarse.vertices[coarse.curved_edges].mean(axis=1)

    cells = fine.cells[bent := is_curved.any(axis=1)[parents]]
    parents = parents[bent]
    weights = barycentric(coarse, parents, fine.vertices[cells])
    weights = np.concatenate([weights, weights[:, local].mean(axis=2)], axis=1)
    shifts = (4 * weights[..., local].prod(axis=3)) @ (
        bulges[found[parents]] * is_curved[parents, :, None]
    )
    vertices = fine.vertices.copy()
    vertices[cells] += shifts[:, :4]
    edges, numbers = unique_edges(cells, local, n)
    points = fine.vertices[edges].mean(axis=1)
    points[numbers] += shifts[:, 4:]
    keep = np.abs(points - vertices[edges].mean(axis=1)).max(axis=1) > 1e-12
    return Mesh(vertices, fine.cells, fine.labels, edges[keep], points[keep])
