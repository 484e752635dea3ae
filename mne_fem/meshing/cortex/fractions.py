"""White matter, grey matter and CSF as smooth regions, from a FreeSurfer aseg.

Each tissue's voxels are blurred into a fraction, and a point belongs to the tissue
whose fraction is largest there. That removes the voxels' staircase, and lets white
matter touch CSF directly, as it does in the ventricles.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import find_objects, gaussian_filter, map_coordinates

from ..._runtime.arrays import Array
from ...geometry.scans import to_voxels

WHITE, GREY, CSF = range(3)
# FreeSurferColorLUT numbers. Every other structure is grey matter, the brain stem
# included, so that MNE's subcortical source spaces lie in source tissue.
_WHITE = [2, 41, 7, 46, 77, 78, 79, 85, 192, *range(250, 256), 5001, 5002]
_WHITE += [*range(3000, 5000)]  # the parcels of wmparc
# Background, ventricles, CSF, vessels and choroid plexus
_FLUID = [0, 4, 5, 14, 15, 24, 30, 31, 43, 44, 62, 63, 72]
_STEP = 1e-3  # m, of the grid that holds the fractions
_BLUR_VOXELS, _LEAST_BLUR = 0.45, 0.7e-3  # a sheet one voxel thick survives both


def classify(labels: Array) -> Array:
    """Return WHITE, GREY or CSF for each FreeSurfer label."""
    tissues = np.full(labels.shape, GREY, np.int8)
    tissues[np.isin(labels, _WHITE)] = WHITE
    tissues[np.isin(labels, _FLUID)] = CSF
    return tissues


@dataclass(frozen=True, eq=False)
class BrainMap:
    """The fractions of the three tissues on a grid. Beyond it all is CSF."""

    fractions: Array  # (3, nx, ny, nz)
    affine: Array  # (4, 4), from the grid's indices to m

    def at(self, points: Array) -> Array:
        """Return the fractions at these points, (n, 3)."""
        where = to_voxels(points, self.affine).T
        white, grey = (map_coordinates(f, where, order=1) for f in self.fractions[:2])
        return np.column_stack([white, grey, 1 - white - grey])

    def margin(self, points: Array, pairs: Array) -> Array:
        """Return the fraction of each point's first tissue less its second's."""
        first, second = np.take_along_axis(self.at(points), pairs, axis=1).T
        return first - second

    def gradient(self, points: Array, pairs: Array) -> Array:
        """Return the gradient of `margin`, (n, 3), 1/m."""
        differences = [
            self.margin(points + step, pairs) - self.margin(points - step, pairs)
            for step in np.eye(3) * _STEP / 2
        ]
        return np.column_stack(differences) / _STEP

    def crossings(self) -> tuple[Array, Array]:
        """Return where grid lines cross interfaces, (n, 3), and the tissues, (n, 2)."""
        tissue = self.fractions.argmax(axis=0)
        points, pairs = [], []
        for axis, step in enumerate(np.eye(3, dtype=int)):
            start = np.argwhere(np.diff(tissue, axis=axis))
            here, there = tuple(start.T), tuple((start + step).T)
            a, b = tissue[here], tissue[there]
            before = self.fractions[a, *here] - self.fractions[b, *here]
            after = self.fractions[b, *there] - self.fractions[a, *there]
            points.append(start + np.outer(before / (before + after), step))
            pairs.append(np.sort(np.column_stack([a, b]), axis=1))
        return self.positions(np.concatenate(points)), np.concatenate(pairs)

    def positions(self, indices: Array) -> Array:
        """Return the points at these places of the grid, (n, 3), m."""
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]


def make_brain_map(tissues: Array, affine: Array) -> BrainMap:
    """Smooth a volume of WHITE, GREY and CSF, whose affine leads to m."""
    from nibabel import orientations

    # One axis order and no rounding noise, so that the mesh does not depend on how
    # the file was stored.
    turn = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(turn, tissues.shape)
    affine = np.column_stack([affine[:, :3].round(8), affine[:, 3].round(6)])
    tissues = orientations.apply_orientation(tissues, turn)
    box: Any = find_objects((tissues != CSF).astype(np.int8))[0]
    pad = 4
    tissues = np.pad(tissues[box], pad, constant_values=CSF)
    voxel = np.linalg.norm(affine[:3, :3], axis=0)
    repeats = np.maximum(np.round(voxel / _STEP), 1).astype(int)
    for axis, count in enumerate(repeats):
        tissues = np.repeat(tissues, count, axis=axis)
    to_image = np.diag([*(1 / repeats), 1.0])
    to_image[:3, 3] = [s.start - pad - 0.5 for s in box] + 0.5 / repeats
    blur = np.maximum(_BLUR_VOXELS * voxel, _LEAST_BLUR) * repeats / voxel
    white, grey = (
        gaussian_filter((tissues == tissue).astype(np.float32), blur)
        for tissue in (WHITE, GREY)
    )
    return BrainMap(np.stack([white, grey, 1 - white - grey]), affine @ to_image)
