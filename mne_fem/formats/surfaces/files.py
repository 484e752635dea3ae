"""The surface formats. A reader returns vertices, as stored, and triangles from 0."""

from collections.abc import Callable
from pathlib import Path

from ..._runtime.arrays import Floats, Numbers
from .brainstorm import read_brainstorm
from .freesurfer import MAGIC, read_freesurfer
from .gifti import read_gifti
from .tri import read_tri
from .vtk import read_obj, read_stl, read_with_header

READERS: dict[str, Callable[[Path], tuple[Floats, Numbers]]] = {
    ".gii": read_gifti,
    ".mat": read_brainstorm,
    ".obj": read_obj,
    ".ply": read_with_header,
    ".stl": read_stl,
    ".tri": read_tri,
    ".vtk": read_with_header,
    ".vtp": read_with_header,
    ".vtu": read_with_header,
}


def read_arrays(path: Path) -> tuple[Floats, Numbers]:
    """Read a file by its suffix. FreeSurfer's, which have any, are the default."""
    if reader := READERS.get(path.suffix.lower()):
        return reader(path)
    with path.open("rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            known = ", ".join(sorted([*READERS, ".fif"]))
            raise ValueError(
                f"it is no FreeSurfer surface, and ends in none of {known}"
            )
    return read_freesurfer(path)
