"""Cutting tetrahedra along a level set, as in isosurface stuffing.

The edges that cross the surface are split there. A vertex that is near a crossing moves
onto it instead, which leaves no sliver.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask
from .._runtime.memory import check_memory
from .bisect import split_edges
from .cells import corner_jacobians
from .mesh import Mesh
from .refine import cell_edges, follow, with_longest
from .shapes import TETRAHEDRON
from .topology import count_marked
from .triangles import edge_lengths

Indicator: TypeAlias = Callable[[Floats], Mask]  # which points, (n, 3), are inside

_SNAP = 0.3  # of an edge: a vertex that is closer to a crossing moves there
_MIN_VOLUME = 0.25  # the least fraction of its volume that a move leaves a cell
_EDGES = TETRAHEDRON.edges
_MARGIN = 0.1  # a cut closer than this to an end of its edge would leave slivers
_BYTES_PER_CELL = 2500  # of a forward solution with quadratic elements


def find_crossings(inside: Indicator, start: Floats, end: Floats, steps: int) -> Floats:
    """Bisect segments from inside to outside, for how far along the surface lies."""
    fractions = np.full(len(start), 0.5)
    for step in range(2, steps + 2):
        within = inside(start + fractions[:, None] * (end - start))
        fractions += np.where(within, 1, -1) / 2**step
    return fractions


def snap_vertices(
    vertices: Floats, cells: Ints, edges: Ints, fractions: Floats, fixed: Mask
) -> tuple[Floats, Mask]:
    """Move vertices to their nearest crossing, and tell which have moved."""
    ends = np.where(fractions < 0.5, edges[:, 0], edges[:, 1])
    gaps = np.minimum(fractions, 1 - fractions)
    picks = np.flatnonzero((gaps < _SNAP) & ~fixed[ends])
    distances = gaps[picks] * edge_lengths(vertices, edges[picks])
    picks = picks[np.argsort(distances, kind="stable")]
    picks = picks[np.unique(ends[picks], return_index=True)[1]]
    start, end = vertices[edges[picks].T]
    placed = vertices.copy()
    placed[ends[picks]] = start + fractions[picks, None] * (end - start)
    return move_soundly(vertices, placed, cells)


def move_soundly(vertices: Floats, placed: Floats, cells: Ints) -> tuple[Floats, Mask]:
    """Take back the moves that flatten a cell, and tell which vertices have moved."""
    distances = np.linalg.norm(placed - vertices, axis=1)
    changed = distances > 0
    while changed.any():
        near = cells[count_marked(changed, cells) > 0]
        ratios = corner_jacobians(placed, near) / corner_jacobians(vertices, near)
        near = near[ratios[:, 0] < _MIN_VOLUME]
        farthest = near[np.arange(len(near)), distances[near].argmax(axis=1)]
        placed[farthest], distances[farthest] = vertices[farthest], 0
        changed[:] = False
        changed[farthest] = True
    return placed, distances > 0


def cut_along(
    mesh: Mesh, contains: Indicator, among: Mask, longest: float
) -> tuple[Mesh, Ints]:
    """Cut a mask of cells along a region's boundary, with edges up to ``longest``, m.

    Return the new mesh, which has the same shape, and the old cell of each new one.
    """
    parents, near = np.arange(len(mesh.cells)), among
    while True:
        near = _straddling(mesh, contains, near, longest)
        edges = cell_edges(mesh.cells[near])
        lengths = edge_lengths(mesh.vertices, edges)
        if finished := not (lengths > longest).any():
            edges, fractions = _crossings(mesh.vertices, edges, contains)
        else:
            edges = edges[lengths > max(longest, lengths.max() / 1.5)]
            edges = with_longest(mesh.vertices, mesh.cells, edges)[0]
            fractions = np.full(len(edges), 0.5)
            job = "A forward solution with this region"
            # The cells on a surface grow with the square of their edges' division.
            n_cells = len(mesh.cells) + np.sum((lengths / longest) ** 2) / 4
            remedy = "Use a coarser resolution"
            check_memory(n_cells, _BYTES_PER_CELL, job=job, remedy=remedy)
        mesh, split_from = _split(mesh, edges, fractions)
        parents, near = parents[split_from], near[split_from]
        if finished:
            return mesh, parents


def _straddling(mesh: Mesh, contains: Indicator, among: Mask, spacing: float) -> Mask:
    """Find the cells that are partly inside, by sampling them on a lattice."""
    cells = np.flatnonzero(among)
    corners = mesh.vertices[mesh.cells[cells]]
    sizes = edge_lengths(mesh.vertices, mesh.cells[cells][:, _EDGES])
    steps = np.clip(np.ceil(sizes.max(axis=1, initial=0) / spacing), 2, 12).astype(int)
    found = np.zeros_like(among)
    for n in np.unique(steps):
        lattice = np.indices((n + 1,) * 4).reshape(4, -1).T
        lattice = lattice[lattice.sum(axis=1) == n] / n
        rows = np.flatnonzero(steps == n)
        for part in np.array_split(rows, 1 + len(rows) * len(lattice) // 2**18):
            inside = contains((lattice @ corners[part]).reshape(-1, 3))
            inside = inside.reshape(len(part), -1)
            found[cells[part]] = inside.any(axis=1) & ~inside.all(axis=1)
    return found


def _crossings(
    vertices: Floats, edges: Ints, contains: Indicator
) -> tuple[Ints, Floats]:
    """Return the edges to cut, and how far along each the boundary lies."""
    inside = contains(vertices[edges.ravel()]).reshape(-1, 2)
    crossed = inside[:, 0] != inside[:, 1]
    edges = np.where(inside[crossed, :1], edges[crossed], edges[crossed, ::-1])
    fractions = find_crossings(
        contains, vertices[edges[:, 0]], vertices[edges[:, 1]], 8
    )
    cut = np.abs(fractions - 0.5) < 0.5 - _MARGIN
    return edges[cut], fractions[cut]


def _split(mesh: Mesh, edges: Ints, fractions: Floats) -> tuple[Mesh, Ints]:
    """Split edges at these fractions of their length; curved cells keep their shape."""
    cells, parents = split_edges(mesh.cells, edges, len(mesh.vertices))
    start, end = mesh.vertices[edges.T]
    vertices = np.vstack([mesh.vertices, start + fractions[:, None] * (end - start)])
    fine = Mesh(vertices, cells, mesh.labels[parents])
    return follow(mesh, fine, parents) if len(mesh.curved_edges) else fine, parents
