"""Cutting a lattice of tetrahedra along nested level sets, and then along the air.

A vertex that is close to a level set moves onto it, and the edges that still cross it
are split there, much as in isosurface stuffing. The sets are taken from the inside out.
A vertex on one is inside the next wherever anything lies between them, so a layer is
never lost, however thin, and cannot leak.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..._runtime.arrays import Floats, Ints, Mask, unit_vectors
from ..._runtime.threads import in_chunks
from ...geometry.bisect import split_edges
from ...geometry.cells import submesh
from ...geometry.level_sets import find_crossings, move_soundly, snap_vertices
from ...geometry.mesh import Mesh
from ...geometry.refine import cell_edges
from ...geometry.search import morton_order
from ...geometry.shapes import TETRAHEDRON
from ...geometry.surface import Surface
from ...geometry.topology import count_marked
from ...geometry.triangles import area_vectors, edge_lengths
from .improvement import remove_slivers

# A smoothed volume fraction at points. The set is where it exceeds a half.
Level: TypeAlias = Callable[[Floats], Floats]

_THINNEST = 0.04  # of an edge: the closest that a cut comes to a vertex that stays
_NEAREST = 0.25  # voxels: the same, on a short edge
_BETWEEN = 0.02  # the least difference of two levels that counts as a layer
_BEHIND = -0.7  # a cosine that no two edges from a vertex to one flat wall fall below
# An edge is searched for sheets every so many voxels, at no more than so many points.
_SAMPLING, _SAMPLES = 0.6, 16
_CLEARLY = 0.08  # beyond a half: a sheet of one voxel gets there, and a chord does not
_ROUNDS = 3  # each finds one more sheet along an edge


def cleave(
    vertices: Floats, cells: Ints, walls: Sequence[Level], body: Level, voxel: float
) -> Mesh:
    """Cut the body out of a lattice, and label each cell with the first wall around it.

    The walls go on through the air, and the body cuts them off. ``voxel`` is the
    length, m, down to which the level set functions have detail.
    """
    cells = cells[count_marked(body(vertices) > 0.01, cells) > 0]
    labels = np.full(len(cells), len(walls))
    # Inside the set is 1, on its surface 0, and outside -1.
    sides = np.full(len(vertices), -1, np.int8)
    fixed = np.zeros(len(vertices), bool)
    for number, level in enumerate([*walls, body]):
        values, on = level(vertices), sides == 0
        if level is body:
            sides[:] = -1
        elif number:
            sides[on] = values[on] - walls[number - 1](vertices[on]) > _BETWEEN
        sides[(sides < 0) & (values > 0.5)] = 1

        # No vertex of the lattice need lie in a thin sheet, so some are put there.
        pinned, first = fixed.copy(), 0
        unsettled = (labels == len(walls)) | (level is body)
        for _ in range(_ROUNDS):
            edges = cell_edges(cells.compress(unsettled, axis=0))
            edges = edges[edges[:, 1] >= first]
            if level is not body and not first:  # the walls so far stay whole
                edges = edges[count_marked(fixed, edges) < 2]
            edges, along, found = _sheets(level, vertices, sides, edges, voxel)
            if not len(edges):
                break
            first = len(vertices)
            vertices, cells, parents = _split(vertices, cells, edges, along)
            labels = labels[parents]
            unsettled = count_marked(np.arange(len(vertices)) >= first, cells) > 0
            sides, pinned = np.append(sides, found), np.append(pinned, found != 0)

        edges = _crossed_edges(cells, sides)
        fractions = _crossings(level, *vertices[edges.T])
        pinned |= _pinching(vertices, edges, fractions)
        vertices, moved = snap_vertices(vertices, cells, edges, fractions, pinned)
        sides[moved] = 0
        margins = np.minimum(_NEAREST * voxel / edge_lengths(vertices, edges), 0.5)
        if level is body:  # no current crosses it, so a film on a wall may go
            close = np.column_stack([fractions, 1 - fractions]) < margins[:, None]
            sides[edges[close & sides[edges].all(axis=1, keepdims=True)]] = 0
        margins = margins.clip(_THINNEST)
        left = np.flatnonzero(sides[edges].all(axis=1))
        left = left[np.argsort(-edge_lengths(vertices, edges[left]), kind="stable")]
        along = fractions[left].clip(margins[left], 1 - margins[left])
        vertices, cells, parents = _split(vertices, cells, edges[left], along)
        labels, sides = labels[parents], np.pad(sides, (0, len(left)))
        fixed = np.pad(fixed, (0, len(sides) - len(fixed)))
        vertices = _centre(vertices, cells, sides, fixed, level)
        fixed |= sides == 0

        inside = count_marked(sides > 0, cells) > 0
        flat = count_marked(sides != 0, cells) == 0
        inside[flat] = level(vertices[cells[flat]].mean(axis=1)) > 0.5
        labels[inside & (labels > number)] = number
    air = len(walls) + 1
    labels[~inside] = air
    vertices, cells, labels = remove_slivers(vertices, cells, labels, air, voxel)
    order = morton_order(vertices[cells[:, 0]] + vertices[cells[:, 1]])
    return submesh(Mesh(vertices, cells[order], labels[order]), labels[order] < air)[0]


def _crossed_edges(cells: Ints, sides: Ints) -> Ints:
    """Return the edges that lead from inside a set to outside it, in that direction."""
    cut = count_marked(sides > 0, cells) * count_marked(sides < 0, cells) > 0
    edges = cell_edges(cells[cut])
    edges = edges[sides[edges].prod(axis=1) < 0]
    return np.where(sides[edges[:, :1]] > 0, edges, edges[:, ::-1])


def _split(
    vertices: Floats, cells: Ints, edges: Ints, along: Floats
) -> tuple[Floats, Ints, Ints]:
    """Split edges so far along. Return vertices, cells and each cell's parent."""
    ends = np.zeros(len(vertices), bool)
    ends[edges] = True
    near = count_marked(ends, cells) > 1
    pieces, parents = split_edges(cells[near], edges, len(vertices))
    start, end = vertices[edges.T]
    return (
        np.vstack([vertices, start + along[:, None] * (end - start)]),
        np.vstack([cells.compress(~near, axis=0), pieces]),
        np.concatenate([np.flatnonzero(~near), np.flatnonzero(near)[parents]]),
    )


