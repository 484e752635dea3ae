"""Pushing surfaces apart where they cross or come too close.

Of two nested surfaces the outer one gives way, so that no source is lost. Surfaces
side by side both shrink.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..._runtime.arrays import Floats, format_mm, unit_vectors
from ...geometry.collisions import collisions
from ...geometry.search import overlapping
from ...geometry.surface import Surface
from ...geometry.triangles import (
    edge_lengths,
    edges_of,
    enclosed_volume,
    graph,
    join,
    vertex_normals,
)
from .mending import describe_move, unfold
from .nesting import TOUCHING, mostly_inside, triangle_owners
from .sizes import mean_edge

_MAX_DEPTH = 0.015  # m; a deeper crossing is a wrong frame or a failed segmentation
_SLOPE = 0.5  # at which a push fades along the surface


def push_apart(
    walls: Sequence[Surface], thickness: float, report: list[str]
) -> list[Surface]:
    """Return walls whose vertices are at least ``thickness``, m, from other walls."""
    order = sorted(range(len(walls)), key=lambda i: enclosed_volume(walls[i]))
    parents = {}
    for rank, i in enumerate(order):
        around = (j for j in order[rank + 1 :] if mostly_inside(walls[i], walls[j]))
        parents[i] = next(around, -1)
    pairs = []
    for parent in [*order, -1]:
        children = [i for i in order if parents[i] == parent]
        pairs += [(i, j, False) for i, j in combinations(children, 2)]
        pairs += [(i, parent, True) for i in children if parent >= 0]

    moved = list(walls)
    settled: dict[tuple[int, int], tuple[Surface, Surface]] = {}
    for _ in range(5):  # parting one pair can bring another together
        for i, j, nested in pairs:
            if settled.get((i, j)) != (moved[i], moved[j]):
                settled[i, j] = _part(moved[i], moved[j], nested, thickness)
                moved[i], moved[j] = settled[i, j]
    what = f"to keep {1e3 * thickness:g} mm from other surfaces"
    for before, after in zip(walls, moved, strict=True):
        report += describe_move(before, after, what)
    return moved


def _part(
    first: Surface, second: Surface, nested: bool, thickness: float
) -> tuple[Surface, Surface]:
    pair = [first, second]
    # Lower bounds on the vertices' clearances spare measuring most of them again.
    bounds = [np.full(len(surface.vertices), -np.inf) for surface in pair]
    for _ in range(60):
        lacks = _lacking(pair, bounds, nested, thickness)
        if not (worst := max(lack.max() for lack in lacks)):
            return pair[0], pair[1]
        place = format_mm(pair[1].vertices[lacks[1].argmax()])
        if worst > _MAX_DEPTH + thickness:
            break
        for side in (1,) if nested else (0, 1):
            pushed = _push(pair[side], lacks[side], 1.0 if nested else -0.6)
            moves = np.linalg.norm(pushed.vertices - pair[side].vertices, axis=1)
            bounds[side] -= moves
            bounds[1 - side] -= moves.max()
            pair[side] = pushed
    raise ValueError(
        f"{first.name} and {second.name} cannot be pushed apart: they lack "
        f"{1e3 * worst:.2g} mm of room near {place}. Check that they are in the same "
        "frame and unit, or edit them."
    )


def _lacking(
    pair: Sequence[Surface], bounds: list[Floats], nested: bool, thickness: float
) -> list[Floats]:
    """Return how much room each surface lacks at its vertices, and update bounds."""
    lacks: list[Floats] = [np.zeros(len(bound)) for bound in bounds]
    for side in (0, 1):
        other, close = pair[1 - side], np.flatnonzero(bounds[side] < thickness)
        if not len(close):
            continue
        points, reach = pair[side].vertices[close], 1.5 * thickness
        in_place = other.contains(points) == (nested and side == 0)
        near = ~in_place
        near[overlapping(other.tree, points - reach, points + reach)[0]] = True
        bounds[side][close] = reach
        if not near.any():
            continue
        close, nearest = close[near], other.nearest(points[near])
        bounds[side][close] = room = np.where(in_place[near], 1, -1) * nearest.distances
        lack = np.where(room < thickness, 1.03 * thickness - room, 0)
        np.maximum.at(lacks[side], close, lack)
        np.maximum.at(
            lacks[1 - side], other.triangles[nearest.triangles], lack[:, None]
        )
    if not any(lack.any() for lack in lacks):  # edges can cross between vertices
        both, owners = join(pair), triangle_owners(pair)
        hit = collisions(both.vertices, both.triangles, owners, 2 * TOUCHING, 0)
        hit = hit[owners[hit[:, 0]] != owners[hit[:, 1]]]
        lack = np.zeros(len(both.vertices))
        lack[both.triangles[hit]] = thickness / 2
        lacks = np.split(lack, [len(pair[0].vertices)])
    return lacks


def _push(surface: Surface, lack: Floats, factor: float) -> Surface:
    """Move vertices along smoothed normals, taking their surroundings with them."""
    edges, size = edges_of(surface)[0], mean_edge(surface)
    edges = np.vstack([edges, edges[:, ::-1]])
    fades = _SLOPE * edge_lengths(surface.vertices, edges)
    steps = lack.copy()
    while (raised := steps[edges[:, 0]] - fades > steps[edges[:, 1]]).any():
        np.maximum.at(steps, edges[raised, 1], steps[edges[raised, 0]] - fades[raised])
    normals, neighbours = vertex_normals(surface), graph(edges, len(steps))
    for _ in range(int(np.clip((2 * steps.max() / size) ** 2, 1, 100))):
        normals = unit_vectors(normals + unit_vectors(neighbours @ normals))
    vertices = surface.vertices + factor * steps[:, None] * normals
    return unfold(
        Surface(vertices, surface.triangles, surface.name), _MAX_DEPTH, steps > 0
    )
