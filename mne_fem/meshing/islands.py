"""Dropping the pieces of a mesh that are not joined to the head."""

import numpy as np

from .._runtime.arrays import Ints, Mask
from .._runtime.log import logger, warn


def main_piece(pieces: Ints, sources: Mask) -> Mask:
    """Return the mask of the largest piece's cells, given each cell's piece."""
    keep = pieces == np.bincount(pieces).argmax()
    lost, lost_sources = int((~keep).sum()), int((sources & ~keep).sum())
    if lost_sources > sources.sum() / 2:
        raise ValueError(
            "Most of the source tissue is not joined to the rest of the head, so no "
            "current could leave it. Give the gap between them a tissue, such as CSF."
        )
    if lost:
        many = lost > 0.01 * len(keep) or lost_sources > 0.01 * sources.sum()
        (warn if many else logger.info)(
            f"Dropped {lost} of {len(keep)} cells, in {len(np.unique(pieces)) - 1} "
            "islands that share no face with the head."
        )
    return keep
