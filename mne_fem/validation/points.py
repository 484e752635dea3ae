"""Checks on the positions that the exact solutions take."""

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats


def as_points(values: ArrayLike, name: str) -> Floats:
    """Return one or several finite 3-vectors as an array of shape (n, 3)."""
    points = np.atleast_2d(np.asarray(values, float))
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"{name} must have shape (n, 3), got {np.shape(values)}.")
    if not np.isfinite(points).all():
        row = np.flatnonzero(~np.isfinite(points).all(axis=1))[0]
        raise ValueError(f"{name} must be finite, but row {row} is {points[row]}.")
    return points


def as_center(center: ArrayLike) -> Floats:
    """Return one finite 3-vector."""
    if np.shape(center) != (3,):
        raise ValueError(f"center must be three numbers in m, got {center!r}.")
    return as_points(center, "center")[0]
