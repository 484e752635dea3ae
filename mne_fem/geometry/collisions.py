"""Finding triangles that cross or touch."""

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask
from .._runtime.jit import inlined, kernel
from .._runtime.vectors import Vector, cross, dot, row, scaled_sum
from .search import build_tree, overlapping

_ON_PLANE = 1e-10  # m; rounding decides the side of a point that is closer
_CHUNK = 50_000


def collisions(
    vertices: Floats,
    triangles: Ints,
    groups: Ints,
    gap: float,
    own_gap: float,
    among: Ints | None = None,
) -> Ints:
    """Return the pairs of triangles, (n, 2), that cross or touch.

    Triangles of different ``groups`` touch if they are less than ``gap`` apart, m,
    and those of one group at ``own_gap``. With ``among``, the first of each
    pair is one of these triangles.
    """
    corners = np.ascontiguousarray(vertices[triangles])
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    tree = build_tree(lower, upper)
    queries = tree.order if among is None else among
    numbers = triangles.astype(np.int64)
    found: list[Ints] = [np.empty((0, 2), np.int64)]
    for start in range(0, len(queries), _CHUNK):
        chunk = queries[start : start + _CHUNK]
        rows, second = overlapping(tree, lower[chunk] - gap, upper[chunk] + gap)
        first = chunk[rows]
        keep = first < second if among is None else first != second
        pairs = np.column_stack([first[keep], second[keep]])
        gaps = np.where(groups[pairs[:, 0]] == groups[pairs[:, 1]], own_gap, gap)
        hit = np.empty(len(pairs), bool)
        _collide(corners, numbers, pairs, gaps, hit)
        found.append(pairs[hit])
    return np.vstack(found)


@kernel
def _collide(
    corners: Floats, triangles: Ints, pairs: Ints, gaps: Floats, hit: Mask
) -> None:
    for k in range(len(pairs)):
        hit[k] = False
        for side in range(2):
            one, other = pairs[k, side], pairs[k, 1 - side]
            shared = np.int64(0)
            for i in range(3):
                for j in range(3):
                    shared |= (triangles[one, i] == triangles[other, j]) << i
            hit[k] |= shared == 7 or _enters(corners, one, other, shared, gaps[k])


@inlined
def _arrow(corners: Floats, t: int, i: int, u: int, j: int) -> Vector:
    """Return the vector from corner i of triangle t to corner j of triangle u."""
    return scaled_sum(row(corners[u], j), -1.0, row(corners[t], i))


@inlined
def _enters(corners: Floats, one: int, other: int, shared: int, gap: float) -> bool:
    """Tell whether a corner of one triangle rests on another, or a side pierces it.

    The bits of ``shared`` mark the corners that both have, which do not count.
    """
    o, p, q = np.int64(0), np.int64(1), np.int64(2)  # each literal would compile anew
    normal = cross(
        _arrow(corners, other, o, other, p), _arrow(corners, other, o, other, q)
    )
    scale = 1 / np.sqrt(dot(normal, normal))
    for i in range(3):
        if shared >> i & 1:
            continue
        j = (i + 1) % 3
        start = scale * dot(normal, _arrow(corners, other, o, one, i))
        end = scale * dot(normal, _arrow(corners, other, o, one, j))
        rests = abs(start) < gap
        pierces = start * end < 0 and abs(start) > _ON_PLANE and abs(end) > _ON_PLANE
        pierces &= not shared >> j & 1
        for k in range(3 * (rests or pierces)):
            inward = cross(normal, _arrow(corners, other, k, other, (k + 1) % 3))
            margin = -_ON_PLANE * np.sqrt(dot(inward, inward))
            a = dot(inward, _arrow(corners, other, k, one, i))
            b = dot(inward, _arrow(corners, other, k, one, j))
            rests &= a >= margin
            pierces &= a + (b - a) * start / (start - end) >= margin
        if rests or pierces:
            return True
    return False
