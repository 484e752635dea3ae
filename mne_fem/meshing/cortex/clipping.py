"""Keeping the brain inside the inner skull, under a film of CSF.

The BEM surfaces and the aseg come from different programs, and the cortex of one often
pokes through the other.
"""

import numpy as np
from scipy import ndimage

from ..._runtime.arrays import Array
from ..._runtime.log import logger, warn
from ...geometry.bisect import shorten_edges
from ...geometry.scans import to_voxels
from ...geometry.surface import Surface
from ...geometry.triangles import enclosed_volume
from .fractions import CSF, BrainMap

FILM = 1e-3  # m, the thinnest CSF between brain and skull
_RAMP = 3e-3  # m, over which the brain's fraction falls from 1 to 0
_WARN_OUTSIDE, _MAX_OUTSIDE, _MIN_FILLED = 0.03, 0.2, 0.3  # shares of volume


def clip_to_skull(brain: BrainMap, skull: Surface) -> BrainMap:
    """Turn what is not at least `FILM` under the inner skull into CSF."""
    amount = 1 - brain.fractions[CSF]
    depths = _depths(brain, skull, amount > 0.2)
    voxel = abs(np.linalg.det(brain.affine))
    inside = float(amount[depths > 0].sum())
    _check_fit(1 - inside / amount.sum(), inside * voxel / enclosed_volume(skull))
    allowed = np.clip(0.5 + (depths - FILM) / _RAMP, 0, 1)
    fractions = brain.fractions * np.minimum(allowed / np.maximum(amount, 1e-6), 1)
    fractions[CSF] = 1 - fractions[:CSF].sum(axis=0)
    return BrainMap(fractions, brain.affine)


def _depths(brain: BrainMap, skull: Surface, wanted: Array) -> Array:
    """Return the grid's depths, m: exact near the skull where wanted, else +-1."""
    steps = np.linalg.norm(brain.affine[:3, :3], axis=0)
    reach = np.ceil((FILM + _RAMP / 2 + 1e-3) / steps).astype(int)
    dots = to_voxels(shorten_edges(skull, 3e-3).vertices, brain.affine)
    near = np.zeros(wanted.shape, bool)
    near[*np.clip(np.rint(dots), 0, np.array(near.shape) - 1).astype(int).T] = True
    near = ndimage.maximum_filter(near, 2 * reach + 1)
    # The shell of near voxels parts the rest into pieces that are each on one side.
    pieces, count = ndimage.label(~near)
    samples = np.zeros(count + 1, np.int64)
    samples[pieces.ravel()] = np.arange(pieces.size)
    places = np.column_stack(np.unravel_index(samples, pieces.shape))
    inside = skull.contains(brain.positions(places))
    depths = np.where(inside, 1, -1).astype(np.float32)[pieces]
    depths[near] = 1
    points = brain.positions(np.argwhere(near & wanted))
    if len(points):
        found = skull.nearest(points).distances
        depths[near & wanted] = np.where(skull.contains(points), found, -found)
    return depths


def _check_fit(outside: float, filled: float) -> None:
    message = (
        f"{outside:.1%} of the aseg's brain lies outside the inner skull, and the rest "
        f"fills {filled:.0%} of it."
    )
    remedy = (
        " Check with mne.viz.plot_bem that the surfaces fit, and that the aseg is of "
        "the same subject and scan."
    )
    if outside > _MAX_OUTSIDE or filled < _MIN_FILLED:
        raise ValueError(message + remedy)
    if outside > _WARN_OUTSIDE:
        warn(message + " The part outside was cut off." + remedy)
    else:
        logger.info(message)
