"""A small four-layer sphere, and errors against the exact solutions in it."""

from functools import cache

import numpy as np

import mne_fem
from mne_fem.validation import eeg_sphere, layouts, meg_sphere
from tests.real_data import source_errors

RADII = (0.078, 0.080, 0.086, 0.092)
CONDUCTIVITY = (0.33, 1.79, 0.01, 0.43)
ELECTRODES, COILS = 0.092 * layouts.spiral(32), 0.11 * layouts.spiral(10)
INFO = layouts.sensor_info(ELECTRODES, *layouts.vector_magnetometers(COILS))


@cache
def sphere(resolution=12, conductivity=CONDUCTIVITY):
    return mne_fem.make_sphere_model(RADII, conductivity, resolution=resolution)


def dipoles(radius, count=12):
    return radius * layouts.random_axes(count, np.random.default_rng(0))[:, 0]


def worst_errors(gain, points, conductivity=CONDUCTIVITY):
    """Return the largest EEG and MEG errors of a lead field for INFO, in percent."""
    normals = np.tile(np.eye(3), (len(COILS), 1))
    meg = meg_sphere(np.repeat(COILS, 3, axis=0), normals, points)
    eeg = eeg_sphere(ELECTRODES, points, RADII, conductivity)
    pairs = (gain[len(meg) :], eeg), (gain[: len(meg)], meg)
    return np.array([100 * source_errors(*pair).max() for pair in pairs])
