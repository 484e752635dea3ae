"""A scan's intensities as a mixture of an atlas's classes, each with a histogram."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._runtime.arrays import Floats, Ints
from .atlas import GREY, WHITE, log_likelihood
from .intensity import bias_field

# The mean and spread of each class in a T1, as fractions of the white matter's.
MEANS = np.array([0, 0.7, 0.5, 0.2, 0.3, 0.65, 1])
_SPREADS = np.array([0.1, 0.4, 0.4, 0.2, 0.15, 0.15, 0.12])
_BINS, _BRIGHTEST = 48, 2.0  # of a histogram, up to so many times the white matter


class Mixture(NamedTuple):
    """Samples of a scan, and the histograms that explain them."""

    points: Floats  # (n, 3), voxels
    values: Floats  # (n,), as fractions of the white matter's
    histograms: Floats  # (n_bins, n_classes)

    @property
    def _bins(self) -> Ints:
        return (self.values * (_BINS / _BRIGHTEST)).clip(0, _BINS - 1).astype(np.intp)

    @property
    def densities(self) -> Floats:
        """The density of each sample's value in each class, (n, n_classes)."""
        return self.histograms[self._bins]

    def every(self, step: int) -> "Mixture":
        """Return a part of the samples."""
        return Mixture(self.points[::step], self.values[::step], self.histograms)

    def fitted(self, priors: Floats, moved: Floats, bias: bool = False) -> "Mixture":
        """Take a step of expectation-maximisation, given the points in the atlas."""
        posterior, own = log_likelihood(priors, moved, self.densities)[2], self
        white, grey = posterior[:, WHITE] > 0.5, posterior[:, GREY] > 0.5
        known = np.flatnonzero((white | grey) & (self.values > 0.05))[::3]
        if bias and white[known].sum() > 100:
            field = bias_field(self.points[known], self.values[known], grey[known])
            own = self._replace(values=self.values / field(*self.points.T))
        bins = own._bins
        counts = np.column_stack([np.bincount(bins, p, _BINS) for p in posterior.T])
        smoothed = ndimage.gaussian_filter1d(counts, 0.7, axis=0)
        return own._replace(histograms=_normalised(smoothed))


def first_mixture(points: Floats, values: Floats) -> Mixture:
    """Return the samples with histograms that suit any T1."""
    levels = (np.arange(_BINS)[:, None] + 0.5) * _BRIGHTEST / _BINS
    gaussians = np.exp(-0.5 * ((levels - MEANS) / _SPREADS) ** 2)
    return Mixture(points.astype(np.float32), values, _normalised(gaussians))


def _normalised(counts: Floats) -> Floats:
    shares = counts / (counts.sum(axis=0) + 1e-9)
    return (shares + 0.01 / _BINS).astype(np.float32)
