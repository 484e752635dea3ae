"""Connected components of a mask, whose voxels are joined by their faces.

They are found among the runs of voxels along the last axis, of which a head has far
fewer than voxels.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.arrays import Ints, Mask


class _Runs(NamedTuple):
    """A mask's runs, by their flat indices in the `_padded` mask."""

    shape: tuple[int, ...]  # of the mask
    ends: Ints  # (2 n,), each run's first voxel and the one after its last
    pieces: Ints  # (n,), each run's component

    def mask(self, kept: Mask) -> Mask:
        """Return the voxels of some runs."""
        shape = np.add(self.shape, 2)
        values = np.zeros(len(self.ends) + 1, bool)
        values[1::2] = kept
        found = values.repeat(np.diff(self.ends, prepend=0, append=shape.prod()))
        return found.reshape(shape)[(slice(1, -1),) * len(shape)].copy()


def connected(mask: Mask, seeds: Mask) -> Mask:
    """Return the mask's components that hold a seed."""
    runs = _runs(mask)
    seeded = np.logical_or.reduceat(_padded(seeds), runs.ends)[::2]
    return runs.mask(np.isin(runs.pieces, runs.pieces[seeded]))


def largest(mask: Mask) -> Mask:
    """Return the mask's largest component."""
    runs = _runs(mask)
    sizes = np.bincount(runs.pieces, np.diff(runs.ends)[::2], minlength=1)
    return runs.mask(runs.pieces == sizes.argmax())


def fill_holes(mask: Mask) -> Mask:
    """Add all of the background but its largest component."""
    return ~largest(~mask)


def _padded(mask: Mask) -> Mask:
    return np.pad(mask.astype(bool, copy=False), 1).ravel()


def _runs(mask: Mask) -> _Runs:
    ends = np.flatnonzero(np.diff(_padded(mask))) + 1
    starts, stops, count = ends[::2], ends[1::2], len(ends) // 2
    links = sparse.csr_array((count, count), dtype=bool)
    for stride in np.cumprod(np.add(mask.shape, 2)[:0:-1]):
        # The runs that each one touches in the next line along an axis are consecutive.
        first = np.searchsorted(stops, starts + stride, "right")
        counts = np.searchsorted(starts, stops + stride) - first
        rows = np.append(0, np.cumsum(counts))
        others = np.arange(rows[-1]) + (first - rows[:-1]).repeat(counts)
        links += sparse.csr_array((np.ones(rows[-1], bool), others, rows), links.shape)
    return _Runs(mask.shape, ends, sparse.csgraph.connected_components(links, False)[1])
