"""Whether coordinates that a file calls a template's are a subject's scanner RAS.

They are if FreeSurfer ran on an MRI in them. Programs also pass such marks on without
reason, so a mark never proves that ``talairach.xfm`` leads back to the subject.
"""

from pathlib import Path

import numpy as np
from mne.transforms import apply_trans, read_ras_mni_t
from scipy.linalg import polar

from .._runtime.arrays import Floats

_TEMPLATES = ("mni", "tal", "template")
_RIGID = ("acpc", "ras", "unrecorded")  # turned like a template, but not scaled
_SAME_CENTER = 1.5  # mm: FreeSurfer keeps a scan's centre, to within a voxel
# The mean distance, mm, by which talairach.xfm may move the brain of an aligned MRI.
_MAX_SHIFT = {"template": 5.0, "rigid": 10.0}
_BRAIN = np.vstack([np.eye(3), -np.eye(3)]) * [65, 85, 60] + [0, -18, 12]  # MNI, mm


def is_aligned(
    frame: str, center: Floats | None, folder: Path, own_center: Floats
) -> bool:
    """Tell whether a frame is the scanner RAS of the subject in ``folder``.

    ``center`` is the middle of an image in that frame, if there is one, and
    ``own_center`` that of the subject's MRI, in mm.
    """
    shared = center is not None and np.abs(center - own_center).max() <= _SAME_CENTER
    if not (folder / "mri" / "transforms" / "talairach.xfm").is_file():
        return bool(shared)
    if shared and np.abs(own_center).max() > _SAME_CENTER:  # many grids centre on zero
        return True
    to_mni = read_ras_mni_t(folder.name, folder.parent)["trans"].copy()  # mm
    if rigid := frame in _RIGID:
        to_mni[:3, :3] = polar(to_mni[:3, :3])[0]
    shift = np.linalg.norm(apply_trans(to_mni, _BRAIN) - _BRAIN, axis=1).mean()
    limit = _MAX_SHIFT["rigid" if rigid else "template"]
    return (rigid or frame in _TEMPLATES) and shift <= limit
