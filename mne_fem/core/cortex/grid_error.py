"""The error of the grid on which a cortex is resolved.

A finer mesh leaves that grid as it is. Its part of a lead field is a 3 by 3 matrix for
each source, so its error shows in how that matrix changes on a grid half as fine.
"""

from dataclasses import replace

import numpy as np

from ..._runtime.arrays import Floats
from ...geometry.tissue_map import TissueMap, map_of_fractions
from .correction import Correction
from .fine_fields import solve_fine_fields

# The change on the coarser grid, divided by the error. It is 3 at second order.
# It is checked by the folded rows of `tests.benchmarks.error_estimates --honesty`.
_GROWTH = 2.6


def coarser(tissues: TissueMap) -> TissueMap:
    """Return the map with voxels twice as wide, and empty ones at its far ends."""

    def means(tissue: int) -> Floats:
        values = tissues.volume_of(tissue)
        values = np.pad(values, [(2, 4 + n % 2) for n in values.shape])
        for _ in range(3):
            values = np.moveaxis(values[::2] + values[1::2], 0, -1) / 2
        return values

    to_fine = np.diag([2.0, 2.0, 2.0, 1.0])
    to_fine[:3, 3] = -1.5
    fractions = [means(k) if held else None for k, held in enumerate(tissues.present)]
    return map_of_fractions(fractions, tissues.affine @ to_fine)


def grid_error(correction: Correction, points: Floats) -> Floats:
    """Return matrices, (n, 3, 3), that take lead fields to their grid error."""
    fine, changes = correction.fine, np.zeros((len(points), 3, 3))
    tissues, known = correction.tissues_at(points)
    if known.any():
        halved = solve_fine_fields(replace(fine.grid, brain=coarser(fine.grid.brain)))
        own, other = (
            fields.gradients(points[known], tissues[known]) for fields in (fine, halved)
        )
        changes[known] = (other - own) @ np.linalg.pinv(own) / _GROWTH
    return changes
