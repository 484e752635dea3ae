"""The brain's structures in a T1, from its intensities and a registered atlas.

The atlas says which structure may lie where, to a few millimetres. The borders between
white matter, cortex and CSF are where the intensity lies between their local levels.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from .._runtime.arrays import Floats, Ints, Mask
from .atlas import GREY, WHITE, Atlas
from .components import connected, fill_holes
from .intensity import fluid_level, normalise
from .morphology import (
    bounding_box,
    closing,
    dilate,
    distance,
    erode,
    nearest_label,
    opening,
    smooth,
)
from .registration import Registration
from .resampling import upsample

# FreeSurfer's numbers: each cortex with the white matter under it, and other groups.
_UNDER = {3: 2, 42: 41, 8: 7, 47: 46}
_TRACTS = [2, 41, 77, *range(251, 256)]
_CEREBELLUM = [7, 8, 46, 47]
_VENTRICLES = [4, 5, 14, 15, 24, 31, 43, 44, 63]
_MARGIN = 5  # mm beyond the atlas's brain, to which the scan's may reach
_STRAY = 8  # mm beyond the atlas's brain under the affine alone, likewise
_CORTEX = 5  # mm from the white matter, to which cortex may reach beyond the atlas's
_STEM = 3  # mm of brain stem under the lowest grey matter
_KEPT = 0.02  # of a stray vertex's way back to the brain, so that no triangle collapses
_FAT = 1.35  # of white matter: brighter than any brain
_MOST_FLUID = 0.5  # of the way from the ventricles to the cortex, for the sulci's level
_BLUR = 0.4  # mm, against noise
_FIELD = 12  # mm, over which the levels of white and grey matter are averaged
# Where each border lies, from the darker tissue's level (0) to the brighter one's (1).
# The level of CSF is that of the sulci, which is already a part of the way to cortex.
_SULCUS_EDGE, _CROWN_EDGE, _WHITE_EDGE, _FOLIA_EDGE = 0.15, 0.35, 0.58, 0.8


def label_brain(t1: Floats, atlas: Atlas, registration: Registration) -> Ints:
    """Return FreeSurfer's numbers for a T1 to which the atlas is registered."""
    crop = bounding_box(atlas.classes >= GREY, _MARGIN + 3)
    box, voxels = registration.voxels_in(crop, t1.shape)
    structures, classes = atlas.structures[crop], atlas.classes[crop]
    inside = fill_holes(closing(classes >= GREY, 3))
    tracts = _among(structures, _TRACTS)
    middle = np.nonzero(tracts.any(axis=(1, 2)))[0].mean()
    sides = np.where(np.arange(len(tracts)) < middle, np.uint8(2), np.uint8(41))
    sides = np.where(tracts, structures, sides[:, None, None])
    ventricles = structures * _among(structures, _VENTRICLES)
    walls = np.where(ventricles, ventricles, ndimage.maximum_filter(ventricles, 7))
    others = nearest_label(structures, (structures > 0) & ~tracts & (ventricles == 0))
    # The atlas at each voxel of the scan: the nearest structure that is neither
    # white matter nor a ventricle, any ventricle within 3 mm, and so on.
    nearest, walls, sides, classes = (
        labels.ravel()[voxels] for labels in (others, walls, sides, classes)
    )
    tracts, within, allowed = (
        mask.ravel()[voxels] for mask in (tracts, inside, dilate(inside, _MARGIN))
    )
    cortical, folia = _among(nearest, [*_UNDER]), _among(nearest, _CEREBELLUM)
    image = smooth(normalise(t1[box], classes == WHITE, classes == GREY), _BLUR)
    image, grey, fluid = _levels(image, classes, within, cortical & ~folia)

    # Where no bone shows, as over the orbits, the warp can run far out of the skull.
    beyond = registration.unwarped(distance(atlas.classes >= GREY, _STRAY + 1), box)
    within, allowed = within & (beyond < _STRAY / 3), allowed & (beyond < _STRAY)
    core = erode(within, 3)
    tissue = allowed & (image > fluid + _SULCUS_EDGE * (grey - fluid))
    tissue &= (image < _FAT) | core
    edge = np.where(folia, np.float32(_FOLIA_EDGE), np.float32(_WHITE_EDGE))
    bright = tissue & (image > grey + edge * (1 - grey))
    # Dura, vessels and marrow are as bright as brain, but thin or apart from it.
    white = connected(
        opening(bright, 1.5) & within, erode(within, 12) & (classes == WHITE)
    )
    white = _grown(white | bright & core, bright, 6)
    tissue &= dilate(white, _CORTEX) | within | folia
    brain = connected(opening(tissue, 2), white) | white | tissue & core
    brain = _grown(brain, tissue, 2)
    # Over the crowns of the gyri, the dura brightens the CSF.
    brain &= erode(closing(brain, 4), 2) | (
        image > fluid + _CROWN_EDGE * (grey - fluid)
    )

    under = np.arange(256, dtype=np.uint8)
    under[[*_UNDER]] = [*_UNDER.values()]
    found = np.where(white, under[nearest], nearest * brain)
    # The nuclei are nearly as bright as white matter, so the atlas draws their borders.
    # A ventricle's wall is as grey as cortex, and so are the lesions of age round it.
    lining = (walls > 0) & ~cortical & ~opening(brain & ~white, 1.5)
    deep = brain & (lining & ~white | tracts & (white & ~cortical | erode(tracts, 3)))
    found[deep] = sides[deep]
    found = np.where(brain, found, walls)
    # The warp can stretch the brain stem down the spinal cord.
    (i, j, k), up = np.ogrid[box], registration.affine[2].astype(np.float32)
    heights = up[0] * i + up[1] * j + up[2] * k
    found[heights < heights[brain & (cortical | (classes == GREY))].min() - _STEM] = 0
    whole = np.zeros(t1.shape, np.uint8)
    whole[box] = found
    return whole


