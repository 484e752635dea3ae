"""One way of laying out a label volume, however it was stored."""

from itertools import permutations

import numpy as np

from ..._runtime.arrays import Floats, Ints


def standard_view(voxels: Ints, affine: Floats) -> tuple[Ints, Floats]:
    """Crop to the nonzero voxels, and turn the axes by a rule of the head's own shape.

    What follows then cannot depend on how the head was stored or how it lay. Where
    the head is symmetric, the axes are those closest to RAS. They may be left-handed.
    """
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    nearest = max(
        permutations(range(3)),
        key=lambda axes: np.abs(directions[range(3), axes]).prod(),
    )
    voxels, affine = voxels.transpose(nearest), affine[:, [*nearest, 3]]
    profiles = []  # the sum of the labels in each slice
    for axis in range(3):
        sums = voxels.sum(axis=tuple({0, 1, 2} - {axis}), dtype=np.int64)
        used = np.flatnonzero(sums)
        kept = np.arange(used[0], used[-1] + 1)
        ahead, back = sums[kept].tolist(), sums[kept[::-1]].tolist()
        step = 1 if (ahead, affine[axis, axis]) >= (back, 0) else -1
        voxels = voxels.take(kept[::step], axis)
        affine[:, 3] += kept[::step][0] * affine[:, axis]
        affine[:, axis] *= step
        profiles.append((len(kept), max(ahead, back)))
    order = sorted(range(3), key=profiles.__getitem__)
    return np.ascontiguousarray(voxels.transpose(order)), affine[:, [*order, 3]]
