"""Readers of surface files. Each returns vertices, as stored, and triangles from 0."""

import codecs
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from ..._runtime.arrays import Array
from ..._runtime.child import run_script

MAX_VERTICES = 5_000_000
MAX_TRIANGLES = 2 * MAX_VERTICES
MAX_BYTES = 2**31 - 1
_VTK_CHILD = Path(__file__).with_name("_vtk_child.py")
_FREESURFER = b"\xff\xff\xfe"
_Arrays = tuple[Array, Array]


def check_counts(vertices: Iterable[int], triangles: Iterable[int] = ()) -> None:
    """Refuse counts above the limits, before anything of that size is allocated."""
    limits = (
        (vertices, MAX_VERTICES, "vertices"),
        (triangles, MAX_TRIANGLES, "triangles"),
    )
    for counts, limit, what in limits:
        for count in map(int, counts):
            if not 0 <= count <= limit:
                raise ValueError(
                    f"it claims {count:,} {what}, and the limit is {limit:,}"
                )


def plain_text(content: bytes) -> bytes:
    """Return text as UTF-8, with no byte-order mark and with Unix line ends."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).replace(b"\xc2\xa0", b" ")
    return re.sub(rb"\r+\n?", b"\n", content).rstrip(b"\x1a").strip() + b"\n"


def _read_freesurfer(path: Path) -> _Arrays:
    from nibabel.freesurfer import read_geometry

    with path.open("rb") as file:
        if file.read(3) != _FREESURFER:
            known = ", ".join(sorted([*READERS, ".fif"]))
            raise ValueError(
                f"it is no FreeSurfer surface, and ends in none of {known}"
            )
        file.readline(), file.readline()
        counts = np.frombuffer(file.read(8), ">i4")
        if len(counts) == 2:
            check_counts(counts[:1], counts[1:])
        if len(counts) < 2 or path.stat().st_size < file.tell() + 12 * counts.sum():
            raise ValueError("it is cut short")
    vertices, triangles = read_geometry(path)
    return vertices, triangles


def _read_tri(path: Path) -> _Arrays:
    """Read FreeSurfer's dialect, numbered from 1, or OpenMEEG's, numbered from 0."""
    lines = plain_text(path.read_bytes()).decode(errors="replace").split("\n")
    rows = [(i, line.partition("#")[0].split()) for i, line in enumerate(lines, 1)]
    rows = [row for row in rows if row[1]]
    from_zero = bool(rows) and rows[0][1][0] == "-"
    tables: list[Array] = []
    start = 0
    for what, widths in (("vertices", (3, 4, 6, 7)), ("triangles", (3, 4))):
        if start >= len(rows):
            raise ValueError(f"it ends before its {what}")
        line, header = rows[start][0], rows[start][1][from_zero:]
        if len(set(header)) != 1 or not header[0].isdecimal():
            raise ValueError(f"line {line} should give the number of {what}")
        count = int(header[0])
        check_counts(*(([], [count]) if tables else ([count], [])))
        block = rows[start + 1 : start + 1 + count]
        if len(block) < count:
            raise ValueError(f"it ends after {len(block)} of its {count} {what}")
        tables.append(_table(block, widths))
        start += 1 + count
    if start < len(rows):
        raise ValueError(f"line {rows[start][0]} comes after the last triangle")
    return tables[0], tables[1] - (not from_zero)


def _table(rows: list[tuple[int, list[str]]], widths: tuple[int, ...]) -> Array:
    """Return three numbers of each row, leaving out a leading index and normals."""
    table = np.empty((len(rows), 3))
    for i, (line, words) in enumerate(rows):
        try:
            if len(words) not in widths or len(words) != len(rows[0][1]):
                raise ValueError
            table[i] = [float(word) for word in words[len(words) % 3 :][:3]]
        except ValueError:
            text = " ".join(words)[:60]
            raise ValueError(
                f"line {line} is not the numbers expected: {text!r}"
            ) from None
    return table


def _read_gifti(path: Path) -> _Arrays:
    from nibabel.gifti import GiftiImage

    content = plain_text(path.read_bytes())
    for tag in re.findall(rb"<DataArray\s[^<>]*", content):
        sides = re.findall(rb"Dim\d\s*=\s*[\"']\s*(\d+)", tag)
        rows = [int(np.prod([float(side) for side in sides]) / 3)]
        check_counts(*((rows, []) if b"POINTSET" in tag else ([], rows)))
    content = re.sub(rb"^<\?xml[^>]*>", b"", content).decode(errors="replace").encode()
    image = GiftiImage.from_bytes(content.lstrip())
    found = [image.get_arrays_from_intent(kind) for kind in ("pointset", "triangle")]
    if [len(arrays) for arrays in found] != [1, 1]:
        raise ValueError("it does not hold one set of points and one of triangles")
    return found[0][0].data, found[1][0].data


def _read_brainstorm(path: Path) -> _Arrays:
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


def _with_vtk(content: bytes, suffix: str) -> _Arrays:
    name = f"surface{suffix}"
    timeout = 60 + len(content) / 1e6
    arrays = run_script(_VTK_CHILD, name, {name: content}, timeout)
    return arrays["vertices"], arrays["triangles"]


def _read_stl(path: Path) -> _Arrays:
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


def _read_obj(path: Path) -> _Arrays:
    return _with_vtk(plain_text(path.read_bytes()), ".obj")


def _read_with_header(path: Path) -> _Arrays:
    """Read PLY or VTK, whose text headers precede text or binary data."""
    content = path.read_bytes()
    binary = rb"(?i)format binary|[\r\n]binary\s|<VTKFile"
    if not re.search(binary, content[:1000]):
        content = plain_text(content)
    vertices = rb"(?:element\s+vertex\s+|\nPOINTS\s+|NumberOfPoints=\")(\d+)"
    cells = rb"(?:face\s+|\n(?:POLYGONS|CELLS)\s+|NumberOf(?:Polys|Cells)=\")(\d+)"
    check_counts(re.findall(vertices, content), re.findall(cells, content))
    return _with_vtk(content, path.suffix.lower())


READERS: dict[str, Callable[[Path], _Arrays]] = {
    ".gii": _read_gifti,
    ".mat": _read_brainstorm,
    ".obj": _read_obj,
    ".ply": _read_with_header,
    ".stl": _read_stl,
    ".tri": _read_tri,
    ".vtk": _read_with_header,
    ".vtp": _read_with_header,
    ".vtu": _read_with_header,
}


def read_arrays(path: Path) -> _Arrays:
    """Read a file by its suffix. FreeSurfer's, which have any, are the default."""
    return READERS.get(path.suffix.lower(), _read_freesurfer)(path)
