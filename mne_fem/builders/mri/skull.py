"""A subject's skull and scalp as voxels, from its T1 or from any segmentation."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ..._runtime.inputs import ImageLike
from ...anatomy.morphology import dilate
from ...anatomy.tissues import (
    BLOOD,
    COMPACT,
    CSF,
    GREY,
    SCALP,
    SPONGY,
    WHITE,
)
from ...formats import stored
from ...formats.frames import to_model
from ...formats.images import T1_NAMES, scanner_to_mri
from ...formats.segmentation import Segmentation, read_segmentation
from ...formats.subject import find_t1
from ...head.tissue import Tissue, role_of
from ...meshing.voxels.orientation import standard_view
from ..presets import resolve_tissues
from .segmentation import segment_t1

_BY_ROLE = {"brain": GREY, "csf": CSF, "skull": COMPACT}
_BY_NAME = {"white": WHITE, "spongy_bone": SPONGY, "blood": BLOOD}
_SINUS = 8e-3  # m from the brain or CSF, up to which blood is inside the skull


class VoxelSkull(NamedTuple):
    """A head in `segment_head`'s labels. Its blood is all inside the skull."""

    labels: Ints  # (nx, ny, nz)
    affine: Floats  # (4, 4), from voxels to the "mri" frame, m


def skull_of_t1(folder: Path, aseg: ImageLike | None = None) -> VoxelSkull:
    """Segment a subject's T1 around its own aseg or this one, or read the result."""
    if stored.is_fitted_template(folder):
        raise ValueError(
            f"{folder.name!r} is a fitted template, whose T1 shows no person's skull. "
            "Use its BEM surfaces, as make_subject_model and mne.make_bem_model do."
        )
    if aseg is None and (path := stored.find_stored_labels(folder)):
        return skull_of_segmentation(folder, path)
    t1 = find_t1(folder)
    own = stored.find_current_aseg(folder) if aseg is None else None
    if t1 is None:
        raise FileNotFoundError(
            f"{folder / 'mri'} has none of {', '.join(T1_NAMES)}, in which to find the "
            "skull. Run FreeSurfer's recon-all, or FastSurfer."
        )
    if aseg is None and own is None:
        raise FileNotFoundError(
            f"{folder / 'mri'} has no aseg.mgz, around which to find the skull. Make "
            "one with FreeSurfer's recon-all, FastSurfer or SynthSeg, or write a new "
            "subject from the T1 alone with make_subject."
        )
    found, affine = segment_t1(t1, own if aseg is None else aseg)
    labels, affine = standard_view(found.labels, affine)
    return VoxelSkull(labels, scanner_to_mri(folder.name, folder.parent) @ affine)


def skull_of_segmentation(folder: Path, image: Any) -> VoxelSkull:
    """Read a segmentation in the subject's scanner coordinates."""
    read = read_segmentation(image)
    preset = _preset(read)
    tissues, numbers = resolve_tissues(
        preset, read.labels, read.legend, zero_is_air=True
    )
    table = np.array([*map(_label, tissues), 0], np.uint8)[numbers]
    labels, affine = standard_view(table[read.indices], read.affine)
    roles = {role_of(tissue) for tissue in tissues}
    exposed = labels[
        dilate(np.pad(labels == 0, 1, constant_values=1), 1)[1:-1, 1:-1, 1:-1]
    ]
    if not {"skull", "scalp"} <= roles or np.mean(exposed[exposed > 0] == SCALP) < 0.5:
        raise ValueError(
            f"Read with the labels of {preset!r}, the segmentation has no skull under "
            "a scalp. skull takes segment_head's, SimNIBS's, SPM's or FieldTrip's."
        )
    affine = to_model(read.frame, folder.name, folder.parent) @ affine
    if (blood := labels == BLOOD).any():
        reach = _SINUS / np.cbrt(abs(np.linalg.det(affine)))
        labels[blood & ~dilate(np.isin(labels, (WHITE, GREY, CSF)), reach)] = SCALP
    return VoxelSkull(labels, affine)


def _preset(read: Segmentation) -> str:
    """Tell which program's labels these are."""
    if read.legend.names or not read.maps and max(read.labels) <= 3:
        return "fieldtrip"
    if max(read.labels) > 500:
        return "charm"
    # SPM's sixth class is the air, and SimNIBS's is the eyes.
    airy = 6 in read.labels and np.mean(read.indices == read.labels.index(6)) > 0.05
    return "spm" if read.maps or airy else "simnibs"


def _label(tissue: Tissue) -> int:
    return _BY_NAME.get(tissue.name, _BY_ROLE.get(role_of(tissue), SCALP))
