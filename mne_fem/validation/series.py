"""The potential of a dipole anywhere in a layered anisotropic sphere.

It is the gradient, with respect to the source position r0, of

    sum_n (2 n + 1) / (4 pi) g_n(r, r0) P_n(cos angle),

with g_n from `shells`. The terms do not decay when sensor and source are at one radius.
Away from the source they oscillate, though, so tapering N of them with a smooth window
leaves an error that falls exponentially with N times the distance between the two.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike
from scipy.special import erfc

from .._runtime.arrays import Floats, Ints, format_mm
from .._runtime.jit import kernel
from ..head.tissue import Conductivity, check_conductivity
from .points import as_center, as_points
from .shells import Shells

# Terms per radian of distance, and the window's steepness: they leave about 1e-9.
_TERMS, _STEEPNESS = 100.0, 10.0
_MAX_TERMS = 2**20
_BLOCK = 2**20  # coefficients held at once
_TINY = 1e-12  # a point within this fraction of the radius is at the centre


def eeg_sphere(
    electrodes: ArrayLike,
    dipoles: ArrayLike,
    radii: ArrayLike,
    conductivity: Sequence[Conductivity],
    *,
    center: ArrayLike = (0.0, 0.0, 0.0),
) -> Floats:
    """Compute the exact electric lead field of a layered, anisotropic sphere.

    This is the series of de Munck and Peters (1993), summed to about eight digits.

    Parameters
    ----------
    electrodes : array, shape (n_sensors, 3)
        Positions in m: on the outer surface, or anywhere inside it.
    dipoles : array, shape (n_dipoles, 3)
        Source positions in m, in any layer. One on an interface is in the inner layer.
    radii : array, shape (n_layers,)
        The outer radius of each layer in m, from the inside out.
    conductivity : sequence
        For each layer, a number in S/m or a ``(radial, tangential)`` pair.
    center : array, shape (3,)
        The sphere's centre, in m.

    Returns
    -------
    ndarray, shape (n_sensors, 3 * n_dipoles)
        In V / (A m), for moments along x, y and z of each dipole in turn. The
        potential has zero mean over the outer surface.

    Examples
    --------
    Over a central dipole in a uniform sphere, the potential is ``3 / (4 pi sigma R²)``:

    >>> gain = mne_fem.validation.eeg_sphere([[0, 0, 0.1]], [[0, 0, 0]], [0.1], [0.3])
    >>> print(f"{gain[0, 2]:.3f} {3 / (4 * np.pi * 0.3 * 0.1**2):.3f}")
    79.577 79.577
    """
    shells, origin = _make_shells(radii, conductivity), as_center(center)
    r, toward = _polar(electrodes, "electrodes", origin, shells)
    r0, outward = _polar(dipoles, "dipoles", origin, shells)
    if shells.radial[0] != shells.tangential[0] and (r0 < 1e-9 * shells.radii[0]).any():
        raise ValueError(
            "A dipole lies at the centre of an anisotropic core, where the radial "
            "direction is undefined. Move it, or make the first layer isotropic."
        )
    cosines = np.clip(outward @ toward.T, -1, 1)
    decay = np.sqrt(min((shells.tangential / shells.radial).min(), 1))
    distances = np.hypot(np.arccos(cosines), decay * np.log(r0[:, None] / r))
    if (close := np.argwhere(distances < _TERMS / _MAX_TERMS)).size:
        source, sensor = close[0]
        raise ValueError(
            f"Dipole {source} lies on electrode {sensor}, at "
            f"{format_mm(origin + r[sensor] * toward[sensor])}, where its potential "
            "is infinite. Move or drop one of them."
        )
    levels = np.ceil(np.log2(np.maximum(_TERMS / distances, 64))).astype(int)
    along, across = _sum_series(shells, r, r0, cosines, levels)
    gain = across.T[..., None] * toward[:, None]
    gain += (along - across * cosines).T[..., None] * outward
    return gain.reshape(len(r), 3 * len(r0))


def _make_shells(radii: ArrayLike, conductivity: Sequence[Conductivity]) -> Shells:
    outer = np.atleast_1d(np.asarray(radii, float))
    steps = np.diff(outer, prepend=0)
    if (
        outer.ndim != 1
        or not outer.size
        or not (np.isfinite(steps) & (steps > 0)).all()
    ):
        raise ValueError(f"radii must be positive and increasing, in m, got {radii!r}.")
    values = list(conductivity) if np.iterable(conductivity) else [conductivity]
    if len(values) != len(outer):
        raise ValueError(
            f"Give one conductivity per layer, got {len(values)} for {len(outer)}."
        )
    pairs = [
        np.broadcast_to(check_conductivity(value, f"layer {layer}"), 2)
        for layer, value in enumerate(values)
    ]
    return Shells(outer, *np.transpose(pairs))


def _polar(
    values: ArrayLike, name: str, origin: Floats, shells: Shells
) -> tuple[Floats, Floats]:
    """Return the radii and directions of points that must lie in the sphere."""
    points, scalp = as_points(values, name) - origin, shells.radii[-1]
    points[norm(points, axis=1) < _TINY * scalp] = (0, 0, _TINY * scalp)
    r = norm(points, axis=1)
    if (outside := np.flatnonzero(r > scalp * (1 + 1e-6))).size:
        raise ValueError(
            f"{len(outside)} of the {name} lie outside the sphere, by up to "
            f"{1e3 * (r.max() - scalp):.3g} mm, the first being row {outside[0]}. "
            "Check center, and that positions and radii are in m."
        )
    # Points on the scalp then share one radius, and so their coefficients.
    return np.where(r > scalp * (1 - 1e-12), scalp, r), points / r[:, None]


def _sum_series(
    shells: Shells, r: Floats, r0: Floats, cosines: Floats, levels: Ints
) -> Floats:
    """Sum ``2 ** levels`` terms of the radial and tangential series for each pair."""
    sums = np.empty((2, *cosines.shape))
    radii, shell = np.unique(r, return_inverse=True)
    for level in np.unique(levels):
        n = np.arange(2**level)
        weights = (2 * n + 1) / (8 * np.pi) * erfc(_STEEPNESS * (n / len(n) - 0.5))
        sources, sensors = np.nonzero(levels == level)
        keys, rows = np.unique(
            sources * len(radii) + shell[sensors], return_inverse=True
        )
        step = _BLOCK // len(n)
        for start in range(0, len(keys), step):
            source, radius = np.divmod(keys[start : start + step], len(radii))
            slope, value = shells.green(radii[radius], r0[source], len(n))
            block = rows // step == start // step
            pairs = sources[block], sensors[block]
            found = np.empty((2, block.sum()))
            _legendre_sums(
                cosines[pairs],
                rows[block] - start,
                slope * weights,
                value * weights,
                found,
            )
            sums[:, *pairs] = found
    return sums


@kernel
def _legendre_sums(x: Floats, rows: Ints, a: Floats, b: Floats, sums: Floats) -> None:
    """Store the sums of ``a[row, n] P_n(x)`` and of ``b[row, n] P_n'(x)``."""
    for i in range(len(x)):
        before, legendre, derivative, first, second = 0.0, 1.0, 0.0, 0.0, 0.0
        for n in range(a.shape[1]):
            first += a[rows[i], n] * legendre
            second += b[rows[i], n] * derivative
            derivative = x[i] * derivative + (n + 1) * legendre
            ratio = n / (n + 1)
            before, legendre = legendre, (1 + ratio) * x[i] * legendre - ratio * before
        sums[0, i], sums[1, i] = first, second