def _sheets(
    level: Level, vertices: Floats, sides: Ints, edges: Ints, voxel: float
) -> tuple[Ints, Floats, Ints]:
    """Find the edges that cross a surface more than once, the longest first.

    Also return how far along each the middle of the first sheet lies, and its side.
    """
    lengths = edge_lengths(vertices, edges)
    counts = np.minimum(np.ceil(lengths / (_SAMPLING * voxel)), _SAMPLES).astype(int)
    along, found = np.zeros(len(edges)), np.zeros(len(edges), np.int8)

    def search(chunk: slice) -> None:
        for count in range(2, counts[chunk].max() + 1):
            rows = chunk.start + np.flatnonzero(counts[chunk] == count)
            start, end = vertices.take(edges[rows].T, axis=0)
            steps = np.arange(1, count) / count
            samples = (start + steps[:, None, None] * (end - start)).reshape(-1, 3)
            ends = np.where(sides[edges[rows].T] < 0, -1, 1)
            # Positive values are on the side of the edge's start.
            values = (level(samples).reshape(count - 1, -1) - 0.5) * ends[0]
            crossing = np.flatnonzero(values.min(axis=0) < -_CLEARLY)
            rows, values, ends = rows[crossing], values[:, crossing], ends[:, crossing]
            left = np.maximum.accumulate(values < -_CLEARLY)
            back = np.maximum.accumulate(left & (values > _CLEARLY))
            twice = back[-1] | (ends[0] == ends[1])
            weights = (values * (left & ~back)).clip(None, 0)[:, twice] ** 2
            along[rows[twice]] = steps @ weights / weights.sum(axis=0)
            found[rows[twice]] = -ends[0, twice]

    list(in_chunks(search, len(edges), 2**15))
    picks = np.flatnonzero(found)
    picks = picks[np.argsort(-lengths[picks], kind="stable")]
    return edges[picks], along[picks], found[picks]


def _crossings(level: Level, inside: Floats, outside: Floats) -> Floats:
    return find_crossings(lambda points: level(points) > 0.5, inside, outside, 9)


def _pinching(vertices: Floats, edges: Ints, fractions: Floats) -> Mask:
    """Find the vertices with a surface on both sides: a move would close that sheet."""
    own, other = np.concatenate([edges, edges[:, ::-1]]).T
    spans = vertices[other] - vertices[own]
    distances = np.append(fractions, 1 - fractions) * np.linalg.norm(spans, axis=1)
    directions, order = unit_vectors(spans), np.argsort(distances, kind="stable")
    ends, first = np.unique(own[order], return_index=True)
    nearest, found = np.zeros(vertices.shape), np.zeros(len(vertices), bool)
    nearest[ends] = directions[order[first]]
    found[own[np.einsum("nk,nk->n", nearest[own], directions) < _BEHIND]] = True
    return found


def _centre(
    vertices: Floats, cells: Ints, sides: Ints, fixed: Mask, level: Level
) -> Floats:
    """Move the vertices on a surface so that its flat faces straddle the level set.

    Chords lie inside a curve, and a thin layer under the wall would lose that much.
    """
    near = cells[count_marked(sides != 0, cells) == 1]
    owners, tips = np.nonzero(sides[near] > 0)
    faces = Surface(vertices, near[owners[:, None], TETRAHEDRON.faces[tips]])
    areas, middles = area_vectors(faces), faces.corners.mean(axis=1)
    sizes = np.linalg.norm(areas, axis=1)
    reach = 0.2 * areas / np.sqrt(sizes)[:, None]
    # The mean gap over a triangle is three quarters of that at its middle.
    gaps = 0.75 * (2 * _crossings(level, middles - reach, middles + reach) - 1)
    moves, weights = np.zeros(vertices.shape), np.zeros(len(vertices))
    np.add.at(moves, faces.triangles, ((sizes * gaps)[:, None] * reach)[:, None])
    np.add.at(weights, faces.triangles, sizes[:, None])
    weights[fixed | (weights == 0)] = np.inf
    return move_soundly(vertices, vertices + moves / weights[:, None], cells)[0]
