"""Separable filters on images of shape (nx, ny, nz, 4 k), four channels at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats, Ints, Mask
from ..._runtime.jit import kernel
from ..._runtime.lanes import QUAD, like, quad, quads, store, store_quads


class Taps(NamedTuple):
    """The voxels along one axis that each place reads, and their weights."""

    voxels: Ints  # (n_places, n_taps)
    weights: Floats


def gaussian_taps(
    places: Floats, size: int, width: float, reach: int, *, continued: bool
) -> Taps:
    """Return a Gaussian's taps. The image is padded with 0, or ``continued``."""
    voxels = np.rint(places).astype(int)[:, None] + np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * ((voxels - places[:, None]) / width) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    weights *= continued | (voxels >= 0) & (voxels < size)
    return Taps(voxels.clip(0, size - 1), weights.astype(np.float32))


def as_channels(volumes: Sequence[Floats | Mask]) -> Floats:
    """Return an image with these volumes as its first channels."""
    image = np.zeros((*volumes[0].shape, -(-len(volumes) // QUAD) * QUAD), np.float32)
    for a, plane in enumerate(image):
        for channel, values in enumerate(volumes):
            plane[..., channel] = values[a]
    return image


def filtered(image: Floats, taps: Sequence[Taps], planes: slice) -> Floats:
    """Return some planes of the image that is filtered along each axis."""
    first = Taps(taps[0].voxels[planes], taps[0].weights[planes])
    passes = [first, *taps[1:]]
    # The last axis is the slowest to filter, so it comes while the image is smallest.
    for axis in (0, 2, 1) if len(taps[1].voxels) > image.shape[1] else range(3):
        own = passes[axis]
        before, after = image.shape[:axis], image.shape[axis + 1 :]
        out = np.empty((*before, len(own.voxels), *after), np.float32)
        size = int(np.prod(after)) // QUAD
        _filter(*own, *(a.reshape(-1, a.shape[axis], size, QUAD) for a in (image, out)))
        image = out
    return image


@kernel
def _filter(voxels: Ints, weights: Floats, image: Floats, out: Floats) -> None:
    for a in range(len(out)):
        for m in range(len(voxels)):
            whole = out.shape[2] & ~3
            for b in range(0, whole, 4):
                sums = weights[m, 0] * quads(image, (a, voxels[m, 0], b))
                for n in range(1, voxels.shape[1]):
                    sums += weights[m, n] * quads(image, (a, voxels[m, n], b))
                store_quads(out, (a, m, b), sums)
            for b in range(whole, out.shape[2]):
                total = like(quad(image, (0, 0, 0)), 0)
                for n in range(voxels.shape[1]):
                    total += weights[m, n] * quad(image, (a, voxels[m, n], b))
                store(out, (a, m, b), total)
