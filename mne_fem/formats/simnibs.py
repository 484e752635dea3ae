"""A SimNIBS ``m2m_*`` folder, and its tables of positions."""

from itertools import dropwhile
from operator import not_
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats
from .._runtime.tables import listing
from .frames import SCANNER
from .images import Frame, grid_center, open_image
from .text import decode, split_table

_FIDUCIALS = {"nz": "nasion", "nas": "nasion", "nasion": "nasion"} | {
    name: name for name in ("lpa", "rpa")
}
_ELECTRODES = ("electrode", "referenceelectrode")
_KINDS = (*_ELECTRODES, "fiducial", "generic", "coilpos")


class Cap(NamedTuple):
    """Positions in the mesh's frame, each (3,), mm."""

    electrodes: dict[str, Floats]
    fiducials: dict[str, Floats]  # "nasion", "lpa" and "rpa"


def find_mesh(folder: Path) -> tuple[Path, Frame | str]:
    """Return the head's mesh, and its frame.

    charm saves it in the folder, in the scanner's frame. headreco and mri2mesh saved
    it beside the folder, in the frame of a resampled MRI.
    """
    folder = folder.resolve()
    name = folder.name.removeprefix("m2m_") + ".msh"
    if (folder / name).is_file():
        return folder / name, SCANNER
    if (folder.parent / name).is_file():
        scan = next(folder.glob("T1fs_conform.nii*"), None)
        image = None if scan is None else open_image(scan, "SimNIBS's T1")
        center = None if image is None else grid_center(image.affine, image.shape)
        return folder.parent / name, Frame("conform", center)
    others = sorted(p for p in folder.glob("*.msh") if not p.name.startswith("."))
    if len(others) == 1:  # the folder was renamed
        return others[0], SCANNER
    held = f", but it has {listing(path.name for path in others)}" * bool(others)
    raise FileNotFoundError(
        f"Cannot find the mesh: SimNIBS's folder {folder} should have {name}{held}. "
        "Name the m2m folder, or give the mesh file itself to make_mesh_model."
    )


def find_segmentation(folder: Path) -> Path:
    """Return charm's volume of tissues."""
    for name in ("final_tissues.nii.gz", "final_tissues.nii"):
        if (folder / name).is_file():
            return folder / name
    raise FileNotFoundError(f"{folder} has no final_tissues.nii.gz, which charm saves.")


def read_cap(folder: Path, cap: str | Path) -> Cap:
    """Read a cap, by its name in ``eeg_positions`` or by its path, with fiducials."""
    caps = folder / "eeg_positions"
    places = (caps / cap, caps / f"{cap}.csv", Path(cap).expanduser())
    path = next((path for path in places if path.is_file()), None)
    if path is None:
        known = sorted({p.stem for p in caps.glob("[!.]*.csv")} - {"Fiducials"})
        raise FileNotFoundError(
            f"There is no cap {str(cap)!r} in {caps}, which has "
            f"{listing(known) or 'none'}. Pass one as cap, or the path of a table."
        )
    electrodes, fiducials = read_positions(path)
    if not electrodes:
        raise ValueError(f"{path} has no line that starts with Electrode.")
    if len(fiducials) < 3 and (caps / "Fiducials.csv").is_file():
        fiducials = read_positions(caps / "Fiducials.csv").fiducials | fiducials
    if len(fiducials) < 3:
        raise ValueError(
            f"Neither {path} nor Fiducials.csv has all of Nz, LPA and RPA. Add lines "
            "such as 'Fiducial,2.4,113.8,-11.9,Nz'."
        )
    return Cap(electrodes, fiducials)


def read_positions(path: Path) -> Cap:
    """Read lines of a kind, x, y, z, perhaps three more numbers, and a name."""
    cap = Cap({}, {})
    started = False
    for line, row in split_table(decode(path.read_bytes())):
        row = [cell.strip('"') for cell in dropwhile(not_, row)]  # empty first columns
        if row[0].startswith("#"):
            continue
        kind, where = row[0].lower(), f"Line {line} of {path}"
        if kind not in _KINDS:
            if started or _point(row[1:4]) is not None:
                raise ValueError(
                    f"{where} starts with {row[0]!r}, not with Electrode or Fiducial."
                )
            continue  # a title or a header
        started = True
        point = _point(row[1:4])
        directed = _point(row[4:7]) is not None
        name = "".join(row[7 if directed else 4 :][:1])
        if kind in _ELECTRODES:
            group = cap.electrodes
        elif kind == "fiducial" and name.lower() in _FIDUCIALS:
            group, name = cap.fiducials, _FIDUCIALS[name.lower()]
        else:
            continue
        if point is None or not name:
            raise ValueError(
                f"{where} should have a kind, three coordinates and a name, got {row}."
            )
        if not np.array_equal(group.setdefault(name, point), point):
            raise ValueError(f"{where} gives {name!r} a second position. Rename one.")
    return cap


def _point(cells: list[str]) -> Floats | None:
    try:
        point = np.array([float(c.replace(",", ".").replace("−", "-")) for c in cells])
    except ValueError:
        return None
    return point if len(point) == 3 and (np.abs(point) < 1e4).all() else None
