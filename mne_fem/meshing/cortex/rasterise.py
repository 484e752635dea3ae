"""The volume fraction of each voxel that a closed surface encloses.

Rays run along the grid's last axis. Each triangle that a ray meets adds or takes one
from its winding number, and a point is inside where that is positive. So a surface may
touch and cross itself: where two of its folds overlap, the point is simply inside.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ..._runtime.jit import inlined, kernel
from ..._runtime.threads import in_chunks
from ...geometry.scans import to_voxels
from ...geometry.surface import Surface
from ...geometry.tissue_map import planes_per_slab

Slabs: TypeAlias = Callable[[slice], Floats]  # from some planes to their values

# Where the rays cross a voxel. No two share a row or a column, and the odd digits keep
# them off the edges of surfaces that were made on a grid.
_RAYS = (np.array([[0, 1], [1, 3], [2, 0], [3, 2], [4, 4]]) - 2) / 5 + [1.3e-6, 2.9e-6]


def rasterise(surface: Surface, affine: Floats, shape: tuple[int, ...]) -> Floats:
    """Return volume fractions on a grid whose affine leads to the surface's frame."""
    draw, fractions = rasteriser(surface, affine, shape), np.empty(shape, np.float32)

    def fill(planes: slice) -> None:
        fractions[planes] = draw(planes)

    list(in_chunks(fill, shape[0], planes_per_slab(shape)))
    return fractions


def rasteriser(surface: Surface, affine: Floats, shape: tuple[int, ...]) -> Slabs:
    """Return a function that does `rasterise` for a few planes at a time."""
    vertices, triangles = to_voxels(surface.vertices, affine), surface.triangles
    a, b, c = vertices[:, 0].take(triangles.T)
    low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
    sign = np.sign(np.linalg.det(affine))

    def draw(planes: slice) -> Floats:
        near = np.flatnonzero((high > planes.start - 0.5) & (low < planes.stop - 0.5))
        corners = vertices.take(triangles.take(near, axis=0), axis=0)
        steps, own = np.zeros((2, planes.stop - planes.start, *shape[1:]), np.float32)
        if len(near):
            ends = np.zeros(own.shape[:2], np.int32)
            rows = steps.reshape(-1, shape[2]), own.reshape(-1, shape[2])
            for x, y in _RAYS:
                _cross(corners, planes.start + x, y, sign, steps, ends)
                _wind(*rows, ends.ravel(), 1 / len(_RAYS))
            _accumulate(rows[1])
        return own

    return draw


@inlined
def _side(corners: Floats, i: int, j: int, x: float, y: float) -> float:
    """Return twice the signed area between a point and a side, seen along the rays."""
    ax, ay = corners[i, 0] - x, corners[i, 1] - y
    return ax * (corners[j, 1] - y) - ay * (corners[j, 0] - x)


@kernel
def _cross(
    triangles: Floats, dx: float, dy: float, sign: float, steps: Floats, ends: Ints
) -> None:
    """Add each crossing to the steps in mean winding number from voxel to voxel.

    ``ends`` gets how far along each ray there are any.
    """
    nx, ny, nz = steps.shape
    for t in range(len(triangles)):
        p = triangles[t]
        left, right = min(p[0, 0], p[1, 0], p[2, 0]), max(p[0, 0], p[1, 0], p[2, 0])
        near, far = min(p[0, 1], p[1, 1], p[2, 1]), max(p[0, 1], p[1, 1], p[2, 1])
        for i in range(max(int(np.ceil(left - dx)), 0), min(int(right - dx) + 1, nx)):
            for j in range(max(int(np.ceil(near - dy)), 0), min(int(far - dy) + 1, ny)):
                x, y = i + dx, j + dy
                a, b = _side(p, 1, 2, x, y), _side(p, 2, 0, x, y)
                c = _side(p, 0, 1, x, y)
                if min(a, b, c) > 0 or max(a, b, c) < 0:
                    z = max(
                        (a * p[0, 2] + b * p[1, 2] + c * p[2, 2]) / (a + b + c) + 0.5,
                        0.0,
                    )
                    k, step = int(z), -sign if a > 0 else sign
                    ends[i, j] = max(ends[i, j], min(k + 2, nz))
                    if k < nz:
                        steps[i, j, k] += step * (k + 1 - z)
                    if k + 1 < nz:
                        steps[i, j, k + 1] += step * (z - k)


@kernel
def _wind(steps: Floats, changes: Floats, ends: Ints, weight: float) -> None:
    """Add each ray's changes of fraction from voxel to voxel, and clear its steps."""
    for ray in range(len(steps)):
        own, winding, before = steps[ray], 0.0, 0.0
        for k in range(np.uint64(ends[ray])):
            if own[k] != 0:
                winding += own[k]
                own[k], inside = 0, weight * min(max(winding, 0.0), 1.0)
                changes[ray, k] += inside - before
                before = inside
        ends[ray] = 0


@kernel
def _accumulate(changes: Floats) -> None:
    """Sum along each ray, and drop what rounding leaves outside."""
    for ray in range(len(changes)):
        own, total, value = changes[ray], 0.0, np.float32(0)
        for k in range(np.uint64(len(own))):
            if own[k] != 0:
                total += own[k]
                value = np.float32(min(total, 1.0) * (total > 1e-5))
            own[k] = value
