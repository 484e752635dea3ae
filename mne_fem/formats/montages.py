"""Electrodes' positions from a file, in the frame that the file states."""

import json
import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.channels import DigMontage, make_dig_montage
from mne.transforms import apply_trans

from .._runtime.arrays import Floats
from .._runtime.log import logger
from .position_table import read_position_table
from .text import decode, plain_text
from .units import METRES

FIDUCIALS = {
    "lpa": ("lpa", "fidt9"),
    "nasion": ("nasion", "nas", "nz", "fidnz"),
    "rpa": ("rpa", "fidt10"),
}
_ANGULAR = (".loc", ".locs", ".eloc", ".csd", ".elp")  # these have no size
_SCALED = (".elc", ".bvef")
_HEAD_RADIUS = 0.095  # m: MNE's, for a cap without a size

FROM_ALS = np.array([[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
# FreeSurfer's affine from MNI305, which is fsaverage's frame, to MNI152.
_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429e-3],
        [0.0146, 1.0009, -0.0024, 1.5496e-3],
        [-0.0130, -0.0093, 0.9971, 1.1840e-3],
        [0, 0, 0, 1],
    ]
)
# From MNI152 to Talairach's atlas: the pooled transform of Lancaster et al. (2007).
_TO_TALAIRACH = np.array(
    [
        [0.9357, 0.0029, -0.0072, -1.0423e-3],
        [-0.0065, 0.9396, -0.0726, -1.3940e-3],
        [0.0103, 0.0752, 0.8967, 3.6475e-3],
        [0, 0, 0, 1],
    ]
)
# BIDS's coordinate systems, each with MNE's frame and the affine into that frame, m.
_SYSTEMS = {
    "captrak|(elekta)?neuromag.*|chietiitab": ("head", np.eye(4)),
    "ctf|4dbti|kityokogawa|eeglab.*": ("head", FROM_ALS),
    "acpc|scanras|scanner|t1w|individual": ("ras", np.eye(4)),
    "fsnative": ("mri", np.eye(4)),
    "fsaverage[3-6]?|mni305": ("mni_tal", np.eye(4)),
    "mni.*|icbm.*|ixi549space": ("mni_tal", np.linalg.inv(_TO_MNI152)),
    "talairach": ("mni_tal", np.linalg.inv(_TO_TALAIRACH @ _TO_MNI152)),
}


def standard_montage(name: str) -> DigMontage | None:
    """Return the cap of this name that comes with MNE, if there is one."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of names that MNE is retiring
            return mne.channels.make_standard_montage(name)
    except ValueError:
        return None


def read_montage(path: Path) -> DigMontage:
    """Read a FIF file, a table, or a file of ``mne.channels.read_custom_montage``."""
    name, suffix = path.name.lower(), path.suffix.lower()
    if name.endswith((".fif", ".fif.gz")):
        try:
            montage = mne.io.read_info(path).get_montage()
        except ValueError:  # there is no recording in it
            montage = mne.channels.read_dig_fif(path, verbose="error")
    elif name.endswith("_electrodes.tsv") and _coordsystem_of(path).is_file():
        montage = read_bids_montage(path, read_json(_coordsystem_of(path)))
    elif suffix == ".bvct":
        montage = mne.channels.read_dig_captrak(path)
    elif suffix in _ANGULAR + _SCALED:
        montage = _read_by_mne(path)
    else:
        montage = _read_table(path, "unknown", np.eye(4))
    if montage is None or not montage.ch_names:
        raise ValueError("it holds no positions")
    return montage


def _read_by_mne(path: Path) -> DigMontage:
    with tempfile.TemporaryDirectory() as folder:
        # MNE wants a suffix in lower case, and no blank line or byte-order mark.
        copy = Path(folder, "plain" + path.suffix.lower())
        lines = map(bytes.strip, plain_text(path.read_bytes()).splitlines())
        copy.write_bytes(b"".join(line + b"\n" for line in lines if line))
        if not copy.stat().st_size:
            raise ValueError("it is empty")
        if copy.suffix in _SCALED:
            montage = mne.channels.read_custom_montage(copy, head_size=None)
            size = np.nanmax(np.abs([point["r"] for point in montage.dig]))
            if size > 25:  # mm, in a file that claims m
                for point in montage.dig:
                    point["r"] = 1e-3 * point["r"]
            if size > 25 or 0.002 < size < 0.5:  # else its radii are 1
                return montage
        return mne.channels.read_custom_montage(copy, head_size=_HEAD_RADIUS)


def _coordsystem_of(electrodes: Path) -> Path:
    """Return the ``coordsystem.json`` that lies beside an ``electrodes.tsv``."""
    own = set(electrodes.name.split("_")[:-1])
    names = electrodes.parent.glob("*coordsystem.json")
    found = [name for name in names if set(name.name.split("_")[:-1]) <= own]
    return max(found, key=lambda name: len(name.name), default=Path())


def read_json(path: Path) -> dict[str, Any]:
    """Read one of BIDS's sidecars."""
    try:
        return dict(json.loads(decode(path.read_bytes())))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path.name} is not a JSON object ({error})") from None


