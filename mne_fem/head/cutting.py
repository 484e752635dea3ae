"""Refining tetrahedra at the boundary of a region, and cutting them along it."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._arrays import Array
from .._memory import check_memory
from ..mesh.bisect import split_edges
from ..mesh.mesh import Mesh
from ..mesh.shapes import TETRAHEDRON
from ..mesh.topology import edge_keys, unique_edges

Indicator: TypeAlias = Callable[[Array], Array]  # which points, (n, 3), are inside

_EDGES = TETRAHEDRON.edges
_SNAP = 0.1  # a cut closer than this to an end of its edge would leave slivers
_BYTES_PER_CELL = 2500  # of a forward solution with quadratic elements


def cut_along(
    mesh: Mesh, contains: Indicator, among: Array, longest: float, values: Array
) -> tuple[Mesh, Array, Array]:
    """Cut a mask of cells along a region's boundary, with edges up to ``longest``, m.

    Return the new mesh, which has the same shape, the old cell of each new one, and
    ``values``, (n_vertices, k), interpolated at its vertices.
    """
    parents, near = np.arange(len(mesh.cells)), among
    while True:
        near = _straddling(mesh, contains, near, longest)
        edges = _edges_of(mesh, near)
        lengths = np.linalg.norm(np.subtract(*mesh.vertices[edges.T]), axis=1)
        if finished := not (lengths > longest).any():
            edges, shares = _crossings(mesh.vertices, edges, contains)
        else:
            edges = _closure(mesh, edges[lengths > max(longest, lengths.max() / 1.5)])
            shares = np.full(len(edges), 0.5)
            job = "A forward solution with this region"
            n_cells = len(mesh.cells) + 6 * len(edges)
            remedy = "Use a coarser resolution"
            check_memory(n_cells, _BYTES_PER_CELL, job=job, remedy=remedy)
        mesh, split_from = _split(mesh, edges, shares)
        parents, near = parents[split_from], near[split_from]
        start, end = values[edges.T]
        values = np.vstack([values, start + shares[:, None] * (end - start)])
        if finished:
            return mesh, parents, values


def _edges_of(mesh: Mesh, mask: Array) -> Array:
    keys = np.unique(edge_keys(mesh.cells[mask][:, _EDGES], len(mesh.vertices)))
    return np.column_stack(np.divmod(keys, len(mesh.vertices)))


def _straddling(mesh: Mesh, contains: Indicator, among: Array, spacing: float) -> Array:
    """Find the cells that are partly inside, by sampling them on a lattice."""
    cells = np.flatnonzero(among)
    corners = mesh.vertices[mesh.cells[cells]]
    sizes = np.linalg.norm(corners[:, _EDGES[:, 0]] - corners[:, _EDGES[:, 1]], axis=2)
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


def _closure(mesh: Mesh, edges: Array) -> Array:
    """Add the longest edge of each cell that is split, and sort the longest first."""
    n_vertices = len(mesh.vertices)
    every, numbers = unique_edges(mesh.cells, _EDGES, n_vertices)
    lengths = np.linalg.norm(np.subtract(*mesh.vertices[every.T]), axis=1)
    longest = numbers[np.arange(len(numbers)), lengths[numbers].argmax(axis=1)]
    marked = np.isin(edge_keys(every, n_vertices), edge_keys(edges, n_vertices))
    while not marked[needed := longest[marked[numbers].any(axis=1)]].all():
        marked[needed] = True
    return every[marked][np.argsort(-lengths[marked], kind="stable")]


def _crossings(
    vertices: Array, edges: Array, contains: Indicator
) -> tuple[Array, Array]:
    """Return the edges to cut, and how far along each the boundary lies."""
    inside = contains(vertices[edges.ravel()]).reshape(-1, 2)
    crossed = inside[:, 0] != inside[:, 1]
    edges, first_inside = edges[crossed], inside[crossed, 0]
    start, end = vertices[edges.T]
    shares = np.full(len(edges), 0.5)
    for level in range(2, 10):
        same = contains(start + shares[:, None] * (end - start)) == first_inside
        shares += np.where(same, 1, -1) / 2**level
    cut = np.abs(shares - 0.5) < 0.5 - _SNAP
    return edges[cut], shares[cut]


def _bulges(mesh: Mesh) -> Array:
    """Return how far the middle of each cell's edges is from straight, (n, 6, 3)."""
    n_vertices = len(mesh.vertices)
    keys = np.append(edge_keys(mesh.curved_edges, n_vertices), n_vertices**2)
    bulges = mesh.curved_points - mesh.vertices[mesh.curved_edges].mean(axis=1)
    own, order = edge_keys(mesh.cells[:, _EDGES], n_vertices), np.argsort(keys)
    found = order[np.searchsorted(keys[order], own)]
    return np.vstack([bulges, np.zeros(3)])[np.where(keys[found] == own, found, -1)]


def _split(mesh: Mesh, edges: Array, shares: Array) -> tuple[Mesh, Array]:
    """Split edges at these shares of their length; curved cells keep their shape."""
    n_old = len(mesh.vertices)
    cells, parents = split_edges(mesh.cells, edges, n_old)
    ends = np.vstack([np.arange(n_old).repeat(2).reshape(-1, 2), edges])
    weights = np.append(np.zeros(n_old), shares)
    weights = np.column_stack([1 - weights, weights])
    vertices = np.einsum("ni,nik->nk", weights, mesh.vertices[ends])

    bulges = _bulges(mesh)
    bent = np.flatnonzero(np.count_nonzero(bulges, axis=(1, 2))[parents])
    corners, bulges = cells[bent], bulges[parents[bent]]
    # The barycentric coordinates of each corner in its parent.
    matches = ends[corners][..., None] == mesh.cells[parents[bent], None, None]
    places = np.einsum("nci,ncij->ncj", weights[corners], matches)

    def offsets(places: Array) -> Array:
        return 4 * places[..., _EDGES].prod(axis=3) @ bulges

    middles = vertices[corners[:, _EDGES]].mean(axis=2)
    middles += offsets(places[:, _EDGES].mean(axis=2))
    vertices[corners] += offsets(places)
    pairs, middles = corners[:, _EDGES].reshape(-1, 2), middles.reshape(-1, 3)
    first = np.unique(edge_keys(pairs, len(vertices)), return_index=True)[1]
    gaps = middles[first] - vertices[pairs[first]].mean(axis=1)
    curved = first[np.abs(gaps).max(axis=1, initial=0) > 1e-12]
    pairs = np.sort(pairs[curved], axis=1)
    return Mesh(vertices, cells, mesh.labels[parents], pairs, middles[curved]), parents
