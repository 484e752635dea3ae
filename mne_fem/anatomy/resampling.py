"""Moving labels between grids."""

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask
from .._runtime.jit import kernel


def resample_labels(
    labels: Ints | Mask, to_source: Floats, shape: tuple[int, ...]
) -> Ints:
    """Give each voxel of a grid the label with the greatest trilinear weight.

    ``to_source`` is the affine from the new voxels to the old. Labels are from 0 to
    255, and 0 lies all around them.
    """
    found, votes = np.zeros(shape, np.uint8), np.zeros(256)
    padded = np.ascontiguousarray(np.pad(labels.astype(np.uint8), 1))
    _vote(padded, np.array(to_source, float, order="C"), votes, found)
    return found


def upsample(values: Floats, factor: int, box: tuple[slice, ...]) -> Floats:
    """Interpolate linearly onto a box of a grid that is so many times finer."""
    for size, side in zip(values.shape, box, strict=True):
        places = (np.arange(side.start, side.stop) / factor).clip(0, size - 1)
        weights = (1 - np.abs(places - np.arange(size)[:, None])).clip(0)
        values = np.tensordot(values, weights.astype(np.float32), (0, 0))
    return values


@kernel
def _vote(labels: Ints, a: Floats, votes: Floats, found: Ints) -> None:
    nx, ny, nz = labels.shape
    for i, j, k in np.ndindex(found.shape):
        x = a[0, 0] * i + a[0, 1] * j + a[0, 2] * k + a[0, 3] + 1
        y = a[1, 0] * i + a[1, 1] * j + a[1, 2] * k + a[1, 3] + 1
        z = a[2, 0] * i + a[2, 1] * j + a[2, 2] * k + a[2, 3] + 1
        if not (0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1):
            continue
        u, v, w = int(x), int(y), int(z)
        best, mixed = labels[u, v, w], False
        for c in range(1, 8):
            mixed |= labels[u + (c & 1), v + (c >> 1 & 1), w + (c >> 2)] != best
        if mixed:
            for c in range(8):
                p, q, r = u + (c & 1), v + (c >> 1 & 1), w + (c >> 2)
                label = labels[p, q, r]
                votes[label] += (1 - abs(x - p)) * (1 - abs(y - q)) * (1 - abs(z - r))
                if votes[label] > votes[best]:
                    best = label
            for c in range(8):
                votes[labels[u + (c & 1), v + (c >> 1 & 1), w + (c >> 2)]] = 0
        found[i, j, k] = best
