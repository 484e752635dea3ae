"""A T1's intensities as fractions of the white matter's, without the bias field."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from .._runtime.arrays import Floats, Mask, Numbers
from .morphology import dilate, smooth

_PADDED = 0.2  # of the voxels on an image's sides: no noise repeats a value so often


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


def from_zero(values: Floats) -> Floats:
    """Move an image's darkest values to 0, with what pads or masks it, in place."""
    missing = ~np.isfinite(values)
    sides = np.hstack([values.swapaxes(0, a)[[0, -1]].ravel() for a in range(3)])
    levels, counts = np.unique(sides, return_counts=True)
    some = values[::3, ::3, ::3][~missing[::3, ::3, ::3]]
    darkest = np.percentile(some, 0.1) if len(some) else 0
    if counts.max() > _PADDED * len(sides):
        missing |= values == levels[counts.argmax()]
    values -= darkest
    values[missing] = 0
    return values.clip(0, out=values)


def noise_floor(t1: Floats, around: Mask) -> float:
    """Return the level of the darkest bone and air in a mask, but for masked voxels."""
    blurred = smooth(t1, 1)[around & ~dilate(t1 == 0, 1)]
    return float(np.percentile(blurred, 2)) if len(blurred) else 0.0


def without_floor(t1: Floats, floor: float) -> Floats:
    """Take the noise's power out of a magnitude image. Only zeros end up as 0."""
    return np.sqrt((t1**2 - floor**2).clip(1e-6 * floor**2)) * (t1 > 0)


def fluid_level(t1: Floats, deep: Mask, grey: float) -> float:
    """Return the intensity of CSF, which is the darkest that is deep in the brain."""
    values = t1[deep]
    darkest = float(np.percentile(values, 0.3))
    return float(np.median(values[values <= darkest + max(grey - darkest, 0) / 4]))
