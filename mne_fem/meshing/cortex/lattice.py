"""The points of a body-centred cubic lattice that is finer in some places."""

from collections.abc import Callable

import numpy as np

from ..._runtime.arrays import Floats, Mask


def graded_lattice(
    low: Floats, high: Floats, spacing: float, fine: Callable[[Floats], Mask]
) -> Floats:
    """Return points in a box, (n, 3), m, closer where ``fine`` says so.

    There the cubes are ``2 * spacing`` wide, so that quadratic elements have their
    nodes ``spacing`` apart along the axes. Elsewhere they are twice that.
    """
    # With few digits, points that share a sphere do so exactly, and make no flat cell.
    mantissa, exponent = np.frexp(spacing)
    unit = np.ldexp(np.round(256 * mantissa) / 256, exponent)
    first = 4 * np.floor(low / unit / 4).astype(int)
    kept = np.zeros(np.ceil(high / unit).astype(int) - first + 1, bool)
    kept[::4, ::4, ::4] = kept[2::4, 2::4, 2::4] = True
    for start in (0, 1):
        view = kept[start::2, start::2, start::2]
        new = np.argwhere(~view)
        view[tuple(new.T)] = fine(unit * (first + start + 2 * new))
    return unit * (first + np.argwhere(kept))
