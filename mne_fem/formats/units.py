"""The units of the lengths and conductivities that callers and files give."""

from collections.abc import Collection

import numpy as np

from .._runtime.arguments import check_positive
from .._runtime.arrays import Floats, frozen
from .._runtime.log import logger

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
# With the other units that FieldTrip's files and NIfTI's headers may state.
FILE_METRES = METRES | {"dm": 1e-1, "meter": 1.0, "micron": 1e-6}
MM_TO_METRES = frozen(np.diag([1e-3, 1e-3, 1e-3, 1.0]))  # as an affine
# The longest side of a head's bounding box, m: from a preterm infant's brain to an
# adult with neck and shoulders. It spans less than a factor of ten, so at most one
# unit fits.
SMALLEST_HEAD, LARGEST_HEAD = 0.055, 0.45
_MIN_BEST_CONDUCTIVITY = 0.05  # S/m: brain and scalp have 0.1 or more


def check_resolution(resolution: float) -> float:
    """Return a resolution given in mm as metres."""
    return 1e-3 * check_positive(resolution, "resolution", "mm")


def unit_scale(points: Floats, unit: str, name: str) -> float:
    """Return the factor that takes a whole head's points, (n, 3), to metres.

    ``unit`` is "m", "cm", "mm" or "auto". ``name`` names the points in errors.
    """
    if not isinstance(unit, str) or (unit != "auto" and unit not in METRES):
        raise ValueError(f'unit must be "auto", "m", "cm" or "mm", got {unit!r}.')
    if unit != "auto":
        return METRES[unit]
    size = float(np.ptp(np.asarray(points, float), axis=0).max())
    for guess, scale in METRES.items():
        if SMALLEST_HEAD <= size * scale <= LARGEST_HEAD:
            logger.info(
                f"Taking {name} to be in {guess}, which makes it a human head "
                f"{1e3 * size * scale:.0f} mm long. If it is not, state its unit."
            )
            return scale
    raise ValueError(
        f"Cannot tell the unit of {name}: its longest side is {size:.4g}, which is "
        f"not the size of a human head ({1e3 * SMALLEST_HEAD:g} to "
        f"{1e3 * LARGEST_HEAD:g} mm) "
        'in m, cm or mm. Pass unit="m", unit="cm" or unit="mm".'
    )


def check_edge(resolution: float | None) -> float | None:
    """Return the length of edge that a resolution asks for, m, or None for any."""
    return None if resolution is None else check_resolution(resolution)


def check_siemens(values: Collection[float], remedy: str) -> None:
    """Refuse a file's conductivities if they are too low for a head's in S/m."""
    if values and max(values) < _MIN_BEST_CONDUCTIVITY:
        raise ValueError(
            f"The file's conductivities, {list(values)}, are too low to be in S/m, and "
            f"may be in S/mm or S/cm. {remedy}"
        )
