"""Partial volumes from labels, by finding where the interfaces lie within voxels.

An interface passes between the centres of two voxels with different labels, but not
through the middle of their common face. A paraboloid is fitted to the middles of the
faces around, over the widest patch in which it misses them by no more than rounding
to voxels explains. That cuts the face's two voxels. Where no patch fits, they stay
whole. The two sides of a thin sheet are fitted apart, so it keeps its thickness.
"""

import numpy as np

from ..._runtime.arrays import Floats, Ints, aligned_zeros
from ..._runtime.jit import inlined, kernel
from ..._runtime.lanes import NARROW, like, narrow, sqrt, store, total
from ..._runtime.threads import in_chunks
from ..._runtime.vectors import Vector, cross, dot, row, scaled, scaled_sum
from ...geometry.tissue_map import TissueMap, map_of_fractions
from .grid import interfaces

_RADII = 2.7, 4.6, 9.0  # of the patches, in voxels
_MISFIT = 1.4  # the largest ratio of a fit's residual variance to that of rounding
_BOX = 3  # voxels: faces are sorted into boxes this wide
_MAX_FACES = 4096  # in a patch
# A patch's rows after the offsets and the directions: the weight by distance, the same
# but 0 for a face that looks the other way, and the seven terms of the fit.
_FALLOFF, _WEIGHT, _TERMS, _ROWS = 6, 7, 8, 15


def subvoxel_fractions(whole: TissueMap) -> TissueMap:
    """Return the map with its voxels cut, and a rim of air, unless it has mixtures."""
    count = whole.palette.shape[1]
    if not np.array_equal(whole.palette, np.eye(count + 1, count, -1)):
        return whole
    labels, affine = np.pad(whole.voxels, 1), whole.affine.copy()
    affine[:3, 3] -= affine[:3, :3].sum(axis=1)
    found = [np.stack(pair) for pair in interfaces(labels)]
    axes = np.repeat(np.arange(3), [pair.shape[1] for pair in found])
    sides = np.hstack(found)
    middles = (
        np.column_stack(np.unravel_index(sides[0], labels.shape)) + np.eye(3)[axes] / 2
    )
    # Each face looks from the voxel with the lower label to the other.
    turned = np.greater(*labels.ravel()[sides])
    sides = np.where(turned, sides[::-1], sides)
    low, high = labels.ravel()[sides].astype(np.int32)
    directions = np.eye(3)[axes] * np.where(turned, -1, 1)[:, None]
    pairs, volumes = low * (count + 1) + high, np.empty((len(axes), 2))
    order = np.argsort(
        pairs.astype(np.min_scalar_type((count + 1) ** 2)), kind="stable"
    )
    for own in np.split(order, np.flatnonzero(np.diff(pairs[order])) + 1):
        if len(own):
            volumes[own] = _cut(middles[own], directions[own])

    moved = volumes.T > 0
    touched, rows = np.unique(sides[moved], return_inverse=True)
    fractions = np.zeros((len(touched) + count + 1, count + 1), np.float32)
    np.add.at(fractions, (rows, np.stack([high, low])[moved]), volumes.T[moved])
    own = np.append(labels.ravel()[touched], np.arange(count + 1))
    fractions /= np.maximum(fractions.sum(axis=1, keepdims=True), 1)
    fractions[np.arange(len(own)), own] = 1 - fractions.sum(axis=1)
    mixtures = map_of_fractions(list(fractions.T[1:, :, None, None]), np.eye(4))
    numbers = mixtures.voxels.ravel()
    voxels = numbers[len(touched) :][labels]
    voxels.ravel()[touched] = numbers[: len(touched)]
    return TissueMap(voxels, mixtures.palette, affine)


def _cut(middles: Floats, directions: Floats) -> Floats:
    """Return what the two voxels at each face of one interface lose to each other."""
    places = np.ascontiguousarray(middles.T)
    places -= places.min(axis=1, keepdims=True)
    cubes = (places / _BOX).astype(int)
    grid = cubes.max(axis=1) + 1
    boxes = np.ravel_multi_index(cubes, grid)
    order = np.argsort(boxes, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(boxes, minlength=grid.prod())))
    faces = np.vstack([places, directions.T]).T.take(order, axis=0).astype(np.float32)
    volumes = np.empty((len(order), 2))

    def fit(chunk: slice) -> None:
        near = aligned_zeros((_ROWS, _MAX_FACES + NARROW), np.float32)
        work = (
            near,
            near.reshape(_ROWS, -1, NARROW),
            np.empty(_MAX_FACES + 1, np.uint32),
        )
        found = np.empty((chunk.stop - chunk.start, 2))
        given = faces, starts, grid, np.array(_RADII), _MISFIT, chunk.start
        _fit(*given, *work, np.empty((7, 7)), found)
        volumes[order[chunk]] = found

    list(in_chunks(fit, len(order), 2**13))
    return volumes


@kernel
def _fit(
    faces: Floats,
    starts: Ints,
    grid: Ints,
    radii: Floats,
    limit: float,
    first: int,
    near: Floats,
    lanes: Floats,
    picks: Ints,
    gram: Floats,
    volumes: Floats,
) -> None:
    """Set what each face's two voxels lose to each other, from face ``first`` on.

    ``near`` has a column for each face of a patch, and ``lanes`` is the same memory.
    """
    for m in range(len(volumes)):
        own = faces[first + m]
        facing = normal = np.float64(own[3]), np.float64(own[4]), np.float64(own[5])
        volumes[m, 0] = volumes[m, 1] = 0
        for radius in radii:
            count = _gather(faces, starts, grid, first + m, radius, picks, near)
            if radius == radii[0]:
                normal = _normal(near, lanes, count, facing, -0.5)
            normal = _normal(near, lanes, count, normal, -0.2)
            height, misfit = _patch(near, lanes, count, normal, radius, gram)
            if misfit > limit:
                break
            half = max(dot(normal, facing), 0.0) / 2
            height = min(max(height, -half), half)
            volumes[m, 0] = _beyond(normal, 2 * half, half + height)
            volumes[m, 1] = _beyond(normal, 2 * half, half - height)


