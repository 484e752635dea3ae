"""Making tetrahedra conform to the zero of a function, and opening the mesh there.

Vertices between tissues stay where they are.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._runtime.arrays import Floats, Ints, Mask
from ...geometry.bisect import split_edges
from ...geometry.level_sets import snap_vertices
from ...geometry.mesh import Mesh
from ...geometry.refine import cell_edges, follow
from ...geometry.topology import find_edges
from ...geometry.triangles import connected, edge_lengths

Level: TypeAlias = Callable[[Floats], Floats]  # at points, (n, 3); about a distance

_ON_SURFACE = 0.06  # a vertex within this fraction of an edge is on the surface


class Cut(NamedTuple):
    """A mesh in which no cell near a surface lies on both sides of it."""

    mesh: Mesh
    parents: Ints  # (n_cells,), the old cell that each is a piece of
    on_surface: Mask  # (n_vertices,)
    sides: Ints  # (n_cells,), the function's sign, or 0 far from the surface


def conform(mesh: Mesh, level: Level, near: Mask) -> Cut:
    """Cut cells along a level set's zero, if they have a vertex in the mask."""
    among = np.asarray(near[mesh.cells].any(axis=1))
    edges, values = cell_edges(mesh.cells[among]), np.zeros(len(mesh.vertices))
    known = np.zeros(len(values), bool)
    known[edges] = True
    values[known] = level(mesh.vertices[known])
    edges = edges[values[edges].prod(axis=1) < 0]
    fractions = _crossings(mesh.vertices[edges], values[edges], level)

    ends, gaps = edges.T.ravel(), np.concatenate([fractions, 1 - fractions])
    start, end = mesh.vertices[edges.T]
    crossings = start + fractions[:, None] * (end - start)
    placed, moved = snap_vertices(
        mesh.vertices, mesh.cells, edges, fractions, _pinned(mesh)
    )
    bends = mesh.curved_points + (placed - mesh.vertices)[mesh.curved_edges].mean(
        axis=1
    )
    mesh = replace(mesh, vertices=placed, curved_points=bends)
    values[moved] = 0
    values[ends[gaps < _ON_SURFACE]] = 0

    crossed = values[edges].prod(axis=1) < 0
    order = np.argsort(-edge_lengths(mesh.vertices, edges[crossed]), kind="stable")
    edges, points = edges[crossed][order], crossings[crossed][order]
    touched = np.asarray(np.isin(mesh.cells, edges).sum(axis=1) > 1)
    pieces, origins = split_edges(mesh.cells[touched], edges, len(values))
    parents = np.append(np.flatnonzero(~touched), np.flatnonzero(touched)[origins])
    cells = np.vstack([mesh.cells[~touched], pieces])
    fine = Mesh(np.vstack([mesh.vertices, points]), cells, mesh.labels[parents])
    fine = follow(mesh, fine, parents) if len(mesh.curved_edges) else fine

    values = np.pad(values, (0, len(edges)))
    on_surface = np.pad(known, (0, len(edges)), constant_values=True) & (values == 0)
    sums, among = values[cells].sum(axis=1), among[parents]
    if (flat := among & (sums == 0)).any():
        sums[flat] = level(fine.centers[flat])
    return Cut(fine, parents, on_surface, np.where(sums > 0, 1, -1) * among)


def _crossings(ends: Floats, values: Floats, level: Level) -> Floats:
    """Return where on each edge, (n, 2, 3), the function is zero, by regula falsi."""
    bounds, rows = np.tile([0.0, 1.0], (len(ends), 1)), np.arange(len(ends))
    for remaining in range(4)[::-1]:
        part = values[:, 0] / (values[:, 0] - values[:, 1])
        fractions = bounds[:, 0] + part * (bounds[:, 1] - bounds[:, 0])
        if remaining and len(ends):
            found = level(ends[:, 0] + fractions[:, None] * (ends[:, 1] - ends[:, 0]))
            side = (found * values[:, 0] <= 0).astype(int)
            bounds[rows, side], values[rows, side] = fractions, found
    return fractions


def _pinned(mesh: Mesh) -> Mask:
    """Tell which vertices lie between tissues, or on the mesh's boundary."""
    pinned = np.zeros(len(mesh.vertices), bool)
    faces = np.nonzero(mesh.labels[:, None] > mesh.across(mesh.labels, -1))
    pinned[mesh.face_vertices(*faces)] = True
    return pinned


def hollow(cut: Cut) -> tuple[Mesh, Ints]:
    """Remove the cells where the function is negative. Return the others' parents."""
    kept = cut.sides >= 0
    mesh, n = cut.mesh, len(cut.mesh.vertices)
    return _rebuilt(mesh, mesh.cells[kept], mesh.labels[kept], n), cut.parents[kept]


def slit(cut: Cut, doubled: Mask) -> tuple[Mesh, Ints]:
    """Give the positive side its own copy of these vertices of the surface.

    Where that cuts a piece off the mesh, no current can reach it, and it is left out.
    """
    mesh, n = cut.mesh, len(cut.mesh.vertices)
    cells = mesh.cells + n * (doubled[mesh.cells] & (cut.sides > 0)[:, None])
    pieces = connected(cells[:, [0, 1, 1, 2, 2, 3]].reshape(-1, 2), 2 * n)[cells[:, 0]]
    kept = pieces == np.bincount(pieces).argmax()
    return _rebuilt(mesh, cells[kept], mesh.labels[kept], n), cut.parents[kept]


def _rebuilt(mesh: Mesh, cells: Ints, labels: Ints, n: int) -> Mesh:
    """Return the mesh of these cells, in which vertex ``n + i`` is a copy of i."""
    used, numbers = np.unique(cells, return_inverse=True)
    cells, origins = numbers.reshape(cells.shape), used % n
    if not len(mesh.curved_edges):
        return Mesh(mesh.vertices[origins], cells, labels)
    edges = cell_edges(cells)
    found = find_edges(origins[edges], mesh.curved_edges)
    bends = mesh.curved_points[found[found >= 0]]
    return Mesh(mesh.vertices[origins], cells, labels, edges[found >= 0], bends)
