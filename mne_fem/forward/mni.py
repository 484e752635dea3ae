"""Points of a head in MNI coordinates."""

import numpy as np
from mne.transforms import apply_trans
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats
from .._runtime.inputs import TransLike
from ..formats.talairach import read_talairach
from ..head.head import Head
from .marks import check_rigid
from .mne_private import head_to_mri

_MAX_REACH = 1.0  # m from the origin: a point that is farther was given in mm


def to_mni(head: Head, points: ArrayLike, trans: TransLike) -> Floats:
    """Return MNI305 in mm, of points in the model's frame or the head frame, in m."""
    if hasattr(points, "pos"):
        raise TypeError(
            f"points must be an array, got {type(points).__name__}. Pass its pos: a "
            "dipole's with trans, and a label's without."
        )
    points = np.asarray(points, float)
    if points.shape[-1:] != (3,):
        raise ValueError(f"points must have shape (3,) or (n, 3), got {points.shape}.")
    if (np.abs(points) > _MAX_REACH).any():
        raise ValueError(
            f"points must be in m, but they reach {np.nanmax(np.abs(points)):.3g}."
        )
    check_rigid(to_model := head_to_mri(trans), "trans")
    return apply_trans(_affine(head) @ to_model, points)


def _affine(head: Head) -> Floats:
    from_scanner, found = head.frames
    if found is not None:
        return found
    if head.subject is None or head.subjects_dir is None or from_scanner is None:
        raise ValueError(
            "The model has no MNI coordinates. Make it with subject= and "
            "subjects_dir=, of a subject that has mri/T1.mgz and "
            "mri/transforms/talairach.xfm."
        )
    folder = head.subjects_dir / head.subject  # which says what is wrong with its file
    return read_talairach(folder) @ np.linalg.inv(from_scanner)
