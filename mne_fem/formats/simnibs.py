"""A SimNIBS ``m2m_*`` folder, and its tables of positions."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats
from .._runtime.tables import listing
from .frames import SCANNER
from .images import Frame, grid_center, open_image
from .text import plain_text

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
    try:
        text = plain_text(path.read_bytes(), strip=False).decode()
    except UnicodeDecodeError:
        text = path.read_bytes().decode("cp1252", "replace").replace("\r\n", "\n")
    delimiter = max(";\t,", key=lambda delimiter: len(_rows(text, delimiter)))
    cap = Cap({}, {})
    started = False
    for line, row in enumerate(csv.reader(text.splitlines(), delimiter=delimiter), 1):
        row = _cleaned(row)
        if not row or row[0].startswith("#"):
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


def _cleaned(row: list[str]) -> list[str]:
    """Drop spaces, and the empty columns that a spreadsheet adds at either side."""
    row = [cell.strip().strip('"') for cell in row]
    filled = [i for i, cell in enumerate(row) if cell]
    return row[filled[0] : filled[-1] + 1] if filled else []


def _rows(text: str, delimiter: str) -> list[list[str]]:
    """Return the lines that are positions if ``delimiter`` separates the columns."""
    rows = map(_cleaned, csv.reader(text.splitlines(), delimiter=delimiter))
    return [row for row in rows if len(row) > 3 and row[0].lower() in _KINDS]


def _point(cells: list[str]) -> Floats | None:
    try:
        point = np.array([float(c.replace(",", ".").replace("−", "-")) for c in cells])
    except ValueError:
        return None
    return point if len(point) == 3 and (np.abs(point) < 1e4).all() else None
