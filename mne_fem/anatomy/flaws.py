"""Refusing a scan from which no right head can come."""

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask
from .columns import HEIGHTS, VAULT, Columns
from .components import fill_holes
from .morphology import closing, dilate, erode
from .skull import Walls
from .strata import Profiles

STRIPPED = (
    "The image looks skull-stripped: it shows no scalp around the brain. Pass the "
    "whole head, such as FreeSurfer's T1.mgz or orig.mgz, not brain.mgz."
)
MP2RAGE = (
    "The skull or the air is as bright as soft tissue, as in the uniform image of an "
    "MP2RAGE. Remove its noise first, for example by multiplying with the second "
    "inversion's image."
)
_LEAST_FIT = 0.5  # a correlation, far under that of a scan with its own aseg
_SHIFT = 4  # mm, which improves the fit of an aseg that is off by more than half of it
_MOST_UNSEEN = 0.4  # of the vault, beyond which too little is left to continue
_MOST_CUT = (
    0.06,
    0.25,
)  # of the vault and of the base, where the image ends in the brain
_DARKEST_SCALP = 0.4  # of white matter, at the brightest point of the median column
_BRIGHT_AIR = 0.35  # of white matter
# The most noise in bone: a multiple of the white matter's, plus a part of its level.
_NOISY_BONE = 2, 0.06


def check_contrast(t1: Floats, white: Mask, grey: Mask) -> None:
    """Refuse an image that is not a T1 of this brain, and say why."""
    brain = white | grey
    near = dilate(brain, 2)
    level = np.median(t1[white])
    shell = dilate(near, 6) & ~near
    dark, bright = np.percentile(t1[shell], [10, 75])
    if min(dark / 0.9, bright / 1.2) > level > 0:
        raise ValueError(
            "The image looks like a CT, with a skull that is "
            "brighter than the brain. Pass a T1-weighted MRI."
        )
    points = np.argwhere(near[::2, ::2, ::2]) * 2
    expected = np.select([white[*points.T], grey[*points.T]], [1, 0.65], 0.25)

    def correlation(shift: Ints) -> float:
        values = t1[*(points + shift).clip(0, np.array(t1.shape) - 1).T]
        values = values.clip(max=np.percentile(values, 99))
        return float(np.corrcoef(values, expected)[0, 1]) if np.ptp(values) else 0.0

    fit = correlation(np.zeros(3, int))
    fluid = erode(fill_holes(closing(brain, 4)), 4) & ~brain
    if fluid.any() and np.median(t1[fluid]) > 1.2 * level > 0:
        raise ValueError(
            "The image looks like a T2: its CSF is brighter than its white matter. "
            "Pass the T1-weighted MRI from which the aseg was made."
        )
    shifts = _SHIFT * np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    if fit < _LEAST_FIT or max(map(correlation, shifts)) > fit:
        raise ValueError(
            f"The aseg does not fit the image: their correlation is {fit:.2f}"
            + ("" if fit < _LEAST_FIT else f", and higher {_SHIFT} mm away")
            + ". Pass the T1-weighted MRI from which the aseg was made, with both "
            "affines leading to the same scanner coordinates."
        )
    # A difference along all three axes removes nearly all anatomy, and leaves noise.
    rough = np.abs(np.diff(np.diff(np.diff(t1, axis=0), axis=1), axis=2)) / 8**0.5
    bone, tissue = (
        np.percentile(rough[mask[1:, 1:, 1:]], 75) for mask in (shell, white)
    )
    if bone > _NOISY_BONE[0] * tissue + _NOISY_BONE[1] * level:
        raise ValueError(MP2RAGE)


def check_walls(columns: Columns, profiles: Profiles, walls: Walls) -> None:
    """Refuse a scan that shows too little of the skull and the skin."""
    vault = columns.normals[:, 2] > VAULT
    values, known = profiles.values[vault], profiles.known[vault]
    scalp = np.maximum(walls.outer[vault, None], 3) < HEIGHTS
    if np.median((values * scalp).max(axis=1)) < _DARKEST_SCALP:
        raise ValueError(STRIPPED)
    far = values[known & (HEIGHTS > 30)]
    if len(far) and np.median(far) > _BRIGHT_AIR:
        raise ValueError(MP2RAGE)
    ends = ~profiles.known[:, HEIGHTS == 1][:, 0] & (profiles.pia > -2)
    if ends[vault].mean() > _MOST_CUT[0] or ends[~vault].mean() > _MOST_CUT[1]:
        raise ValueError(
            "The field of view cuts off a part of the brain. Pass a T1 of the whole "
            "head, or do without one: see make_template_model."
        )
    if (unseen := np.mean(~walls.seen[vault])) > _MOST_UNSEEN:
        raise ValueError(
            f"The T1 shows no outer wall of the skull over {unseen:.0%} of the vault. "
            "Pass a T1 of the whole head that is not masked, or give "
            'make_subject_model a segmentation or "bem" as skull.'
        )
