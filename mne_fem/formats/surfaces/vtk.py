"""STL, OBJ, PLY and VTK's own formats, read by VTK in a child process."""

import re
from pathlib import Path

from ..._runtime.child import run_script
from ..text import plain_text
from .contents import SurfaceFile
from .limits import check_counts

_VTK_CHILD = Path(__file__).with_name("_vtk_child.py")


def _with_vtk(content: bytes, suffix: str) -> list[SurfaceFile]:
    name = f"surface{suffix}"
    timeout = 60 + len(content) / 1e6
    arrays = run_script(_VTK_CHILD, name, {name: content}, timeout)
    return [SurfaceFile(arrays["vertices"], arrays["triangles"])]


def read_stl(path: Path) -> list[SurfaceFile]:
    """Read text or binary STL."""
    content = path.read_bytes()
    count = int.from_bytes(content[80:84], "little")
    if (
        len(content) != 84 + 50 * count
        and b"facet" in plain_text(content[:1000]).lower()
    ):
        return _with_vtk(plain_text(content), ".stl")
    check_counts([], [count])
    if len(content) < 84 + 50 * count:
        raise ValueError("it is cut short")
    # A binary file's free text may start with "solid", the mark of a text file.
    return _with_vtk(bytes(80) + content[80 : 84 + 50 * count], ".stl")


def read_obj(path: Path) -> list[SurfaceFile]:
    """Read Wavefront OBJ."""
    return _with_vtk(plain_text(path.read_bytes()), ".obj")


def read_with_header(path: Path) -> list[SurfaceFile]:
    """Read PLY or VTK, whose text headers precede text or binary data."""
    content = path.read_bytes()
    binary = rb"(?i)format binary|[\r\n]binary\s|<VTKFile"
    if not re.search(binary, content[:1000]):
        content = plain_text(content)
    vertices = rb"(?:element\s+vertex\s+|\nPOINTS\s+|NumberOfPoints=\")(\d+)"
    cells = rb"(?:face\s+|\n(?:POLYGONS|CELLS)\s+|NumberOf(?:Polys|Cells)=\")(\d+)"
    check_counts(re.findall(vertices, content), re.findall(cells, content))
    return _with_vtk(content, path.suffix.lower())
