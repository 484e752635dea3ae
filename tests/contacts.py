"""Implanted contacts in a sphere, and their errors against the exact series."""

import mne
import numpy as np

from mne_fem.validation import eeg_sphere, layouts


def contact_info(positions, kinds="seeg"):
    info = mne.create_info(len(positions), 1000.0, kinds)
    for channel, position in zip(info["chs"], positions, strict=True):
        channel["loc"][:] = np.append(position, np.zeros(9))
    return info


def contacts_under(radius, depths):
    """Spread contacts out, at these depths in mm under a sphere."""
    return layouts.spiral(len(depths)) * (radius - 1e-3 * np.array(depths))[:, None]


def contact_errors(transfer, row, contact, distance, radii, conductivity, count=40):
    """Return a contact's errors for dipoles this far from it, 1 mm deep or more."""
    points = contact + distance * layouts.spiral(count)
    points = points[np.linalg.norm(points, axis=1) < radii[0] - 1e-3]
    exact = eeg_sphere(contact[None], points, radii, conductivity).reshape(-1, 3)
    gain = transfer.gain(points)[row].reshape(-1, 3)
    return np.linalg.norm(gain - exact, axis=1) / np.linalg.norm(exact, axis=1)
