"""Brainstorm's ``tess_*.mat``."""

from pathlib import Path

import numpy as np

from ..._runtime.arrays import Floats, Numbers
from .limits import check_counts


def read_brainstorm(path: Path) -> tuple[Floats, Numbers]:
    """Read a MATLAB file of any version."""
    import h5py
    from scipy.io import loadmat, whosmat

    def check(shapes: dict[str, tuple[int, ...]]) -> None:
        if not {"Vertices", "Faces"} <= shapes.keys():
            raise ValueError("it lacks the Vertices and Faces of a Brainstorm surface")
        counts = [
            np.prod(shapes[key], dtype=float) / 3 for key in ("Vertices", "Faces")
        ]
        check_counts([int(counts[0])], [int(counts[1])])

    if h5py.is_hdf5(path):  # MATLAB 7.3
        with h5py.File(path) as file:
            check({key: getattr(file[key], "shape", ()) for key in file})
            return file["Vertices"][()].T, file["Faces"][()].T - 1.0
    check({name: shape for name, shape, _ in whosmat(path)})
    arrays = loadmat(path, variable_names=["Vertices", "Faces"])
    return arrays["Vertices"], arrays["Faces"] - 1.0
