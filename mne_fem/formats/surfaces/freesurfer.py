"""FreeSurfer's binary triangles."""

from pathlib import Path

import numpy as np

from ..._runtime.arrays import Floats, Numbers
from .limits import check_counts

MAGIC = b"\xff\xff\xfe"


def read_freesurfer(path: Path) -> tuple[Floats, Numbers]:
    """Read a file that starts with `MAGIC`."""
    from nibabel.freesurfer import read_geometry

    with path.open("rb") as file:
        file.seek(len(MAGIC))
        file.readline(), file.readline()
        counts = np.frombuffer(file.read(8), ">i4")
        if len(counts) == 2:
            check_counts(counts[:1], counts[1:])
        if len(counts) < 2 or path.stat().st_size < file.tell() + 12 * counts.sum():
            raise ValueError("it is cut short")
    vertices, triangles = read_geometry(path)
    return vertices, triangles
