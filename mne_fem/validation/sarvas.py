"""The magnetic field outside any spherically symmetric conductor (Sarvas 1987).

For a dipole q at r0 and a point r, with a = r - r0,

    B = mu0 / (4 pi F^2) (F q x r0 - (q x r0 . r) grad F),
    F = |a| (|r| |a| + r . a).
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats
from .points import as_center, as_points


def meg_sphere(
    points: ArrayLike,
    normals: ArrayLike,
    dipoles: ArrayLike,
    *,
    center: ArrayLike = (0.0, 0.0, 0.0),
) -> Floats:
    """Compute the exact lead field of point magnetometers around a sphere.

    It includes the volume currents, and depends on neither radii nor conductivities.

    Parameters
    ----------
    points : array, shape (n_sensors, 3)
        The magnetometers, in m, outside the conductor.
    normals : array, shape (n_sensors, 3)
        The field is multiplied by these vectors: give unit vectors for tesla.
    dipoles : array, shape (n_dipoles, 3)
        The source positions, in m.
    center : array, shape (3,)
        The sphere's centre, in m.

    Returns
    -------
    ndarray, shape (n_sensors, 3 * n_dipoles)
        In T / (A m), for moments along x, y and z of each dipole in turn.

    Examples
    --------
    Of the dipoles along x, y and z, the last is radial here, and so has no field:

    >>> points, normals, dipoles = [[0.03, 0.03, 0.1]], [[0, 0, 1]], [[0, 0, 0.07]]
    >>> gain = mne_fem.validation.meg_sphere(points, normals, dipoles)
    >>> np.abs(gain) > 1e-15
    array([[ True,  True, False]])
    """
    origin = as_center(center)
    sensors = as_points(points, "points") - origin
    directions = as_points(normals, "normals")
    r0 = as_points(dipoles, "dipoles") - origin
    if len(directions) != len(sensors):
        raise ValueError(
            f"Give one normal per point, got {len(directions)} for {len(sensors)}."
        )
    nearest = norm(sensors, axis=1).min(initial=np.inf)
    if (farthest := norm(r0, axis=1).max(initial=0)) >= nearest:
        raise ValueError(
            f"A dipole is {1e3 * farthest:g} mm from the centre and a sensor only "
            f"{1e3 * nearest:g} mm. Sensors must lie outside a sphere that holds all "
            "dipoles: check center, and that positions are in m."
        )
    gain = np.empty((len(sensors), len(r0), 3))
    for row, r, normal in zip(gain, sensors, directions, strict=True):
        a = r - r0
        distance, radius, along = norm(a, axis=1), norm(r), a @ r
        f = distance * (radius * distance + along)
        shared = distance + 2 * radius + along / distance
        slope = distance**2 / radius * (r @ normal) + shared * (a @ normal)
        slope += distance * (r @ normal)
        row[:] = np.cross(r0, np.outer(1 / f, normal) - np.outer(slope / f**2, r))
    return 1e-7 * gain.reshape(len(sensors), 3 * len(r0))
