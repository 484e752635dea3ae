"""A T1's intensities as fractions of the white matter's, without the bias field."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask, Numbers
from .morphology import closing, dilate, erode, fill_holes

_LEAST_FIT = 0.5  # a correlation, far under that of a scan with its own aseg
_SHIFT = 4  # mm, which improves the fit of an aseg that is off by more than half of it


def bias_field(points: Floats, values: Floats, grey: Mask) -> Callable[..., Floats]:
    """Fit a field whose logarithm is a quadratic to samples of white and grey matter.

    The result takes x, y and z, and returns the white matter's intensity there.
    """
    centre, spread = points.mean(axis=0), points.std(axis=0) + 1e-6
    terms = [t for n in (0, 1, 2) for t in combinations_with_replacement(range(3), n)]
    x = (points - centre) / spread
    design = np.column_stack([*(x[:, list(t)].prod(axis=1) for t in terms), grey])
    logs, weights = np.log(values), np.ones(len(points))
    for _ in range(4):  # reweighted, as some voxels are vessels, lesions or mislabelled
        fit = np.linalg.lstsq(weights[:, None] * design, weights * logs)[0]
        residuals = np.abs(design @ fit - logs)
        weights = 1 / np.hypot(1, residuals / (2 * np.median(residuals) + 1e-6))
    seen = design[:, :-1] @ fit[:-1]  # a polynomial says nothing far from its data

    def field(*places: Numbers) -> Floats:
        axes = [(a - c) / s for a, c, s in zip(places, centre, spread, strict=True)]
        total = np.zeros(np.broadcast_shapes(*map(np.shape, axes)), np.float32)
        for term, factor in zip(terms, fit, strict=False):
            for axis in term:
                factor = factor * axes[axis]
            total += np.float32(factor)
        return np.exp(total.clip(float(seen.min()), float(seen.max())))

    return field


def normalise(t1: Floats, white: Mask, grey: Mask) -> Floats:
    """Divide by the bias field, so that the white matter is 1."""
    known = np.argwhere(((white | grey) & (t1 > 0))[::3, ::3, ::3]) * 3
    field = bias_field(known.astype(float), t1[*known.T], grey[*known.T])
    return t1 / field(*np.ix_(*map(np.arange, t1.shape)))


def check_contrast(t1: Floats, white: Mask, grey: Mask) -> None:
    """Refuse an image that is not a T1 of this brain, and say why."""
    brain = white | grey
    near = dilate(brain, 2)
    level = np.median(t1[white])
    dark, bright = np.percentile(t1[dilate(near, 6) & ~near], [10, 75])
    if (t1 < -500).mean() > 0.05 or min(dark / 0.9, bright / 1.2) > level > 0:
        raise ValueError(
            "The image looks like a CT, with air far below zero or a skull that is "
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
