"""The error measures of the forward modelling literature, as plain ratios.

Each compares columns: the first axis runs over sensors, and any others are kept.
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats


def _pair(values: ArrayLike, reference: ArrayLike) -> tuple[Floats, Floats]:
    a, b = np.asarray(values, float), np.asarray(reference, float)
    if a.shape != b.shape or not a.ndim:
        raise ValueError(
            "values and reference must be arrays of one shape, (n_sensors, ...), got "
            f"{a.shape} and {b.shape}."
        )
    return a, b


def _length(columns: Floats) -> Floats:
    """Return the norms to divide by: NaN, and not zero, for a silent column."""
    lengths = norm(columns, axis=0)
    return np.where(lengths > 0, lengths, np.nan)


def relative_error(values: ArrayLike, reference: ArrayLike) -> Floats:
    """Compute the relative error (RE), ``|a - b| / |b|``, of each column.

    Parameters
    ----------
    values : array, shape (n_sensors, ...)
        The fields under test, ``a``.
    reference : array, shape (n_sensors, ...)
        The true fields, ``b``.

    Returns
    -------
    ndarray, shape (...)
        0 for equal fields, 0.01 for 1 %. NaN where the reference is zero.

    Examples
    --------
    >>> reference = np.array([[3.0, 1.0], [4.0, 0.0]])
    >>> mne_fem.validation.relative_error(reference * [1.01, -1], reference)
    array([0.01, 2.  ])
    """
    a, b = _pair(values, reference)
    return norm(a - b, axis=0) / _length(b)


def rdm(values: ArrayLike, reference: ArrayLike) -> Floats:
    """Compute the relative difference measure, ``|a / |a| - b / |b||``, of each column.

    Parameters
    ----------
    values : array, shape (n_sensors, ...)
        The fields under test, ``a``.
    reference : array, shape (n_sensors, ...)
        The true fields, ``b``.

    Returns
    -------
    ndarray, shape (...)
        From 0 for equal topographies to 2 for opposite ones. Some papers report half
        of this. NaN where either field is zero.

    Examples
    --------
    >>> reference = np.array([[3.0, 1.0], [4.0, 0.0]])
    >>> mne_fem.validation.rdm(reference * [2, -1], reference)
    array([0., 2.])
    """
    a, b = _pair(values, reference)
    return norm(a / _length(a) - b / _length(b), axis=0)


def mag(values: ArrayLike, reference: ArrayLike) -> Floats:
    """Compute the magnification factor (MAG), ``|a| / |b|``, of each column.

    Parameters
    ----------
    values : array, shape (n_sensors, ...)
        The fields under test, ``a``.
    reference : array, shape (n_sensors, ...)
        The true fields, ``b``.

    Returns
    -------
    ndarray, shape (...)
        1 for equal magnitudes. NaN where the reference is zero.

    Examples
    --------
    >>> reference = np.array([[3.0, 1.0], [4.0, 0.0]])
    >>> mne_fem.validation.mag(reference * [2, -1], reference)
    array([2., 1.])
    """
    a, b = _pair(values, reference)
    return norm(a, axis=0) / _length(b)