def bids_frame(system: str) -> tuple[str, Floats]:
    """Return MNE's name for a coordinate system of BIDS, and the affine into it."""
    known = (to for key, to in _SYSTEMS.items() if re.fullmatch(key, system.lower()))
    return next(known, ("unknown", np.eye(4)))


def read_bids_montage(electrodes: Path, sidecar: Mapping[str, Any]) -> DigMontage:
    """Read ``electrodes.tsv``, given the content of its ``coordsystem.json``."""
    kind = next(
        (k for k in ("iEEG", "EEG") if k + "CoordinateSystem" in sidecar), "MEG"
    )
    system = str(sidecar.get(kind + "CoordinateSystem"))
    if system == "Pixels":
        raise ValueError("it has the pixels of a photograph, and no positions")
    unit = sidecar.get(kind + "CoordinateUnits")
    frame, affine = bids_frame(system)
    if frame == "unknown" and re.search(
        r"\.nii|\.mgz", str(sidecar.get("IntendedFor"))
    ):
        frame = "ras" if kind == "iEEG" else frame
    landmarks = bids_landmarks(sidecar, system, unit)
    return _read_table(electrodes, frame, affine, unit, landmarks)


def bids_landmarks(
    sidecar: Mapping[str, Any], system: str, unit: str | None
) -> dict[str, Floats]:
    """Return the fiducials of a ``coordsystem.json`` in m, if they are in a system."""
    for key in ("AnatomicalLandmark", "Fiducials"):
        scale = METRES.get(str(sidecar.get(key + "CoordinateUnits", unit)), 1.0)
        points = find_fiducials(sidecar.get(key + "Coordinates") or {})
        if points and sidecar.get(key + "CoordinateSystem", system) == system:
            return {name: scale * at for name, at in points.items()}
    return {}


def find_fiducials(points: Mapping[str, Any]) -> dict[str, Floats]:
    """Return "lpa", "nasion" and "rpa" from among named points, or none of them."""
    named = {name.lower(): at for name, at in points.items()}
    found = {
        key: np.asarray(named[name], float)
        for key, names in FIDUCIALS.items()
        for name in reversed(names)
        if name in named
    }
    sound = all(at.shape == (3,) and np.isfinite(at).all() for at in found.values())
    distinct = len({tuple(at.ravel()) for at in found.values()}) == 3
    return found if sound and distinct else {}


def _read_table(
    path: Path,
    frame: str,
    affine: Floats,
    unit: str | None = None,
    landmarks: Mapping[str, Floats] | None = None,
) -> DigMontage:
    """Read a table, whose ``landmarks``, in m, may come from another file."""
    positions, stated, shape, from_simnibs = read_position_table(path)
    frame = "ras" if from_simnibs else frame
    if not positions:
        return make_dig_montage({})
    points = np.array(list(positions.values()))
    scale = METRES.get("mm" if from_simnibs else stated or unit or "", 0)
    if not 1e-3 < scale * np.abs(points).max() < 1:
        scale = _guess_scale(points, path)
    placed = dict(zip(positions, apply_trans(affine, scale * points), strict=True))
    fiducials = {key: apply_trans(affine, at) for key, at in (landmarks or {}).items()}
    fiducials = fiducials or find_fiducials(placed)
    landmarks_only = set(sum(FIDUCIALS.values(), ())) - {"nz"}  # which may record too
    placed = {
        name: at for name, at in placed.items() if name.lower() not in landmarks_only
    }
    if fiducials and frame == "head":
        frame = "unknown"  # so that they define the head frame, as MNE does
    hsp = apply_trans(affine, scale * np.array(shape)) if shape else None
    return make_dig_montage(placed, **fiducials, hsp=hsp, coord_frame=frame)


def _guess_scale(points: Floats, path: Path) -> float:
    """Return the unit in m. A human head is 10 to 25 cm wide, and none is 1 m."""
    radii, size = np.linalg.norm(points, axis=1), np.abs(points).max()
    if np.allclose(radii, 1, atol=0.02):
        return _HEAD_RADIUS
    # A cap in cm, and not contacts in mm that lie near the origin.
    is_cap = radii.min() > 4 and np.median(radii) < 14 and np.ptp(points, 0).max() > 10
    if 1 < size <= 25 and not is_cap:
        raise ValueError(
            "its numbers could be in cm or in mm. State the unit in the header, as in "
            "name, x (mm), y (mm), z (mm)"
        )
    unit = "m" if size <= 1 else "mm" if size > 25 else "cm"
    logger.info(f"Read {path.name} in {unit}, which alone makes it the size of a head.")
    return METRES[unit]
