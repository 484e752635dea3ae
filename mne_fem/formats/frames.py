"""The coordinate systems that files name, and the way from each to a model's frame.

The names are FieldTrip's. A model keeps its file's coordinates, so that electrodes and
sources from the same program still fit, unless a FreeSurfer subject is named.
"""

import re

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats
from .._runtime.inputs import FileName
from .._runtime.log import warn
from .images import Frame, scanner_to_mri
from .units import MM_TO_METRES

SCANNER, SURFACE, CTF = "scanras", "freesurfer", "ctf"
UNRECORDED = "unrecorded"  # of a head model from which FieldTrip dropped the coordsys
_ALIASES = {
    "": None,
    "unknown": None,
    "dicom": "scanlps",
    "fsaverage": SURFACE,
    "nifti": SCANNER,
    "spm": "mni",
}
# Where x, y and z point, if not to the right, the front and the top.
_AXES = {
    **dict.fromkeys((CTF, "4d", "bti", "eeglab", "yokogawa", "ricoh"), "als"),
    "analyze": "las",
    "paxinos": "rsp",
    "scanlps": "lps",
}
_DIRECTIONS = dict(zip("raslpi", [*np.eye(3), *-np.eye(3)], strict=True))
# An MRI may have been aligned to one of these before FreeSurfer saw it.
_ALIGNED = ("acpc", "conform", "mni", "ras", "tal", "template", UNRECORDED)


def frame_named(name: str) -> str | None:
    """Return a frame's one name, or None if the name says nothing."""
    name = name.strip().lower()
    return _ALIASES.get(name, name)


def to_model(
    source: Frame | str | None, subject: str | None, subjects_dir: FileName | None
) -> Floats:
    """Return the affine from a file's frame in mm to the model's frame in m.

    A frame of None is taken for scanner RAS.
    """
    source = source if isinstance(source, Frame) else Frame(source or SCANNER)
    frame = source.name
    axes = _AXES.get(frame, frame if re.fullmatch("[rlapsi]{3}", frame) else "ras")
    to_ras = np.eye(4)
    to_ras[:3, :3] = np.transpose([_DIRECTIONS[letter] for letter in axes])
    if np.linalg.det(to_ras) <= 0:
        raise ValueError(
            f"The head is in {frame} coordinates, which are left-handed, so no trans "
            "can lead to them. Convert it, in FieldTrip with ft_convert_coordsys."
        )
    if subject is None:
        if axes != "ras":
            warn(
                f"The model keeps the file's {frame} coordinates, whose axes are "
                f"{axes.upper()} and not RAS. So must src, and trans must lead to "
                "them: neither None nor a trans made for FreeSurfer's surfaces does."
            )
        return MM_TO_METRES
    if frame == SURFACE:
        return MM_TO_METRES
    if frame in _ALIGNED:
        return scanner_to_mri(subject, subjects_dir, source)
    if frame not in (SCANNER, "scanlps"):
        raise ValueError(
            f"The head is in {frame} coordinates, and its file does not say how they "
            f"lie in the MRI of subject {subject!r}. Leave out subject, and give the "
            "forward call a trans and a src in those coordinates."
        )
    return scanner_to_mri(subject, subjects_dir) @ to_ras


def scanner_to_surface(cosines: ArrayLike, center: ArrayLike) -> Floats | None:
    """Return the affine, mm, to the surface RAS of a volume that FreeSurfer describes.

    The rows of ``cosines`` are the directions of its voxel axes. The result is None
    unless those are nearly left, down and forward, as in a subject's ``orig.mgz``:
    the surface RAS of any other volume is not MNE's "mri" frame.
    """
    conformed = np.array([[-1, 0, 0], [0, 0, -1], [0, 1, 0]])
    rotation = conformed.T @ np.asarray(cosines, float)
    rigid = np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3)
    if not rigid or np.trace(rotation) < 2.5:
        return None
    affine = np.eye(4)
    affine[:3] = np.column_stack([rotation, -rotation @ np.asarray(center, float)])
    return affine
