"""Medit's text format."""

import re
from pathlib import Path

from .contents import MeshFile
from .guard import read_guarded

_SIZES = re.compile(rb"^(?:Vertices|Tetrahedra|Hexahedra)\s+(\d{1,30})", re.MULTILINE)


def read_medit(path: Path, label_name: str | None) -> MeshFile:
    """Read a ``.mesh`` file."""
    return read_guarded(
        path, "medit", lambda data: [*map(int, _SIZES.findall(data))], label_name
    )
