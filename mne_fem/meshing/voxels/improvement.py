"""Removing the slivers that successive cuts leave, by edge collapses and vertex moves.

Slivers slow multigrid severalfold. Each vertex of one is merged with a neighbour, or
moved, if that improves the worst cell around it. A merger makes no two labels meet that
did not, so no layer starts to leak, and every label keeps nearly its volume there.
"""

import numpy as np

from ..._runtime.arrays import Floats, Ints, Mask
from ..._runtime.jit import inlined, kernel
from ..._runtime.vectors import Vector, cross, dot, row, scaled_sum
from ...geometry.topology import incidence

_POOR = 0.2  # a sliver's height over its edges, relative to a regular cell's
_POOR_INNERMOST = 0.06  # `_POOR` at the brain, whose nodes the sources need
_GAIN = 1.1  # the least factor on the worst quality for which anything is changed
_PASSES = 12
# The most by which one step changes a label's volume around a vertex: as a fraction of
# it, which guards thin layers, and as a shift of the wall, in voxels.
_MAX_CHANGE, _MAX_SHIFT = 0.1, 0.05
_MAX_SLACK = 7.0  # the most by which both limits widen for the few worst cells


def remove_slivers(
    vertices: Floats, cells: Ints, labels: Ints, air: int, voxel: float
) -> tuple[Floats, Ints, Ints]:
    """Return better vertices, cells and labels. The greatest label is ``air``."""
    vertices, cells = vertices.copy(), cells.astype(np.int32)
    labels, work = labels.astype(np.int32), np.empty((2, air + 1))
    tried = np.zeros((2, len(vertices)), np.int64)
    for _ in range(_PASSES):
        tried[0] = -1
        starts, around = incidence(cells, len(vertices))
        alive, stale = np.ones(len(cells), bool), np.zeros(len(vertices), bool)
        mesh = vertices, cells, labels, alive, starts, around
        changes = improve_once(mesh, stale, *tried, _MAX_SHIFT * voxel, work)
        cells, labels = cells.compress(alive, axis=0), labels[alive]
        if not changes:
            break
    return vertices, cells, labels


# Vertices, cells, labels, the cells that remain, and each vertex's cells in CSR form.
_Mesh = tuple[Floats, Ints, Ints, Mask, Ints, Ints]


@kernel
def _measure(mesh: _Mesh, cell: int, vertex: int, at: Vector) -> tuple[float, float]:
    """Return a cell's volume and quality, with one of its vertices put elsewhere."""
    vertices, own = mesh[0], mesh[1][cell]
    p = at if own[0] == vertex else row(vertices, own[0])
    a = scaled_sum(at if own[1] == vertex else row(vertices, own[1]), -1.0, p)
    b = scaled_sum(at if own[2] == vertex else row(vertices, own[2]), -1.0, p)
    c = scaled_sum(at if own[3] == vertex else row(vertices, own[3]), -1.0, p)
    x, y, z = cross(b, c), cross(c, a), cross(a, b)
    w = scaled_sum(scaled_sum(x, 1.0, y), 1.0, z)
    areas = dot(x, x) + dot(y, y) + dot(z, z) + dot(w, w)
    edges = 3 * (dot(a, a) + dot(b, b) + dot(c, c))
    edges -= 2 * (dot(a, b) + dot(b, c) + dot(c, a))
    return dot(a, x) / 6, 6 * dot(a, x) / np.sqrt(areas * edges + 1e-300)


@inlined
def _holds(cells: Ints, cell: int, vertex: int) -> bool:
    own = cells[cell]
    return bool(vertex in (own[0], own[1], own[2], own[3]))


@kernel
def _worst(
    mesh: _Mesh, vertex: int, at: Vector, other: int, floor: float, volumes: Floats
) -> float:
    """Return the least quality around a vertex that is moved, or merged with another.

    ``volumes`` is set to each label's there, unless the quality is ``floor`` or less.
    """
    _, cells, labels, alive, starts, around = mesh
    worst, volumes[:] = 1.0, 0
    for cell in around[starts[vertex] : starts[vertex + 1]]:
        if alive[cell] and not _holds(cells, cell, other):
            volume, quality = _measure(mesh, cell, vertex, at)
            if quality <= 1e-6:
                return 0.0
            volumes[labels[cell]] += volume
            if labels[cell] < len(volumes) - 1:
                worst = min(worst, quality)
                if worst <= floor:
                    break
    return worst


@inlined
def _faithful(before: Floats, after: Floats, shift: float, slack: float) -> bool:
    """Tell whether the walls around a vertex have stayed in place."""
    total, change = 0.0, 0.0
    for k in range(len(before)):
        total, change = total + before[k], change + after[k] - before[k]
    # A wall through the vertex has about this area, and moves a third as far as it.
    limit = shift * total ** (2 / 3) / 3
    for k in range(len(before)):
        if abs(after[k] - before[k]) > slack * min(limit, _MAX_CHANGE * before[k]):
            return False
    return bool(abs(change) < 1e-9 * total)  # or else it is on the mesh's hull


@inlined
def _has_labels(mesh: _Mesh, vertex: int, volumes: Floats) -> bool:
    """Tell whether a vertex touches every label that has some volume."""
    _, _, labels, alive, starts, around = mesh
    for label in range(len(volumes)):
        found = volumes[label] == 0
        for cell in around[starts[vertex] : starts[vertex + 1]]:
            found |= alive[cell] and labels[cell] == label
        if not found:
            return False
    return True


@kernel
def improve_once(
    mesh: _Mesh, stale: Mask, tried: Ints, settled: Ints, shift: float, work: Floats
) -> int:
    """Make one pass, in place. ``stale`` marks vertices whose cells have changed.

    ``settled`` marks those around which nothing has changed since they were last tried.
    """
    vertices, cells, labels, alive, starts, around = mesh
    before, after, changes = work[0], work[1], 0
    for vertex in range(len(vertices)):
        here, star = row(vertices, vertex), around[starts[vertex] : starts[vertex + 1]]
        if stale[vertex] or settled[vertex]:
            continue
        best, settled[vertex] = _worst(mesh, vertex, here, -1, 0.0, before), 1
        if not 0 < best < (_POOR_INNERMOST if before[0] else _POOR):
            continue
        slack = min((_POOR / best) ** 2, _MAX_SLACK)
        first = best = _GAIN * best
        place, target = here, -1
        for cell in star:
            for other in cells[cell]:
                if not alive[cell] or other == vertex or tried[other] == vertex:
                    continue
                tried[other] = vertex
                way = scaled_sum(row(vertices, other), -1.0, here)
                for step in (1.0, 0.3, -0.3, -0.1):
                    merged = other if step == 1 else -1
                    at = scaled_sum(here, step, way)
                    if step == 1 and (
                        stale[other] or not _has_labels(mesh, other, before)
                    ):
                        continue
                    quality = _worst(mesh, vertex, at, merged, best, after)
                    if quality > best and _faithful(before, after, shift, slack):
                        best, place, target = quality, at, merged
        if best == first:
            continue
        changes += 1
        for cell in star:
            for other in cells[cell]:
                settled[other] = 0
        for k in range(3):
            vertices[vertex, k] = place[k]
        if target >= 0:
            stale[vertex] = stale[target] = True
            for cell in star:
                alive[cell] &= not _holds(cells, cell, target)
                for k in range(4):
                    if cells[cell, k] == vertex:
                        cells[cell, k] = target
    return changes