@inlined
def _beyond(normal: Vector, slant: float, distance: float) -> float:
    """Return a face's part of a voxel's volume beyond a plane this far from its centre.

    The voxel has a face on the interface for each axis whose next centre is beyond.
    """
    total = 0.0
    for component in normal:
        total += component**2 * (abs(component) >= distance - 1e-9)
    return max(0.5 - distance, 0.0) * slant**2 / max(total, 1e-9)


@inlined
def _gather(
    faces: Floats,
    starts: Ints,
    grid: Ints,
    face: int,
    radius: float,
    picks: Ints,
    near: Floats,
) -> int:
    """List the faces nearby, and return how many vectors of lanes they fill."""
    (x, y, z), count, squared = row(faces, face), np.uint64(0), np.float32(radius**2)
    low, high = (
        max(int((z - radius) / _BOX), 0),
        min(int((z + radius) / _BOX) + 1, grid[2]),
    )
    for i in range(
        max(int((x - radius) / _BOX), 0), min(int((x + radius) / _BOX) + 1, grid[0])
    ):
        for j in range(
            max(int((y - radius) / _BOX), 0), min(int((y + radius) / _BOX) + 1, grid[1])
        ):
            line = (i * grid[1] + j) * grid[2]
            for other in range(
                np.uint64(starts[line + low]), np.uint64(starts[line + high])
            ):
                offset = faces[other, 0] - x, faces[other, 1] - y, faces[other, 2] - z
                picks[count] = other
                count += np.uint64(
                    (dot(offset, offset) < squared) & (count < _MAX_FACES)
                )
    for n in range(count):
        own = faces[picks[n]]
        offset = own[0] - x, own[1] - y, own[2] - z
        near[0, n], near[1, n], near[2, n] = offset
        near[3, n], near[4, n], near[5, n] = own[3], own[4], own[5]
        near[_FALLOFF, n] = np.float32(1) - dot(offset, offset) / squared
    near[_FALLOFF, int(count) : int(count) + NARROW] = 0
    return (int(count) + NARROW - 1) // NARROW


@inlined
def _single(vector: Vector) -> Vector:
    return np.float32(vector[0]), np.float32(vector[1]), np.float32(vector[2])


@inlined
def _normal(
    near: Floats, lanes: Floats, count: int, guess: Vector, least: float
) -> Vector:
    """Return the mean direction of the faces that do not look the other way."""
    axis = _single(guess)
    for i in range(np.uint64(count * NARROW)):
        along = dot(axis, (near[3, i], near[4, i], near[5, i]))
        near[_WEIGHT, i] = near[_FALLOFF, i] * np.float32(along > np.float32(least))
    x = y = z = like(narrow(lanes, (0, 0)), 0)
    for i in range(count):
        weight = narrow(lanes, (_WEIGHT, i))
        x += weight * narrow(lanes, (3, i))
        y += weight * narrow(lanes, (4, i))
        z += weight * narrow(lanes, (5, i))
    found = scaled_sum((total(x), total(y), total(z)), 1e-3, guess)
    return scaled(1 / np.sqrt(dot(found, found)), found)


@inlined
def _patch(
    near: Floats, lanes: Floats, count: int, normal: Vector, radius: float, gram: Floats
) -> tuple[float, float]:
    """Fit a paraboloid. Return its height at the face, and its relative misfit."""
    sideways = 1.0 * (abs(normal[0]) < 0.7)
    first = cross(normal, (sideways, 1 - sideways, 0.0))
    first = scaled(1 / (radius * np.sqrt(dot(first, first))), first)
    second, axis = _single(cross(normal, first)), _single(normal)
    for i in range(np.uint64(count * NARROW)):
        along = dot(axis, (near[3, i], near[4, i], near[5, i]))
        near[_WEIGHT, i] = near[_FALLOFF, i] * np.float32(along > np.float32(-0.2))
    weights = like(narrow(lanes, (0, 0)), 0)
    for i in range(count):
        offset = narrow(lanes, (0, i)), narrow(lanes, (1, i)), narrow(lanes, (2, i))
        direction = narrow(lanes, (3, i)), narrow(lanes, (4, i)), narrow(lanes, (5, i))
        u, v, along = (
            dot(_single(first), offset),
            dot(second, offset),
            dot(axis, direction),
        )
        weights += narrow(lanes, (_WEIGHT, i))
        # Rounding moves a face along its own direction, by up to half a voxel.
        root = sqrt(12 * narrow(lanes, (_WEIGHT, i)) / (along * along + 0.15))
        terms = u * u, u * v, v * v, u, v, like(u, 1), dot(axis, offset)
        for k in range(7):
            store(lanes, (_TERMS + k, i), root * terms[k])
    for a in range(7):
        for b in range(a + 1):
            sums = like(weights, 0)
            for i in range(count):
                sums += narrow(lanes, (_TERMS + a, i)) * narrow(lanes, (_TERMS + b, i))
            gram[a, b] = total(sums)
    # Eliminating the other terms leaves the constant, and then the residual.
    for a in range(6):
        gram[a, a] += 0.1
        for b in range(a + 1, 7):
            for c in range(a + 1, b + 1):
                gram[b, c] -= gram[b, a] * gram[c, a] / gram[a, a]
    return gram[6, 5] / gram[5, 5], gram[6, 6] / max(total(weights) - 4, 1e-9)
