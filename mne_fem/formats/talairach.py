"""A subject's affine to MNI305, in FreeSurfer's ``talairach.xfm``."""

from pathlib import Path

import mne
import numpy as np

from .._runtime.arrays import Floats
from .template import is_fsaverage

_TALAIRACH = "mri/transforms/talairach.xfm"


def read_talairach(folder: Path) -> Floats:
    """Return the affine from the subject's scanner RAS to MNI305, in mm."""
    if not (path := folder / _TALAIRACH).is_file():
        if is_fsaverage(folder):
            return np.eye(4)
        raise FileNotFoundError(
            f"There is no {path}, which gives MNI coordinates. FreeSurfer's recon-all "
            "writes it, and so does make_subject if its template has one."
        )
    try:
        return mne.transforms.read_ras_mni_t(folder.name, folder.parent)["trans"]
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error


def write_talairach(folder: Path, to_mni: Floats) -> None:
    """Write the affine from the subject's scanner RAS to MNI305, in mm."""
    rows = "\n".join(" ".join(f"{value:.8f}" for value in row) for row in to_mni[:3])
    text = (
        f"MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n{rows};"
    )
    (folder / _TALAIRACH).parent.mkdir(parents=True, exist_ok=True)
    (folder / _TALAIRACH).write_bytes(f"{text}\n".encode())
