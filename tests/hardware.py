"""Exact fields of electrodes with a size, and heads to try them in.

By reciprocity, a lead field is the gradient of the potential of a unit current that
enters through the electrode.
"""

from functools import cache

import mne
import numpy as np
from scipy.linalg import null_space
from scipy.special import kve

import mne_fem
from mne_fem.validation import eeg_sphere

SIGMA = 0.33


@cache
def uniform_ball(resolution=14):
    return mne_fem.make_sphere_model([0.09], [SIGMA], resolution=resolution)


def named_info(positions, kind, stem="A"):
    names = [f"{stem}{i + 1}" for i in range(len(positions))]
    info = mne.create_info(names, 1000.0, kind)
    for channel, position in zip(info["chs"], positions, strict=True):
        channel["loc"][:] = np.append(position, np.zeros(9))
    return info


def errors(gain, exact):
    """Return the relative error of one row at each point."""
    gain, exact = np.reshape(gain, (-1, 3)), np.reshape(exact, (-1, 3))
    return np.linalg.norm(gain - exact, axis=1) / np.linalg.norm(exact, axis=1)


def gradient(potential, points, step=1e-6):
    sides = [(potential(points + s) - potential(points - s)) for s in step * np.eye(3)]
    return np.column_stack(sides) / (2 * step)


def disc_rule(center, axis, radius, n=6):
    """Return points and weights that average over a disc."""
    x, w = np.polynomial.legendre.leggauss(n)
    ring = np.exp(1j * np.pi * np.arange(2 * n) / n)
    flat = radius * np.outer(np.sqrt((x + 1) / 2), ring).ravel()
    points = np.column_stack([flat.real, flat.imag]) @ null_space([axis]).T
    return center + points, np.repeat(w, 2 * n) / (4 * n)


def series_over_disc(center, radius, dipoles, radii, conductivity):
    """Average the exact series over a disc that is bent onto its sphere."""
    points, weights = disc_rule(center, center, radius)
    points *= np.linalg.norm(center) / np.linalg.norm(points, axis=1, keepdims=True)
    return weights @ eeg_sphere(points, dipoles, radii, conductivity)


def disc_on_plane(offsets, axis, radius, shorted):
    """Return the field of a disc on an insulating plane: twice that in free space."""
    points, weights = disc_rule(np.zeros(3), axis, radius, 12)

    def averaging(at):
        inverse = 1 / np.linalg.norm(at[:, None] - points, axis=2)
        return inverse @ weights / (2 * np.pi * SIGMA)

    def conducting(at):
        height, across = at @ axis, np.linalg.norm(np.cross(at, axis), axis=1)
        rims = np.hypot(across - radius, height) + np.hypot(across + radius, height)
        return np.arcsin(2 * radius / rims) / (2 * np.pi * SIGMA * radius)

    return gradient(conducting if shorted else averaging, offsets)


def band_on_tube(offsets, axis, radius, length):
    """Return the field of an even current from a band on an endless insulating tube."""
    along = offsets @ axis
    across = offsets - along[:, None] * axis
    r = np.linalg.norm(across, axis=1)
    k = (np.arange(20_000)[:, None] + 0.5) / 20_000 * 25 / (r - radius)
    spectrum = np.sinc(k * length / (2 * np.pi)) * np.exp(-k * (r - radius))
    spectrum *= -(k[1] - k[0]) / (2 * np.pi**2 * SIGMA * radius * kve(1, k * radius))
    radial = (spectrum * kve(1, k * r) * np.cos(k * along)).sum(axis=0)
    axial = (spectrum * kve(0, k * r) * np.sin(k * along)).sum(axis=0)
    return (radial / r)[:, None] * across + axial[:, None] * axis
