"""The same head with a chosen number of its edges halved."""

from dataclasses import replace

import numpy as np

from .._runtime.arguments import check_number
from .._runtime.arrays import Floats, unit_vectors
from .._runtime.memory import check_memory
from ..geometry.bisect import split_edges
from ..geometry.mesh import Mesh
from ..geometry.refine import cell_edges, follow
from ..geometry.topology import edge_keys, find_edges
from ..geometry.triangles import edge_lengths
from .head import Head
from .refinement import on_finer_mesh

_MIN_VOLUME = 0.1  # of a cell's volume before its new vertices follow a curved parent
_BYTES_PER_VERTEX = 2500  # while halving


def bisect_edges(head: Head, count: int, indicator: Floats | None = None) -> Head:
    """Halve a number of edges of tetrahedra, each of which adds a vertex.

    Those go first that are long for their place, and whose vertices are urgent.
    """
    mesh = head.mesh
    edges, n = cell_edges(mesh.cells), len(mesh.vertices)
    lengths = edge_lengths(mesh.vertices, edges)
    ends = edges.ravel()
    usual = np.bincount(ends, lengths.repeat(2), n) / np.bincount(ends, minlength=n)
    scores = (lengths / usual[edges].mean(axis=1)) ** 2
    if indicator is not None:
        scores *= indicator[edges].sum(axis=1)
    chosen = np.zeros(len(edges), bool)
    chosen[np.argsort(-scores, kind="stable")[:count]] = True
    longest = np.argsort(-lengths, kind="stable")
    while True:
        halved = edges[longest[chosen[longest]]]
        cells, parents = split_edges(mesh.cells, halved, n)
        vertices = np.vstack([mesh.vertices, mesh.vertices[halved].mean(axis=1)])
        straight = Mesh(vertices, cells, mesh.labels[parents])
        if not len(mesh.curved_edges):
            return on_finer_mesh(head, straight, parents)
        # In a thin, bent cell a new vertex can pass the chord of an edge left whole.
        fine, least = follow(mesh, straight, parents), _MIN_VOLUME * _volumes(straight)
        squashed = mesh.cells[parents[_volumes(fine) < least]]
        whole = find_edges(squashed[:, mesh.shape.edges], edges)
        if chosen[whole].all():
            return on_finer_mesh(head, _eased(fine, straight, least), parents)
        chosen[whole] = True


def _volumes(mesh: Mesh) -> Floats:
    a, b, c = (
        mesh.vertices[c] - mesh.vertices[mesh.cells[:, 0]] for c in mesh.cells.T[1:]
    )
    return np.einsum("nk,nk->n", np.cross(a, b), c) / 6


def _eased(fine: Mesh, straight: Mesh, least: Floats) -> Mesh:
    """Move vertices back towards their straight places, until no cell is squashed."""
    while (squashed := (_volumes(fine) < least) & (least > 0)).any():
        vertices, moved = fine.vertices.copy(), np.unique(fine.cells[squashed])
        vertices[moved] += (straight.vertices[moved] - vertices[moved]) / 3
        fine = replace(fine, vertices=vertices)
    return fine


def subdivide_hexahedra(head: Head) -> Head:
    """Divide each hexahedron into eight."""
    mesh = head.mesh
    corners = mesh.shape.corners.astype(int)
    steps = np.indices((3, 3, 3)).reshape(3, -1).T
    keys, points = [], []
    for step in steps:
        # A new vertex is the middle of some corners, and is named by one diagonal.
        own = np.flatnonzero((np.abs(2 * corners - step) < 2).all(axis=1))
        opposite = (
            (corners[own, None] + corners[own] == step).all(axis=2).argmax(axis=1)
        )
        around, rows = mesh.cells[:, own], np.arange(len(mesh.cells))
        first = around.argmin(axis=1)
        ends = np.column_stack([around[rows, first], around[rows, opposite[first]]])
        keys.append(edge_keys(ends, len(mesh.vertices)))
        points.append(own)
    found, numbers = np.unique(np.ravel(keys), return_inverse=True)
    numbers, vertices = numbers.reshape(len(steps), -1), np.empty((len(found), 3))
    for own, new in zip(points, numbers, strict=True):
        vertices[new] = mesh.vertices[mesh.cells[:, own]].mean(axis=1)
    cells = numbers.T[:, (corners[:, None] + corners) @ [9, 3, 1]].reshape(-1, 8)
    parents = np.arange(len(mesh.cells)).repeat(8)
    fine = Mesh(vertices, cells, mesh.labels[parents])
    normals = None
    if head.normals is not None:
        normals = np.empty_like(vertices)
        for own, new in zip(points, numbers, strict=True):
            normals[new] = unit_vectors(head.normals[mesh.cells[:, own]].sum(axis=1))
    plain = on_finer_mesh(replace(head, normals=None), fine, parents)
    return replace(plain, normals=normals)


def refined(head: Head, factor: float) -> Head:
    """Do the work of `HeadModel.refined`."""
    check_number(factor, "factor", 1)
    simplex, rounds = head.mesh.shape.simplex, round(np.log(factor) / np.log(8))
    if not simplex and factor != 8**rounds:
        raise ValueError(
            f"Hexahedra can only be halved, so factor must be 8 or 64, got {factor!r}. "
            "Better, make the model again from its segmentation with a smaller "
            "resolution."
        )
    wanted = round(factor * len(head.mesh.vertices))
    job = f"A mesh of {wanted:,} vertices"
    check_memory(wanted, _BYTES_PER_VERTEX, job=job, remedy="Use a smaller factor")
    for _ in range(0 if simplex else rounds):
        head = subdivide_hexahedra(head)
    while simplex and (missing := wanted - len(head.mesh.vertices)) > 0:
        head = bisect_edges(head, missing)
    return head
