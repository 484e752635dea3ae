"""Coarsening closed surfaces within a tolerance, without making them cross.

Short edges are collapsed onto one end, and edges are flipped towards a Delaunay
triangulation. Every removed vertex is carried by a nearby triangle, and a change that
would leave it further than the tolerance from the surface is not made. After each
pass, what collides is locked and the pass is done again.

Side ``s = 3 * t + i`` runs from corner i of triangle t to the next corner.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats, Ints, Mask
from ..._runtime.jit import kernel
from ..._runtime.vectors import Vector, cross, dot, row, scaled_sum
from ...geometry.collisions import collisions
from ...geometry.search import project_on_triangle
from ...geometry.surface import Surface
from ...geometry.triangles import SIDES, edge_lengths, edges_of, twin_sides

_MIN_EDGE, _MAX_EDGE = 0.72, 1.5  # edges, as fractions of the length asked for
_MAX_VALENCE = 16  # the most triangles around a vertex that can be removed
_FAIR_QUALITY = 0.4  # a shape that is always allowed; an equilateral triangle has 1


class _State(NamedTuple):
    vertices: Floats  # (n_vertices, 3), m
    sizes: Floats  # (n_vertices,), the length of edge asked for
    tolerances: Floats  # (n_vertices,)
    locked: Mask  # (n_vertices,), whether its triangles must stay
    starts: Ints  # (n_sides,), each side's first vertex, or -1 once removed
    twins: Ints  # (n_sides,), the other side on the same edge
    carried: Ints  # (n_triangles,), the first of a list of removed vertices, or -1
    following: Ints  # (n_vertices,), the next removed vertex in its triangle's list
    old: Ints  # (_FAN,), work: the triangles to replace
    new: Floats  # (_FAN, 3, 3), work: the corners of those that replace them


def decimate(
    surface: Surface, groups: Ints, sizes: Floats, tolerances: Floats, gap: float
) -> Ints:
    """Return fewer triangles on some of the vertices of a closed surface.

    The arrays give, for each vertex, the part that it belongs to, the length of edge
    wanted there (0 keeps the triangles) and how far the result may be from it. New
    triangles stay ``gap`` away from others. Lengths are in m.
    """
    vertices, starts = np.array(surface.vertices), surface.triangles.ravel().copy()
    first, second = twin_sides(edges_of(surface)[1])
    twins = np.empty_like(starts)
    twins[first], twins[second] = second, first
    lists = np.full(len(starts) // 3, -1), np.full(len(vertices), -1)
    work = np.empty(_MAX_VALENCE, np.int64), np.empty((_MAX_VALENCE, 3, 3))
    state = _State(
        vertices, sizes, tolerances, sizes == 0, starts, twins, *lists, *work
    )
    for fraction in (0.25, 0.5, 1.0, 1.0):
        locked = sizes == 0
        while True:
            trial = _State._make(a.copy() for a in state._replace(locked=locked))
            _coarsen(trial, fraction * _MIN_EDGE)
            before, after = state.starts.reshape(-1, 3), trial.starts.reshape(-1, 3)
            alive = after[:, 0] >= 0
            changed = np.flatnonzero((before != after).any(axis=1)[alive])
            after = after[alive]
            hit = collisions(
                vertices, after, groups[after[:, 0]], gap, gap / 2, changed
            )
            if not len(hit):
                break
            faulty = np.zeros(len(vertices), bool)
            faulty[after[hit[:, 0]]] = True
            locked = locked | faulty
        state = trial
    return state.starts[state.starts >= 0].reshape(-1, 3)


def _coarsen(state: _State, shortest: float) -> None:
    for _ in range(20):
        sides = np.flatnonzero(state.starts >= 0)
        ends = state.starts[sides].reshape(-1, 3)[:, SIDES].reshape(-1, 2)
        lengths = edge_lengths(state.vertices, ends)
        short = lengths < shortest * state.sizes[ends[:, 0]]
        order = sides[short][np.argsort(lengths[short], kind="stable")]
        count = _collapse_all(state, order, np.zeros(len(state.sizes), bool))
        for _ in range(2 * (count > 0)):
            _flip_all(state, sides)
        if count <= len(sides) // 3000:
            break


@kernel
def _next(side: int) -> int:
    return side - side % 3 + (side + 1) % 3


@kernel
def _turn(state: _State, side: int) -> int:
    """Return the next side that starts at the same vertex."""
    return state.twins[_next(_next(side))]


@kernel
def _arrow(points: Floats, a: int, b: int) -> Vector:
    return scaled_sum(row(points, b), -1.0, row(points, a))


@kernel
def _shape(points: Floats, a: int, b: int, c: int) -> tuple[float, Vector]:
    """Return a triangle's shape quality, from 0 to 1, and its unit normal."""
    ab, ac, bc = _arrow(points, a, b), _arrow(points, a, c), _arrow(points, b, c)
    x, y, z = cross(ab, ac)
    size = np.sqrt(x * x + y * y + z * z) + 1e-300
    fairness = np.sqrt(12) * size / (dot(ab, ab) + dot(ac, ac) + dot(bc, bc))
    return fairness, (x / size, y / size, z / size)


@kernel
def _joined(state: _State, side: int, vertex: int) -> bool:
    """Tell whether an edge runs from the start of a side to a vertex."""
    other = side
    while state.starts[_next(other)] != vertex:
        other = _turn(state, other)
        if other == side:
            return False
    return True


