"""The brain's structures in a T1, from its intensities and a registered atlas.

The atlas says which structure may lie where, to a few millimetres. The borders between
white matter, cortex and CSF are where the intensity is half way between their levels.
"""

import numpy as np
from scipy import ndimage

from .._runtime.arrays import Floats, Ints, Mask
from .atlas import GREY, WHITE, Atlas
from .intensity import normalise
from .morphology import (
    bounding_box,
    closing,
    connected,
    dilate,
    erode,
    fill_holes,
    opening,
    smooth,
)
from .registration import Registration
from .resampling import upsample

# FreeSurfer's numbers: each cortex with the white matter under it, and the ventricles.
_UNDER = {3: 2, 42: 41, 8: 7, 47: 46}
_CEREBELLUM = [7, 8, 46, 47]
_VENTRICLES = [4, 5, 14, 15, 24, 31, 43, 44, 63]
_MARGIN = 5  # mm beyond the atlas's brain, to which the scan's may reach
_CORTEX = 5  # mm from the white matter, to which cortex may reach
_FAT = 1.35  # of white matter: brighter than any brain
_BLOCK, _FIELD = 4, 12  # mm: the grid of the local levels, and their smoothing
_WHITE_EDGE, _PIAL_EDGE = 0.5, 0.5


def label_brain(t1: Floats, atlas: Atlas, registration: Registration) -> Ints:
    """Return FreeSurfer's numbers for a T1 to which the atlas is registered."""
    solid = atlas.classes >= GREY
    crop = bounding_box(solid, _MARGIN + 3)
    box, voxels = registration.voxels_in(crop, t1.shape)
    structures, classes = atlas.structures[crop], atlas.classes[crop]
    inside = fill_holes(closing(solid[crop], 3))

    def carried(volume: Ints | Mask) -> Ints:
        return volume.ravel()[voxels]

    named = carried(structures)
    # The nearest structure that is not cerebral white matter.
    others = (structures > 0) & ~np.isin(structures, [2, 41, 77, *range(251, 256)])
    nearest = carried(_nearest(structures, others))
    kinds, within = carried(classes), carried(inside)
    allowed = carried(dilate(inside, _MARGIN))
    image = normalise(t1[box], kinds == WHITE, kinds == GREY)
    image = smooth(image, 0.5)
    cortical = np.isin(nearest, list(_UNDER))
    small = np.isin(nearest, _CEREBELLUM)
    image, grey_level, fluid_level = _levels(image, kinds, within, cortical & ~small)

    tissue = allowed & (image > fluid_level + _PIAL_EDGE * (grey_level - fluid_level))
    tissue &= (image < _FAT) | erode(within, 4)
    bright = tissue & (image > grey_level + _WHITE_EDGE * (1 - grey_level))
    core = erode(within, 3)
    white = connected(opening(bright, 1.5) & within, core & (kinds == WHITE))
    white = _grown(white | bright & core, bright, 6)
    near = dilate(white, _CORTEX) | within
    brain = connected(opening(tissue & near, 2), white) | white | tissue & core
    brain = _grown(brain, tissue & near, 2)

    found = np.where(brain, nearest, 0).astype(np.uint8)
    side = carried(_nearest(structures, np.isin(structures, [2, 41])))
    under = np.arange(256, dtype=np.uint8)
    under[list(_UNDER)] = list(_UNDER.values())
    found[white] = under[nearest[white]]
    tracts = np.isin(named, [2, 41, 77, *range(251, 256)])
    ventricle = np.isin(nearest, _VENTRICLES)
    deep = brain & (white | ~dilate(~tracts, 2)) & tracts & ~cortical
    found[deep] = named[deep]
    rim = ventricle & allowed
    wet = rim & (image < (1 + fluid_level) / 2)
    found[rim & brain & ~wet] = side[rim & brain & ~wet]
    found[wet & within] = nearest[wet & within]
    whole = np.zeros(t1.shape, np.uint8)
    whole[box] = found
    return whole


def _nearest(labels: Ints, known: Mask) -> Ints:
    where = ndimage.distance_transform_edt(
        ~known, return_distances=False, return_indices=True
    )
    return labels[*where]


def _grown(seeds: Mask, room: Mask, steps: int) -> Mask:
    for _ in range(steps):
        seeds = seeds | dilate(seeds, 1) & room
    return seeds


def _levels(
    image: Floats, kinds: Ints, within: Mask, cortical: Mask
) -> tuple[Floats, float, float]:
    """Return the image over the local white matter, and the levels of grey and CSF."""
    every = np.s_[::2, ::2, ::2]
    values, kinds, cortical = image[every], kinds[every], cortical[every]
    grey = float(np.median(values[(kinds == GREY) & cortical]))
    deep = values[erode(within[every], 3)]
    darkest = np.percentile(deep, 0.3)
    fluid = float(np.median(deep[deep <= darkest + (grey - darkest) / 4]))
    field = np.ones(values.shape, np.float32)
    for _ in range(3):
        flat = values / field
        white = (
            within[every]
            & (flat > (1 + grey) / 2)
            & (flat < _FAT)
            & ((kinds == WHITE) | cortical)
        )
        cortex = (
            within[every]
            & cortical
            & (flat <= (1 + grey) / 2)
            & (flat > (grey + fluid) / 2)
        )
        top = np.median(flat[white])
        grey = float(np.median(flat[cortex]) / top)
        weights = white + np.float32(0.3) * cortex
        ratios = values / np.where(white, np.float32(1), np.float32(grey))
        field = (smooth(weights * ratios, _FIELD / 2) + 1e-4) / (
            smooth(weights, _FIELD / 2) + 1e-4
        )
    return (
        image / upsample(field, 2, tuple(slice(0, n) for n in image.shape)),
        grey,
        fluid,
    )
