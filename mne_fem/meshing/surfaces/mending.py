"""Mending one surface: its holes, duplicates, degenerate triangles and folds."""

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.arrays import Ints, Mask, format_mm
from ...geometry.collisions import collisions
from ...geometry.surface import Surface
from ...geometry.triangles import (
    SIDES,
    compact,
    connected,
    edge_lengths,
    edges_of,
    graph,
)
from .closure import degenerate, edge_uses, pinched, wind_outwards
from .sizes import mean_edge

_WIDEST_HOLE = 0.02  # m: the widest hole that is filled, or four edges if more
_CLEARANCE = 2e-5  # m: the least gap between parts of a smoothed surface


def close_up(surface: Surface, report: list[str]) -> Surface:
    """Return the surface closed and wound outwards, and add the changes to a report."""
    name, size = surface.name, mean_edge(surface)
    mended = _merge_seams(surface, min(size / 100, 1e-4))
    if merged := len(surface.vertices) - len(mended.vertices):
        report.append(f"{name}: merged {merged} duplicate vertices.")
    corners = np.sort(mended.triangles, axis=1)
    keep = np.zeros(len(corners), bool)
    keep[np.unique(corners, axis=0, return_index=True)[1]] = True
    mended = _subset(mended, keep & np.diff(corners).all(axis=1))

    removed, holes = len(surface.triangles) - len(mended.triangles), 0
    for _ in range(30):
        edges, sides, uses = edge_uses(mended)
        rim = edges[uses == 1]
        knots = np.bincount(rim.ravel(), minlength=len(mended.vertices)) > 2
        if not len(rim) and uses.max() == 2:
            mended = wind_outwards(mended)
            knots[pinched(mended)] = True
        cut = (uses[sides] == 1).sum(axis=1) >= 2
        if not cut.any():  # dangling triangles go first, and may be the only fault
            cut = (uses[sides] > 2).any(axis=1) | knots[mended.triangles].any(axis=1)
        if cut.any():
            mended, removed = _subset(mended, ~cut), removed + cut.sum()
        elif len(rim):
            mended, count = _fill(mended, rim, max(_WIDEST_HOLE, 4 * size))
            holes += count
        else:
            break
    else:
        raise _beyond_repair(surface, "its triangles are too badly joined")
    if removed > max(0.05 * len(mended.triangles), 20) + len(keep) - keep.sum():
        raise _beyond_repair(surface, f"{removed} of its triangles are badly joined")
    if removed:
        report.append(f"{name}: removed {removed} repeated or badly joined triangles.")
    if holes:
        report.append(f"{name}: filled {holes} holes.")
    return mended


def _subset(surface: Surface, keep: Mask) -> Surface:
    if not keep.any():
        raise _beyond_repair(surface, "its triangles are not joined to each other")
    return compact(surface.vertices, surface.triangles[keep], surface.name)


def _merge_seams(surface: Surface, tolerance: float) -> Surface:
    """Merge the vertices on open edges that are closer than the tolerance."""
    edges, _, uses = edge_uses(surface)
    rim = np.unique(edges[uses == 1])
    if not len(rim):
        return surface
    points = surface.vertices[rim]
    near = KDTree(points).query(points, k=8, distance_upper_bound=tolerance)[1]
    rows, columns = np.nonzero(near < len(rim))
    clusters = connected(np.column_stack([rows, near[rows, columns]]), len(rim))
    numbers = np.arange(len(surface.vertices))
    numbers[rim] = rim[np.unique(clusters, return_index=True)[1][clusters]]
    return compact(surface.vertices, numbers[surface.triangles], surface.name)


def _fill(surface: Surface, rim: Ints, widest: float) -> tuple[Surface, int]:
    """Close each loop of open edges with one triangle or a fan. Count the loops."""
    vertices, triangles = [surface.vertices], [surface.triangles]
    loops = connected(rim, len(surface.vertices))[rim[:, 0]]
    order = np.argsort(loops, kind="stable")
    for edges in np.split(rim[order], np.flatnonzero(np.diff(loops[order])) + 1):
        corners = np.unique(edges)
        middle = surface.vertices[corners].mean(axis=0)
        width = 2 * np.linalg.norm(surface.vertices[corners] - middle, axis=1).max()
        if width > widest:
            hole = f"it has a hole {1e3 * width:.0f} mm wide near {format_mm(middle)}"
            raise _beyond_repair(surface, hole)
        if len(edges) == 3:
            triangles.append(corners[None])
        else:
            hub = len(surface.vertices) + len(vertices) - 1
            triangles.append(np.column_stack([edges, np.full(len(edges), hub)]))
            vertices.append(middle[None])
    filled = Surface(np.vstack(vertices), np.vstack(triangles), surface.name)
    return filled, len(triangles) - 1


def unfold(surface: Surface, furthest: float, near: Mask | None = None) -> Surface:
    """Smooth a closed surface where it crosses itself or has degenerate triangles.

    No vertex may move by more than ``furthest``, m. Given a mask ``near``, faults are
    sought only at those vertices.
    """
    vertices, triangles = np.array(surface.vertices), surface.triangles
    neighbours = graph(edges_of(surface)[0], len(vertices))
    degrees = neighbours.sum(axis=1)[:, None]
    moving = np.ones(len(vertices), bool) if near is None else near
    for attempt in range(100):
        current = Surface(vertices, triangles, surface.name)
        among = np.flatnonzero(moving[triangles].any(axis=1))
        groups = np.zeros(len(triangles), int)
        hit = collisions(vertices, triangles, groups, _CLEARANCE, _CLEARANCE, among)
        moving = np.zeros(len(vertices), bool)
        moving[triangles[hit]] = True
        flat = triangles[degenerate(current)]
        # In a flat triangle, the corner opposite the longest side lies on that side.
        longest = edge_lengths(vertices, flat[:, SIDES]).argmax(axis=1)
        moving[flat if attempt else flat[np.arange(len(flat)), longest - 1]] = True
        if not moving.any():
            return current
        place = format_mm(vertices[moving][0])
        for _ in range(attempt // 5):  # a stubborn fold needs more room
            moving = neighbours @ moving + moving > 0
        for _ in range(1 + attempt // 5):
            mean = neighbours[moving] @ vertices / degrees[moving]
            vertices[moving] += (mean - vertices[moving]) / 2
        if np.linalg.norm(vertices - surface.vertices, axis=1).max() > furthest:
            break
    raise _beyond_repair(surface, f"it crosses itself too deeply near {place}")


def _beyond_repair(surface: Surface, fault: str) -> ValueError:
    return ValueError(
        f"{surface.name} cannot be repaired: {fault}. Edit it, or make it again."
    )


def describe_move(before: Surface, after: Surface, what: str) -> list[str]:
    """Return the line of a report on the vertices that moved, if any did."""
    moves = np.linalg.norm(after.vertices - before.vertices, axis=1)
    if not moves.any():
        return []
    return [
        f"{before.name}: moved {np.count_nonzero(moves)} vertices {what}, by up to "
        f"{1e3 * moves.max():.2g} mm near {format_mm(before.vertices[moves.argmax()])}."
    ]


def smooth_out(surface: Surface, report: list[str]) -> Surface:
    """Return a closed surface without folds, and add the changes to a report."""
    smoothed = unfold(surface, max(5e-3, 1.5 * mean_edge(surface)))
    what = "to undo self-intersections and degenerate triangles"
    report += describe_move(surface, smoothed, what)
    return smoothed