@kernel
def _propose(state: _State, slot: int, a: int, b: int, c: int) -> None:
    for k in range(3):
        state.new[slot, 0, k] = state.vertices[a, k]
        state.new[slot, 1, k] = state.vertices[b, k]
        state.new[slot, 2, k] = state.vertices[c, k]


@kernel
def _nearest(state: _State, vertex: int, n_new: int) -> int:
    """Return the proposed triangle nearest to a vertex, or -1 if all are too far."""
    best, least = -1, state.tolerances[vertex] ** 2
    for slot in range(n_new):
        distance = project_on_triangle(state.new[slot], state.vertices[vertex])[0]
        if distance <= least:
            best, least = slot, distance
    return best


@kernel
def _hand_over(state: _State, n_old: int, n_new: int, removed: int) -> bool:
    """Move the carried vertices to the proposed triangles, if all are close to them.

    Proposed triangle i takes the number of old triangle i.
    """
    if removed >= 0 and _nearest(state, removed, n_new) < 0:
        return False
    for slot in range(n_old):
        vertex = state.carried[state.old[slot]]
        while vertex >= 0:
            if _nearest(state, vertex, n_new) < 0:
                return False
            vertex = state.following[vertex]
    waiting = np.int64(removed)
    for slot in range(n_old):
        owner = state.old[slot]
        while state.carried[owner] >= 0:
            moved = state.carried[owner]
            state.carried[owner] = state.following[moved]
            state.following[moved] = waiting
            waiting = moved
    while waiting >= 0:
        owner = state.old[_nearest(state, waiting, n_new)]
        rest = state.following[waiting]
        state.following[waiting] = state.carried[owner]
        state.carried[owner] = waiting
        waiting = rest
    return True


@kernel
def _pair(state: _State, side: int, other: int) -> None:
    state.twins[side], state.twins[other] = other, side


@kernel
def _collapse(state: _State, side: int) -> bool:
    """Move the start of a side onto its end, if the result is sound."""
    starts, points, twin = state.starts, state.vertices, state.twins[side]
    gone, kept = starts[side], starts[twin]
    if state.locked[gone] or state.locked[kept]:
        return False
    count, worst_old, worst_new, spoke = 0, 1.0, 1.0, _turn(state, side)
    while spoke != _next(twin):
        b, c = starts[_next(spoke)], starts[_next(_next(spoke))]
        if count == _MAX_VALENCE - 2 or state.locked[b] or state.locked[c]:
            return False
        if count and _joined(state, twin, b):  # the surface would be pinched
            return False
        old, old_normal = _shape(points, gone, b, c)
        new, new_normal = _shape(points, kept, b, c)
        reach = _arrow(points, kept, b)
        too_long = count and dot(reach, reach) > (_MAX_EDGE * state.sizes[b]) ** 2
        if too_long or dot(old_normal, new_normal) < 0.3:
            return False
        worst_old, worst_new = min(worst_old, old), min(worst_new, new)
        _propose(state, count, kept, b, c)
        state.old[count] = spoke // 3
        count, spoke = count + 1, _turn(state, spoke)
    state.old[count], state.old[count + 1] = side // 3, twin // 3
    if worst_new < min(_FAIR_QUALITY, worst_old) or not _hand_over(
        state, count + 2, count, gone
    ):
        return False
    spoke = _turn(state, side)
    for _ in range(count):
        starts[spoke], spoke = kept, _turn(state, spoke)
    for lost in (np.int64(side), np.int64(twin)):
        _pair(state, state.twins[_next(lost)], state.twins[_next(_next(lost))])
        starts[lost] = starts[_next(lost)] = starts[_next(_next(lost))] = -1
    return True


@kernel
def _collapse_all(state: _State, sides: Ints, busy: Mask) -> int:
    count = 0
    for side in sides:
        a, b = state.starts[side], state.starts[_next(side)]
        if a >= 0 and not (busy[a] or busy[b]) and _collapse(state, side):
            busy[b], count = True, count + 1
    return count


@kernel
def _flip_all(state: _State, sides: Ints) -> None:
    """Replace triangles abc and bad by dca and cdb where that improves their shape."""
    starts, twins = state.starts, state.twins
    points, locked = state.vertices, state.locked
    for ab in sides:
        ba = np.int64(twins[ab])
        if starts[ab] < 0 or ba < ab:
            continue
        bc, ca, ad, db = _next(ab), _next(_next(ab)), _next(ba), _next(_next(ba))
        a, b, c, d = starts[ab], starts[ba], starts[ca], starts[db]
        if locked[a] or locked[b] or locked[c] or locked[d]:
            continue
        (p, one), (q, other) = _shape(points, a, b, c), _shape(points, b, a, d)
        (r, new), (s, newer) = _shape(points, d, c, a), _shape(points, c, d, b)
        if min(r, s) < 1.02 * min(p, q) or dot(new, newer) < min(0.7, dot(one, other)):
            continue
        _propose(state, 0, d, c, a)
        _propose(state, 1, c, d, b)
        state.old[0], state.old[1] = ab // 3, ba // 3
        if _joined(state, ca, d) or not _hand_over(state, 2, 2, -1):
            continue
        outside = twins[ca], twins[ad], twins[db], twins[bc]
        for i, side in enumerate((bc, ca, ad, db)):
            starts[side] = (c, a, d, b)[i]
            _pair(state, side, outside[i])
        starts[ab], starts[ba] = d, c
