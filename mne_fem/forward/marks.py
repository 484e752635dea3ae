"""The marks by which an Info says that a channel is not a plain sensor."""

from collections.abc import Mapping, Sequence

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn

from .._runtime.arrays import Floats, Mask
from .._runtime.tables import listing

IMPLANTED = ("ecog", "seeg", "dbs")
ELECTRODES = ("eeg", *IMPLANTED)


def is_bipolar(channel: Mapping[str, object]) -> bool:
    """Tell whether an entry of ``info["chs"]`` is marked as a pair."""
    return bool(channel["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR)


def bipolar_names(info: mne.Info) -> list[str]:
    """Return the channels that are marked as pairs."""
    return [channel["ch_name"] for channel in info["chs"] if is_bipolar(channel)]


def check_present(names: Sequence[str], missing: Mask) -> None:
    """Refuse the channels that have no position."""
    if missing.any():
        raise RuntimeError(
            f"Missing channel location for {listing(np.array(names)[missing])}: it is "
            "zero or not finite. Set a montage, or drop these channels. Marking them "
            "as bad is not enough, since a Forward includes bad channels. If they are "
            "bipolar, pass montage= with their contacts."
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
            "compute_current_source_density, or pass eeg=False."
        )
        if retyped or not (channels or np.isin(kinds, ("mag", "grad")).any()):
            raise RuntimeError(message)
        warn(message)
    in_mri = [
        c["ch_name"] for c in channels if c["coord_frame"] == FIFF.FIFFV_COORD_MRI
    ]
    if in_mri and not np.allclose(mri_to_head, np.eye(4)):
        warn(
            f"The positions of {listing(in_mri, 5)} are marked as MRI coordinates, but "
            "are taken as head coordinates, as by MNE. Set them with set_montage."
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
        warn(
            f"The MEG data have compensation grade {grade}, but info has lost its "
            "reference channels, so the rows are those of grade 0. Use an info that "
            "still has them, or pass ignore_ref=True to accept that."
        )
