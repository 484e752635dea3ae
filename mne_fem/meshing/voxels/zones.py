"""Dividing a segmentation into the inside of the skull, the bone, and the rest."""

import numpy as np
import scipy

from ..._runtime.arrays import Floats, Mask
from ...geometry.tissue_map import TissueMap

_ENCLOSED = 8e-3  # m from the brain or CSF, up to which a venous sinus is inside
# The spinal canal counts as inside for this far, m, beyond the last slice that has this
# share of the largest one's area.
_CANAL, _NARROW = 0.01, 0.05


def split_zones(
    whole: TissueMap, inner: Mask, bone: Mask, scalp: Mask, sources: Mask
) -> list[TissueMap]:
    """Return maps of the three zones, which add up to the whole."""

    def mostly(tissues: Mask) -> Mask:
        return (whole.palette[:, tissues].sum(axis=1) > 0.5)[whole.voxels]

    brain = mostly(inner)
    enclosed = np.zeros_like(inner)
    for tissue in np.flatnonzero(~(inner | bone | scalp) & bone.any()):
        own = mostly(np.arange(len(inner)) == tissue)
        enclosed[tissue] = _contact(own, brain) > _contact(own, mostly(scalp))
    places = np.zeros(brain.shape, np.uint16)
    if enclosed.any():
        steps = max(round(_ENCLOSED / whole.steps.mean()), 1)
        places[
            scipy.ndimage.binary_dilation(
                brain, iterations=steps, mask=mostly(enclosed)
            )
        ] = 1
    for axis, step in enumerate(whole.steps):
        others = tuple({0, 1, 2} - {axis})
        areas = brain.sum(axis=others)
        wide = (areas >= _NARROW * areas.max()) | mostly(sources).any(axis=others)
        first, last = np.flatnonzero(wide)[[0, -1]] + [-1, 1] * np.array(
            round(_CANAL / step)
        )
        far = np.moveaxis(places, axis, 0)
        far[: max(first, 0)] = far[last + 1 :] = 2

    # Each tissue's zone: in general, beside the brain, and down the canal.
    usual = np.where(inner, 0, np.where(bone, 1, 2))
    zones = np.array([usual, np.where(enclosed, 0, usual), np.maximum(usual, 1)])
    voxels = whole.voxels + len(whole.palette) * places
    used = np.bincount(voxels.ravel(), minlength=3 * len(whole.palette)) > 0
    voxels = (np.cumsum(used) - 1).astype(np.uint16)[voxels]
    voxels.flags.writeable = False
    palettes = (whole.palette * (zones == zone)[:, None] for zone in range(3))
    return [
        TissueMap(voxels, p.reshape(len(used), -1)[used], whole.affine)
        for p in palettes
    ]


def filled(tissues: TissueMap) -> Floats:
    """Return the share of each voxel that the tissues fill."""
    return tissues.palette.sum(axis=1).astype(np.float32)[tissues.voxels]


def _contact(a: Mask, b: Mask) -> int:
    """Count the faces between two sets of voxels."""
    views = [(np.moveaxis(a, axis, 0), np.moveaxis(b, axis, 0)) for axis in range(3)]
    return sum(int((p[1:] & q[:-1] | p[:-1] & q[1:]).sum()) for p, q in views)
