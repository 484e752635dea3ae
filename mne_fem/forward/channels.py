"""From MNE's channels to sensors in the model's frame."""

import os
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans

from .._runtime.arrays import Floats, Mask
from .._runtime.inputs import (
    InfoLike,
    TransLike,
)
from .._runtime.tables import listing
from ..sensors.coils import Coils
from ..sensors.contacts import Contacts
from ..sensors.electrodes import Electrodes
from ..sensors.sensor_set import SensorSet
from . import mne_private

_IMPLANTED = dict(seeg=True, ecog=True, dbs=True)


class Channels(NamedTuple):
    """The channels of a forward solution. A kind that is absent has no entry."""

    info: mne.Info  # as in a Forward, in the measurement's order
    names: dict[str, list[str]]  # by kind: "meg", "eeg", "implanted", in row order
    sensors: dict[str, SensorSet]
    coil_centers: Floats  # (n_meg, 3)


def pick_channels(
    info: InfoLike,
    trans: TransLike,
    to_model: Floats,
    *,
    meg: bool,
    eeg: bool,
    ignore_ref: bool,
) -> Channels:
    """Read the channels. ``to_model``, (4, 4), maps the head frame to the model's."""
    meas_file = "instance of Info"
    if isinstance(info, str | os.PathLike):
        meas_file = Path(info).name
        info = mne.io.read_info(Path(info).expanduser(), verbose=False)
    if not isinstance(info, mne.Info):
        raise TypeError(
            "info must be an mne.Info, such as raw.info, or the path of a FIF file, "
            f"got {type(info).__name__}."
        )
    info = mne_private.forward_info(
        info, mne_private.mri_to_head(trans), trans, meas_file
    )
    wanted: dict[str, dict[str, bool]] = dict(
        meg=dict(meg=bool(meg)),
        eeg=dict(eeg=bool(eeg)),
        implanted=_IMPLANTED if eeg else {},
    )
    picks = {
        kind: found
        for kind, types in wanted.items()
        if len(found := mne.pick_types(info, ref_meg=False, exclude=[], **types))
    }
    if not picks:
        raise RuntimeError(
            f"No MEG or EEG channels found, with meg={meg} and eeg={eeg}: info has the "
            f"types {sorted(set(info.get_channel_types()))}. Set the channel types "
            "with set_channel_types, or switch on the kind that it has."
        )
    names = {kind: [info["ch_names"][i] for i in picks[kind]] for kind in picks}
    locs = {
        kind: np.array([info["chs"][i]["loc"] for i in picks[kind]]) for kind in picks
    }
    sensors: dict[str, SensorSet] = {}
    centers: Floats = np.empty((0, 3))
    if "meg" in picks:
        sensors["meg"], centers = _coils(info, names["meg"], to_model, ignore_ref)
    for kind in sorted(picks.keys() - {"meg"}):
        positions, references = locs[kind][:, :3], locs[kind][:, 3:6]
        _check_present(names[kind], ~np.isfinite(positions).all(1) | ~positions.any(1))
        positions = apply_trans(to_model, positions)
        if kind == "eeg":
            references[~references.any(axis=1)] = np.nan
            sensors[kind] = Electrodes(positions, apply_trans(to_model, references))
        else:
            sensors[kind] = Contacts(positions)
    every = np.sort(np.concatenate(list(picks.values())))
    return Channels(mne.pick_info(info, every, verbose=False), names, sensors, centers)


def _coils(
    info: mne.Info, names: list[str], to_model: Floats, ignore_ref: bool
) -> tuple[Coils, Floats]:
    if info["dev_head_t"] is None:
        raise ValueError(
            'info["dev_head_t"] is missing, so the MEG sensors cannot be placed on the '
            "head. If they are in head coordinates, set it to "
            'mne.Transform("meg", "head").'
        )
    coils = mne_private.coil_set(info, ignore_ref)
    broken = [not (np.isfinite(n).all() and n.any()) for n in coils.normals]
    _check_present(names, np.array(broken) | ~np.isfinite(coils.centers).all(axis=1))
    result = Coils(
        np.array([len(points) for points in coils.points]),
        apply_trans(to_model, np.vstack(coils.points)),
        apply_trans(to_model, np.vstack(coils.normals), move=False),
    )
    return result, apply_trans(to_model, coils.centers)


def _check_present(names: list[str], missing: Mask) -> None:
    if missing.any():
        raise RuntimeError(
            f"Missing channel location for {listing(np.array(names)[missing])}: it is "
            "zero or not finite. Set a montage, or drop these channels. Marking them "
            "as bad is not enough, since a Forward includes bad channels."
        )
