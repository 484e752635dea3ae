"""MEG systems that keep the head's position or shape in files of their own."""

import re
import shutil
import tempfile
from collections import defaultdict
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ..._runtime.arrays import Floats
from ..montages import (
    FIDUCIALS,
    FROM_ALS,
    bids_frame,
    bids_landmarks,
    find_fiducials,
    read_json,
)
from ..text import decode
from .layout import entities_of, find_sidecar

BTI_RUNS = ("c,rf", "e,rf", "hc,rf")  # how 4D's files of signals start
_ON_AXES = np.array([[-1, 0, 0], [0, 1, 0], [1, 0, 0]])


def read_kit(path: Path) -> mne.Info:
    """Place KIT's sensors by their markers and digitisation."""
    if (info := mne.io.read_raw_kit(path).info)["dig"]:
        return info
    own = entities_of(path).items()
    markers = [
        name
        for name in sorted(path.parent.glob("sub-*_markers.*"))
        if all(
            item in own
            for item in entities_of(name).items()
            if item[0] != "acquisition"
        )
    ]
    files = {
        key: find_sidecar(path, "headshape.*", acquisition=key.upper())
        for key in ("elp", "hsp")
    }
    if not (markers and all(files.values())) or files["elp"] == files["hsp"]:
        raise ValueError(
            "a KIT recording needs its markers, and its digitisation as acq-ELP and "
            "acq-HSP headshape files, to place the sensors on the head. Add them, or "
            "convert it to FIF."
        )
    with tempfile.TemporaryDirectory() as folder:
        copies = {}
        for key, name in files.items():
            assert name is not None
            # BIDS renames them .pos, and MNE tells FastSCAN from Isotrak by the suffix.
            isotrak = re.match(rb"\s*3\s+\d+\s*[\r\n]", name.read_bytes())
            copy = Path(folder, f"{key}.{key if isotrak else 'txt'}")
            copies[key] = shutil.copyfile(name, copy)
        return mne.io.read_raw_kit(path, markers, **copies).info


def read_bti(path: Path) -> mne.Info:
    """Read a 4D run, given its folder or its file of signals, with its ``hs_file``."""
    folder, runs = path.parent, [path]
    if path.is_dir():
        folder = path
        runs = sorted(p for p in path.iterdir() if p.name.startswith((*BTI_RUNS, "0")))
    if not runs or not (folder / "config").is_file():
        raise ValueError("its format is unknown, or it lacks 4D's signals or config.")
    if not (shape := folder / "hs_file").is_file():
        raise ValueError(
            "4D's hs_file is missing, which places the sensors on the head."
        )
    return mne.io.read_raw_bti(runs[0], folder / "config", shape).info


def add_digitisation(info: mne.Info, path: Path) -> None:
    """Add the landmarks and head shape of the sidecars, in the sensors' head frame.

    CTF's head frame, and its file's fiducials, are those of coils beside the landmarks.
    """
    name = find_sidecar(path, "coordsystem.json")
    sidecar = {} if name is None else read_json(name)
    system = str(sidecar.get("MEGCoordinateSystem"))
    marks = bids_landmarks(sidecar, system, sidecar.get("MEGCoordinateUnits"))
    dig = list(info["dig"] or ())
    if dig and bids_frame(system)[0] != "head" and name is not None:
        return  # nothing ties the sidecars' frame to that of the file's own points
    shape: Floats = np.empty((0, 3))
    has_shape = any(point["kind"] == FIFF.FIFFV_POINT_EXTRA for point in dig)
    if not has_shape and (name := find_sidecar(path, "headshape.pos")):
        shape, own = _read_pos(name)
        shape = apply_trans(_to_head(info, own, system), shape)
        marks = marks or own
    if marks:
        points = apply_trans(
            _to_head(info, marks, system), [marks[k] for k in FIDUCIALS]
        )
        dig = [point for point in dig if point["kind"] != FIFF.FIFFV_POINT_CARDINAL]
        marks = dict(zip(FIDUCIALS, points, strict=True))
    added = mne.channels.make_dig_montage(
        **marks, hsp=shape if len(shape) else None, coord_frame="head"
    )
    dict.__setitem__(info, "dig", [*added.dig, *dig] or None)


def _to_head(info: mne.Info, marks: dict[str, Floats], system: str) -> Floats:
    """Return the affine from a sidecar's coordinates to MNE's head frame.

    The landmarks tell the axes and the unit, which writers often state wrongly.
    """
    als = info["ctf_head_t"]["trans"] if info["ctf_head_t"] else FROM_ALS
    if not marks:
        return als if np.array_equal(bids_frame(system)[1], FROM_ALS) else np.eye(4)
    points = np.array([marks[key] for key in FIDUCIALS])
    scale = 10 ** np.round(np.log10(0.15 / np.linalg.norm(points[2] - points[0])))
    unit = np.diag([scale, scale, scale, 1])
    if bids_frame(system)[0] != "head":  # as for OPMs, in the frame of their helmet
        return info["dev_head_t"]["trans"] @ unit if info["dev_head_t"] else unit
    choices = unit, als @ unit
    return max(choices, key=lambda own: np.sum(apply_trans(own, points) * _ON_AXES))


def _read_pos(path: Path) -> tuple[Floats, dict[str, Floats]]:
    """Return a Polhemus file's points on the scalp, and its mean fiducials, in m."""
    rows: dict[str, list[list[float]]] = defaultdict(list)
    for line in decode(path.read_bytes()).splitlines():
        if len(words := line.split()) >= 3:
            try:
                rows[" ".join(words[:-3])].append([*map(float, words[-3:])])
            except ValueError:
                continue  # a title
    if not rows:
        raise ValueError(
            f"{path.name} has no lines of x, y and z. Restore or remove it."
        )
    size = np.median(np.linalg.norm(np.vstack([*rows.values()]), axis=1))
    scale = 10 ** np.round(np.log10(0.1 / size))
    marks = find_fiducials(
        {key: scale * np.mean(at, axis=0) for key, at in rows.items()}
    )
    landmarks = ("hpi", *sum(FIDUCIALS.values(), ()))
    shape = [
        p
        for key, at in rows.items()
        if not key.lower().startswith(landmarks)
        for p in at
    ]
    return scale * np.reshape(shape, (-1, 3)), marks
