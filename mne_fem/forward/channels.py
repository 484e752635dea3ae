"""From MNE's channels to sensors in the model's frame."""

import os
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._runtime.arrays import Floats
from .._runtime.inputs import InfoLike, TransLike
from ..sensors.coils import Coils
from ..sensors.sensor_set import SensorSet
from . import mne_private
from .coregistration.guard import Alignment, without_bad_unplaced
from .coregistration.result import coregistration_of
from .electrodes.wiring import Lead, MontageLike, Wiring, read_wiring
from .marks import (
    IMPLANTED,
    check_electrode_marks,
    check_meg_marks,
    check_present,
    check_rigid,
    read_info,
)


class Channels(NamedTuple):
    """The channels of a forward solution. A kind that is absent has no entry."""

    info: mne.Info  # as in a Forward, in the order of the rows
    names: dict[str, list[str]]  # by kind: "meg", "eeg", "implanted", in row order
    sensors: dict[str, SensorSet]  # the coils. Electrodes need the head first.
    coil_centers: Floats  # (n_meg, 3)
    wiring: Wiring
    alignment: Alignment
    to_model: Floats  # (4, 4), from head coordinates
    has_trans: bool

    @property
    def electrodes(self) -> dict[str, Floats]:
        """The named electrodes on the scalp that have a row, in the model's frame."""
        named = {c for c in self.wiring.contacts if c.kind == "eeg" and not c.assumed}
        ends = (end for lead in self.leads.get("eeg", ()) for end in lead if end)
        return {c.name: np.array(c.position) for c in ends if c in named}

    @property
    def leads(self) -> dict[str, list[Lead]]:
        """What each kind of electrode channel measures, in row order."""
        return {
            kind: [self.wiring.leads[name] for name in names]
            for kind, names in self.names.items()
            if kind != "meg"
        }


def pick_channels(
    info: InfoLike,
    trans: TransLike,
    to_model: Floats,
    *,
    meg: bool,
    eeg: bool,
    ignore_ref: bool,
    montage: MontageLike = None,
    wired: bool = False,
) -> Channels:
    """Read the channels. ``to_model``, (4, 4), maps the head frame to the model's.

    With ``wired``, the contacts are found even if they get no rows.
    """
    from_file = isinstance(info, str | os.PathLike)
    meas_file = Path(info).name if from_file else "instance of Info"
    info = read_info(info)
    mri_head_t, wiring = mne_private.mri_to_head(trans), Wiring({}, (), [])
    check_rigid(np.linalg.inv(mri_head_t["trans"]), "trans")
    if (found := coregistration_of(info, trans)) is not None and montage is None:
        montage = found.montage_for(info)
    info = without_bad_unplaced(info, montage)
    alignment = Alignment(info, to_model, found)
    if eeg or wired:
        check_electrode_marks(info, mri_head_t["trans"])
        wiring = read_wiring(info, montage, mri_head_t["trans"], to_model)
    info = mne_private.forward_info(info, mri_head_t, trans, meas_file)
    for name in wiring.bipolar:
        channel = info["chs"][info["ch_names"].index(name)]
        channel["coil_type"] = FIFF.FIFFV_COIL_EEG_BIPOLAR
    wanted: dict[str, dict[str, bool]] = dict(
        meg=dict(meg=bool(meg)),
        eeg=dict(eeg=bool(eeg)),
        implanted=dict.fromkeys(IMPLANTED, bool(eeg)),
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
    sensors: dict[str, SensorSet] = {}
    centers: Floats = np.empty((0, 3))
    if "meg" in picks:
        sensors["meg"], centers = _coils(info, names["meg"], to_model, ignore_ref)
    info = mne.pick_info(info, np.concatenate(list(picks.values())), verbose=False)
    return Channels(
        info, names, sensors, centers, wiring, alignment, to_model, trans is not None
    )


def _coils(
    info: mne.Info, names: list[str], to_model: Floats, ignore_ref: bool
) -> tuple[Coils, Floats]:
    if info["dev_head_t"] is None:
        raise ValueError(
            'info["dev_head_t"] is missing, so the MEG sensors cannot be placed on the '
            "head. If they are in head coordinates, set it to "
            'mne.Transform("meg", "head").'
        )
    check_rigid(info["dev_head_t"]["trans"], 'info["dev_head_t"]')
    check_meg_marks(info, ignore_ref)
    coils = mne_private.coil_set(info, ignore_ref)
    broken = [not (np.isfinite(n).all() and n.any()) for n in coils.normals]
    check_present(names, np.array(broken) | ~np.isfinite(coils.centers).all(axis=1))
    result = Coils(
        np.array([len(points) for points in coils.points]),
        apply_trans(to_model, np.vstack(coils.points)),
        apply_trans(to_model, np.vstack(coils.normals), move=False),
    )
    return result, apply_trans(to_model, coils.centers)
