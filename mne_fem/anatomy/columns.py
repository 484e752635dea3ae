"""Columns along the normals of the brain's envelope, on which the skull is sought."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._runtime.arrays import Floats, Ints, Mask, unit_vectors
from .morphology import (
    nearest_label,
    sample,
    signed_distance,
    smooth,
)
from .resampling import upsample

STEP = 0.5  # mm between the samples of a column
HEIGHTS = np.arange(-6, 36, STEP)  # mm over the envelope
VAULT = -0.2  # the least upward component of a normal on the vault
_COARSE = 2  # mm, of the grid on which values spread from the columns
_SPACING = 3  # mm between columns, less than the skull's thickness changes over


@dataclass(frozen=True, eq=False)
class Columns:
    """Points on the envelope, with its normals and the graph of their neighbours."""

    level: Floats  # (nx, ny, nz), the signed distance to the envelope, mm
    feet: Floats  # (n, 3), voxels
    normals: Floats  # (n, 3)
    pairs: Ints  # (n_pairs, 2), each with the lower index first

    @cached_property
    def _points(self) -> Floats:
        return self.feet[:, None] + HEIGHTS[:, None] * self.normals[:, None]

    @cached_property
    def _voxels(self) -> Ints:
        indices = np.moveaxis(np.rint(self._points).astype(int), 2, 0)
        return np.ravel_multi_index(tuple(indices), self.level.shape, mode="clip")

    @cached_property
    def _mean(self) -> sparse.csr_array:
        n = len(self.feet)
        links = sparse.csr_array((np.ones(len(self.pairs)), self.pairs.T), (n, n))
        links = links + links.T + sparse.eye_array(n)
        return sparse.diags_array(1 / links.sum(axis=1)) @ links

    @cached_property
    def _nearest(self) -> Ints:
        """The column whose foot is nearest, for every `_COARSE`-th voxel."""
        found = np.full(np.array(self.level.shape) // _COARSE + 1, -1, np.int32)
        voxels = np.rint(self.feet / _COARSE).astype(int)
        found[*voxels.clip(0, np.array(found.shape) - 1).T] = np.arange(len(voxels))
        return nearest_label(found, found >= 0)

    def profiles(self, values: Floats) -> Floats:
        """Interpolate a volume at `HEIGHTS` along each column, (n, n_heights)."""
        return sample(values, self._points)

    def labels(self, mask: Mask) -> Mask:
        """Return a mask's nearest voxels at those samples."""
        return mask.ravel()[self._voxels]

    def averaged(self, values: Floats | Mask, rounds: int = 1) -> Floats:
        """Replace each column's values by the mean over it and its neighbours."""
        found = self._mean @ values
        for _ in range(rounds - 1):
            found = self._mean @ found
        return found

    def spread(self, values: Floats | Mask) -> Floats:
        """Give each voxel the values of the nearest columns, (n,), smoothly."""
        coarse = smooth(values[self._nearest], _SPACING / 2 / _COARSE)
        return upsample(coarse, _COARSE, tuple(slice(0, n) for n in self.level.shape))

    def beneath(self, heights: Floats) -> Mask:
        """Return the voxels under a wall, given its heights, (n,)."""
        points = self.feet + heights[:, None] * self.normals
        return self.level < self.spread(sample(self.level, points))


def columns_around(envelope: Mask) -> Columns:
    """Return columns about `_SPACING` apart, all over the brain's envelope."""
    level = smooth(signed_distance(envelope, 8, int(HEIGHTS[-1])), 1.5)
    near = np.argwhere(np.abs(level) < 0.5)
    keys = np.ravel_multi_index((near // _SPACING).T, level.shape)
    _, cells, counts = np.unique(keys, return_inverse=True, return_counts=True)
    feet = np.column_stack([np.bincount(cells, x) / counts for x in near.T])
    feet = feet[counts >= _SPACING]  # not the cells whose corner alone it cuts
    blurred = smooth(level.clip(-8, 8), 3)
    slopes = [sample(blurred, feet + e) - sample(blurred, feet - e) for e in np.eye(3)]
    normals = unit_vectors(np.column_stack(slopes) + 1e-9)
    feet -= sample(level, feet)[:, None] * normals
    pairs = KDTree(feet).query_pairs(1.45 * _SPACING, output_type="ndarray")
    alike = (normals[pairs[:, 0]] * normals[pairs[:, 1]]).sum(axis=1) > 0.5
    return Columns(level, feet, normals, pairs[alike])
