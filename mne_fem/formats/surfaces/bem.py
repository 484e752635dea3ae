"""MNE's BEM files, FIF or HDF5. Only their surfaces are read, and no solution."""

from pathlib import Path

import mne
import numpy as np

from ..._runtime.inputs import MneSurface
from ..hdf5 import member
from .limits import check_counts

_SURFACES = "h5io/key_surfs"  # where h5io puts bem["surfs"]


def is_bem(path: Path) -> bool:
    """Tell whether MNE saved this file. A saved head model is HDF5 too."""
    import h5py

    if path.name.lower().endswith((".fif", ".fif.gz", "-bem-sol.h5", "_bem-sol.h5")):
        return not (path.suffix == ".h5" and _has(path, "", "format"))
    return h5py.is_hdf5(path) and _has(path, _SURFACES, "TITLE")


def _has(path: Path, group: str, attribute: str) -> bool:
    import h5py

    try:
        with path.open("rb") as file, h5py.File(file, "r") as root:
            return attribute in root[f"/{group}"].attrs
    except (OSError, KeyError):
        return False


def read_bem_surfaces(path: Path) -> list[MneSurface]:
    """Read the surfaces, in the file's order."""
    import h5py

    if path.name.lower().endswith((".fif", ".fif.gz")):
        return mne.read_bem_surfaces(path, verbose="error")
    # MNE's own reader would load the solution too, which takes gigabytes.
    layers = []
    with path.open("rb") as file, h5py.File(file, "r") as root:
        for group in root[_SURFACES].values():
            rr, tris = member(group, "key_rr"), member(group, "key_tris")
            check_counts([rr.size // 3], [tris.size // 3])
            layer = {"rr": rr[()], "tris": tris[()]}
            for key in ("id", "sigma", "coord_frame"):
                layer[key] = np.ravel(member(group, f"key_{key}")[()])[0].item()
            layers.append(layer)
    return layers
