"""What an Info says beyond sensors' positions: its channels' marks, and its frames."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._runtime.arrays import Floats, Mask
from .._runtime.inputs import InfoLike
from .._runtime.log import logger, warn
from .._runtime.spelling import argument, either
from .._runtime.tables import listing

IMPLANTED = ("ecog", "seeg", "dbs")
ELECTRODES = ("eeg", *IMPLANTED)
_RIGID_TOLERANCE = 2e-3  # above what rounding a matrix to three decimals can do
# The systems whose head position is in other files than their signals, by coil type.
_POSITION_FILES = {
    FIFF.FIFFV_COIL_KIT_GRAD: "mne.io.read_raw_kit and its mrk, elp and hsp",
    FIFF.FIFFV_COIL_MAGNES_MAG: "mne.io.read_raw_bti and its head_shape_fname",
    FIFF.FIFFV_COIL_MAGNES_GRAD: "mne.io.read_raw_bti and its head_shape_fname",
}


def read_info(info: InfoLike) -> mne.Info:
    """Return an Info as it is, or read its file."""
    if isinstance(info, str | os.PathLike):
        return mne.io.read_info(Path(info).expanduser(), verbose=False)
    if not isinstance(info, mne.Info):
        raise TypeError(
            "info must be an mne.Info, such as raw.info, or the path of a FIF file, "
            f"got {type(info).__name__}."
        )
    return info


def is_bipolar(channel: Mapping[str, object]) -> bool:
    """Tell whether an entry of ``info["chs"]`` is marked as a pair."""
    return bool(channel["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR)


def has_position(channel: Mapping[str, Any]) -> bool:
    """Tell whether an entry of ``info["chs"]`` says where it is."""
    return bool(np.isfinite(channel["loc"][:3]).all() and channel["loc"][:3].any())


def has_meg(info: mne.Info) -> bool:
    """Tell whether an Info has MEG channels."""
    return any(channel["kind"] == FIFF.FIFFV_MEG_CH for channel in info["chs"])


def bipolar_names(info: mne.Info) -> list[str]:
    """Return the channels that are marked as pairs."""
    return [channel["ch_name"] for channel in info["chs"] if is_bipolar(channel)]


def check_present(names: Sequence[str], missing: Mask) -> None:
    """Refuse the channels that have no position."""
    if missing.any():
        place = either("Set a montage", "Give --montage a cap's name or a file")
        raise RuntimeError(
            f"Missing channel location for {listing(np.array(names)[missing])}: it is "
            f"zero or not finite. {place}, or mark these channels as bad. If "
            f"they are bipolar, pass {argument('montage')} with their contacts."
        )


def check_electrode_marks(info: mne.Info, mri_to_head: Floats) -> None:
    """Refuse or report the electrode channels that do not hold plain potentials."""
    kinds = np.array(info.get_channel_types())
    channels = [info["chs"][i] for i in np.flatnonzero(np.isin(kinds, ELECTRODES))]
    densities = np.array(info["ch_names"])[kinds == "csd"].tolist()
    retyped = [
        channel["ch_name"]
        for channel in channels
        if channel["unit"] == FIFF.FIFF_UNIT_V_M2
        or channel["kind"] == FIFF.FIFFV_EEG_CH
        and info.get("custom_ref_applied") == FIFF.FIFFV_MNE_CUSTOM_REF_CSD
    ]
    if densities or retyped:
        message = (
            f"The channels {listing(retyped or densities, 5)} hold current source "
            "densities, which get no rows in a Forward. Use the info from before "
            f"compute_current_source_density, or pass {argument('eeg', False)}."
        )
        if retyped or not (channels or np.isin(kinds, ("mag", "grad")).any()):
            raise RuntimeError(message)
        warn(message)
    in_mri = [
        c["ch_name"] for c in channels if c["coord_frame"] == FIFF.FIFFV_COORD_MRI
    ]
    if in_mri and not np.allclose(mri_to_head, np.eye(4)):
        raise ValueError(
            f"The positions of {listing(in_mri, 5)} are marked as MRI coordinates, and "
            "trans would move them as head coordinates. Set them with set_montage, or "
            'pass mne.Transform("head", "mri") as trans.'
        )
    rereferenced = info.get("custom_ref_applied") == FIFF.FIFFV_MNE_CUSTOM_REF_ON
    if rereferenced and not all(map(is_bipolar, channels)):
        logger.info(
            "The data were re-referenced, and info does not say to what. The rows keep "
            "the recording's reference: give both an average reference projector"
        )


def check_meg_marks(info: mne.Info, ignore_ref: bool) -> None:
    """Refuse or report the MEG channels that their coils alone do not describe."""
    kinds = [channel["kind"] for channel in info["chs"]]
    channels = [c for c in info["chs"] if c["kind"] == FIFF.FIFFV_MEG_CH]
    if pairs := [channel["ch_name"] for channel in channels if is_bipolar(channel)]:
        raise ValueError(
            f"The MEG channels {listing(pairs)} are bipolar, and have lost their coil "
            "types. Make the Forward for the plain channels, and subtract its rows."
        )
    grade = max(int(channel["coil_type"]) >> 16 for channel in channels)
    if grade and not ignore_ref and FIFF.FIFFV_REF_MEG_CH not in kinds:
        raise ValueError(
            f"The MEG data have compensation grade {grade}, but info has lost its "
            "reference channels, which each row depends on. Use an info that still "
            f"has them, or pass {argument('ignore_ref', True)} to accept the rows of "
            "grade 0."
        )
    coils = {int(channel["coil_type"]) for channel in channels}
    if lacks_head_position(info) and (makers := coils & _POSITION_FILES.keys()):
        raise ValueError(
            "The recording does not say where the head was among the MEG sensors. "
            f'Read it with {_POSITION_FILES[min(makers)]}, or set info["dev_head_t"].'
        )


def lacks_head_position(info: mne.Info) -> bool:
    """Tell whether ``dev_head_t`` is the stand-in that MNE's readers use for none."""
    pose, kinds = info["dev_head_t"], {point["kind"] for point in info.get("dig") or ()}
    measured = kinds & {FIFF.FIFFV_POINT_HPI, FIFF.FIFFV_POINT_EXTRA}
    return pose is None or np.allclose(pose["trans"], np.eye(4)) and not measured


def check_rigid(affine: Floats, name: str) -> None:
    """Refuse a transform between frames that scales, shears or mirrors."""
    if not np.isfinite(affine).all():
        raise ValueError(f"{name} is not finite. Redo the coregistration.")
    scales = np.linalg.svd(affine[:3, :3], compute_uv=False)
    mirrors = np.linalg.det(affine[:3, :3]) < 0
    if mirrors or np.abs(scales - 1).max() > _RIGID_TOLERANCE:
        fault = f"scales lengths by {scales.min():.4g} to {scales.max():.4g}"
        raise ValueError(
            f"{name} is not rigid: it {'mirrors the head' if mirrors else fault}. It "
            "may only rotate and shift, in metres. To fit a template to a head, scale "
            "the anatomy itself, as mne.scale_mri does."
        )