def into_brain(points: Floats, brain: Mask, cranium: Mask) -> Floats:
    """Move the points, (n, 3) in voxels, that lie outside the cranium to the brain."""
    voxels = np.rint(points).astype(int).clip(0, np.array(brain.shape) - 1)
    stray, points = ~cranium[*voxels.T], points.copy()
    if stray.any():
        rim = np.argwhere(brain & ~erode(brain, 1))
        nearest = rim[KDTree(rim, balanced_tree=False).query(points[stray])[1]]
        points[stray] = nearest + _KEPT * (points[stray] - nearest)
    return points


def _among(labels: Ints, numbers: list[int]) -> Mask:
    return np.isin(np.arange(256), numbers)[labels]


def _grown(seeds: Mask, room: Mask, steps: int) -> Mask:
    for _ in range(steps):
        seeds = seeds | dilate(seeds, 1) & room
    return seeds


def _levels(
    image: Floats, classes: Ints, within: Mask, cortical: Mask
) -> tuple[Floats, Floats, float]:
    """Return the image, the cortex and the CSF over the local white matter."""
    box = tuple(slice(0, n) for n in image.shape)
    every = np.s_[::2, ::2, ::2]
    values, classes = image[every], classes[every]
    within, cortical = within[every], cortical[every]

    def local(
        samples: Floats, weights: Floats | Mask, usual: float, pull: float
    ) -> Floats:
        total, weight = (smooth(v, _FIELD / 2) for v in (weights * samples, weights))
        return (total + pull * usual) / (weight + pull)

    usual = float(np.median(values[(classes == GREY) & cortical]))
    fluid = fluid_level(values, erode(within, 3), usual)
    most = fluid + _MOST_FLUID * (usual - fluid)
    field, grey = np.ones_like(values), np.full_like(values, usual)
    for _ in range(3):
        flat = values / field
        white = (
            (flat > (1 + grey) / 2) & (flat < _FAT) & ((classes == WHITE) | cortical)
        )
        white &= within
        cortex = within & cortical & ~white & (flat > (grey + fluid) / 2) & (flat < 1)
        weights = white + np.float32(0.3) * cortex
        field = local(np.where(white, values, values / usual), weights, 1, 0.02)
        usual = float(np.median((values / field)[cortex]))
        # Vessels and the blur of the cortex make sulci brighter than ventricles.
        sulci = flat[erode(within, 1) & cortical & (flat <= (grey + fluid) / 2)]
        fluid = min(float(np.median(sulci)), most) if len(sulci) else fluid
        grey = local(values / field, cortex, usual, 0.3)
    return image / upsample(field, 2, box), upsample(grey, 2, box), fluid
