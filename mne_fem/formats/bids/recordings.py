"""A recording's sensors, from its own file and from BIDS's sidecars.

`mne_bids.read_raw_bids` takes every ``electrodes.tsv`` for head coordinates, drops the
fiducials and the files that place MEG, and refuses epochs. So MNE reads the recording,
and the sidecars that mne-bids finds are applied here.
"""

import csv
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.channels import DigMontage

from ..._runtime.tables import listing
from ..montages import read_bids_montage, read_json
from ..text import decode
from . import meg
from .layout import (
    entities_of,
    find_files,
    find_sidecar,
    read_metadata,
    root_of,
)

_ELECTRODES = ("eeg", "ecog", "seeg", "dbs")


class Positions(NamedTuple):
    """One ``electrodes.tsv``."""

    name: str
    montage: DigMontage
    frame: str  # MNE's name for it. "ras" is the scanner's.
    image: Path | None  # the one whose coordinates it has, if it names one


class Recording(NamedTuple):
    """A recording's channels, and its tables of positions in each space."""

    path: Path
    info: mne.Info
    tables: list[Positions]
    in_bids: bool


def read_recording(path: Path, positions: bool = True) -> Recording:
    """Read any recording, or a FIF file with an Info, and its BIDS sidecars if any.

    Without ``positions``, ``electrodes.tsv`` is left unread.
    """
    if not path.exists():
        raise FileNotFoundError(f"{path.name} is missing, or is a broken link.")
    path = path.absolute()
    is_fif = path.name.lower().endswith((".fif", ".fif.gz"))
    # FIF has its channels' types and positions, so it can do without mne-bids.
    in_bids = root_of(path) is not None and (not is_fif or bool(find_spec("mne_bids")))
    try:
        with mne.use_log_level("error"):
            info = mne.io.read_info(path) if is_fif else _read_info(path, in_bids)
    except Exception as error:  # on a damaged file, the readers fail in many ways
        raise ValueError(f"Cannot read {path.name}: {error}") from error
    if not in_bids:
        return Recording(path, info, [], False)
    _set_channels(info, path)
    kinds = zip(info["chs"], info.get_channel_types(), strict=True)
    electrodes = [channel for channel, kind in kinds if kind in _ELECTRODES]
    if path.parent.name == "meg":
        meg.add_digitisation(info, path)
        # The file's own digitisation placed the sensors too.
        positions &= not any(np.nan_to_num(c["loc"][:3]).any() for c in electrodes)
    tables = _read_tables(path) if positions and electrodes else []
    if tables and path.parent.name != "meg":
        info.set_montage(None)
    return Recording(path, info, tables, True)


def _read_info(path: Path, in_bids: bool) -> mne.Info:
    suffix = path.suffix.lower()
    if path.is_file() and not path.stat().st_size:
        raise ValueError("it is empty.")
    if suffix in (".con", ".sqd") and in_bids:
        return meg.read_kit(path)
    if suffix in ("", ".pdf") or path.name.startswith(meg.BTI_RUNS):
        return meg.read_bti(path)
    if suffix in (".vmrk", ".fdt") or suffix == ".eeg" and in_bids:
        raise ValueError("its header, a .vhdr or .set file, is missing.")
    try:
        return mne.io.read_raw(path).info
    except TypeError:  # as MNE refuses a file of EEGLAB's that has several trials
        if suffix != ".set":
            raise
        return mne.read_epochs_eeglab(path).info


def _set_channels(info: mne.Info, path: Path) -> None:
    """Give the channels the types and the status of ``channels.tsv``."""
    name, rows = find_sidecar(path, "channels.tsv"), {}
    if name is not None:
        lines = decode(name.read_bytes()).splitlines()
        for row in csv.DictReader(lines, delimiter="\t", restval=""):
            rows[row.get("name", "").replace(" ", "")] = row
    listed = {
        n: rows[key] for n in info.ch_names if (key := n.replace(" ", "")) in rows
    }
    if rows and len(listed) < min(len(rows), info["nchan"]) / 2:
        raise ValueError(
            f"channels.tsv names {listing(rows, 3)}, and the recording "
            f"{listing(info.ch_names, 3)}. Give both the same names."
        )
    changed = {}
    for channel, own in zip(info.ch_names, info.get_channel_types(), strict=True):
        kind = listed.get(channel, {}).get("type", "").strip().lower()
        if kind in ("", "n/a"):  # most formats call every channel EEG
            kind = "seeg" if own == "eeg" and path.parent.name == "ieeg" else own
        if kind != own and (kind in _ELECTRODES or own in _ELECTRODES):
            changed[channel] = kind if kind in _ELECTRODES else "misc"
    with mne.use_log_level("error"):
        dict.__setitem__(info, "projs", [])  # which would forbid a change of type
        info.set_channel_types(changed, on_unit_change="ignore")
    status = {n: row.get("status", "").strip().lower() for n, row in listed.items()}
    kept = [n for n in info["bads"] if status.get(n) not in ("good", "bad")]
    info["bads"] = kept + [n for n in status if status[n] == "bad"]


def _read_tables(path: Path) -> list[Positions]:
    """Read the ``electrodes.tsv`` that applies in each space."""
    root = root_of(path)
    assert root is not None
    others = [*find_files(path, "electrodes"), *root.glob("*electrodes.tsv")]
    spaces = {entities_of(name).get("space", "none") for name in others} | {"none"}
    found = {find_sidecar(path, "electrodes.tsv", space=s): s for s in sorted(spaces)}
    tables = []
    for name in filter(None, found):
        space = entities_of(name).get("space", "none")
        if (system := find_sidecar(path, "coordsystem.json", space=space)) is None:
            raise FileNotFoundError(
                f"{name.name} has no coordsystem.json, so its unit and axes are "
                "unknown. Add that file, which BIDS requires."
            )
        sidecar = read_json(system)
        if "Pixels" in sidecar.values() and len(found) > 1:
            continue
        try:
            montage = read_bids_montage(name, sidecar)
        except ValueError as error:
            raise ValueError(f"Cannot use {name.name}: {error}.") from None
        if montage.ch_names:
            frame = montage.get_positions()["coord_frame"]
            tables.append(Positions(name.name, montage, frame, _image(path, sidecar)))
    return tables


def _image(path: Path, sidecar: dict[str, Any]) -> Path | None:
    """Return the scan that ``IntendedFor`` names, from the root or from the person."""
    root, named = root_of(path), np.ravel(sidecar.get("IntendedFor") or [])
    assert root is not None
    for text in (str(n).removeprefix("bids::").lstrip("/") for n in named):
        if text.endswith((".nii", ".nii.gz", ".mgz")):
            person = root / f"sub-{entities_of(path)['subject']}"
            return person / text if (person / text).exists() else root / text
    return None


def head_circumference(path: Path) -> float | None:
    """Return what a BIDS recording's sidecars say of the head's size, in m."""
    size = read_metadata(path).get("HeadCircumference")
    if size is None or size == "n/a":
        return None
    if not isinstance(size, int | float) or not 20 <= size <= 70:
        raise ValueError(f"HeadCircumference must be a number of cm, got {size!r}.")
    return size / 100
