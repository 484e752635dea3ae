"""Volume meshes in the forms that users hold them, as plain arrays."""

import codecs
import mmap
import os
import re
import shutil
import struct
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._runtime.arrays import Array

MAX_ITEMS = 10**8  # vertices or cells
_LABEL_NAMES = ("gmsh:physical", "tissue", "label", "labels", "tag", "material")
_SOLIDS = ("tetra", "hexahedron", "wedge", "pyramid", "polyhedron")
_FORMATS = {".msh": "gmsh", ".vtk": "vtk", ".vtu": "vtu", ".mesh": "medit"}
_CLAIMS = re.compile(
    rb"(?:^(?:POINTS|CELLS|Vertices|Tetrahedra|Hexahedra)\s+|NumberOf(?:Points|Cells)=.)"
    rb"(\d{1,30})",
    re.MULTILINE,
)


def read_mesh(mesh: Any, label_name: str | None) -> tuple[Any, Any, Any]:
    """Return the vertices, the cells, and each cell's label, all still unchecked."""
    if isinstance(mesh, list | tuple) and len(mesh) == 3:
        return mesh[0], mesh[1], mesh[2]
    if isinstance(mesh, str | os.PathLike):
        mesh = _read_file(Path(mesh).expanduser())
    if hasattr(mesh, "cast_to_unstructured_grid"):
        return _from_pyvista(mesh.cast_to_unstructured_grid(), label_name)
    if hasattr(mesh, "cell_data_dict"):
        return _from_meshio(mesh, label_name)
    raise TypeError(
        "mesh must be a path, a PyVista or meshio mesh, or the arrays (vertices, "
        f"cells, labels), got {type(mesh).__name__}."
    )


def _read_file(path: Path) -> Any:
    import meshio

    if not path.is_file():
        raise FileNotFoundError(f"Cannot find the mesh: there is no file {path}.")
    kind = _FORMATS.get(path.suffix.lower())
    if kind is None:
        raise ValueError(
            f"Cannot read {path}: a mesh file ends in one of {list(_FORMATS)}. Load "
            "it yourself, and pass the arrays (vertices, cells, labels)."
        )
    try:
        with tempfile.TemporaryDirectory() as folder:
            plain = _as_plain_text(path, Path(folder))
            _check_claims(plain, kind)
            # meshio.read would end the process on a file that it cannot read.
            return getattr(meshio, kind).read(str(plain))
    except Exception as error:  # each of meshio's readers fails in its own way
        raise ValueError(
            f"Cannot read {path}: it is truncated, damaged or not a {kind} mesh "
            f"({str(error) or 'its header is not recognised'})."
        ) from error


def _as_plain_text(path: Path, folder: Path) -> Path:
    """Return the path, or that of a copy without what text editors add."""
    with path.open("rb") as file:
        start = file.read(2**16)
    if not start:
        raise ValueError("it is empty")
    wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not wide and re.search(rb'\0|\nBINARY|encoding="raw"', start):
        return path
    # Only titles and names can be outside ASCII, so their code page does not matter.
    copy = folder / path.name
    with (
        path.open(encoding="utf-16" if wide else "utf-8-sig", errors="replace") as text,
        copy.open("w", encoding="utf-8", newline="\n") as plain,
    ):
        plain.write(text.read(2**16).lstrip())
        shutil.copyfileobj(text, plain)
    return copy


def _check_claims(path: Path, kind: str) -> None:
    """Refuse sizes that a reader would allocate before it finds them to be false."""
    with (
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        if kind == "gmsh":
            claims = _gmsh_claims(data)
        else:
            claims = [int(count) for count in _CLAIMS.findall(data)]
        # Only VTU is compressed.
        limit = MAX_ITEMS if kind == "vtu" else min(MAX_ITEMS, len(data))
    if max(claims, default=0) > limit:
        raise ValueError(
            f"it claims {max(claims):,} items, more than its size or the limit of "
            f"{MAX_ITEMS:,} allows"
        )


def _gmsh_claims(data: mmap.mmap) -> list[int]:
    header = re.search(rb"\$MeshFormat\s+(\d)\S*\s+(\d)", data)
    if header is None:
        raise ValueError("it has no $MeshFormat")
    claims: list[int] = []
    for name in (b"Nodes", b"Elements"):
        line = re.compile(rb"\$" + name + rb"[ \t\r]*\n").search(data)
        if line is None or data.find(b"$End" + name, line.end()) < 0:
            raise ValueError(f"it has no complete ${name.decode()} section")
        start = data[line.end() : line.end() + 100]
        if header[1] == b"4" and header[2] == b"1":
            claims += struct.unpack("=2Q", start[:16])
        else:
            claims += map(int, start.split()[: 2 if header[1] == b"4" else 1])
    return claims


def _from_meshio(mesh: Any, label_name: str | None) -> tuple[Array, Array, Array]:
    solid = [i for i, block in enumerate(mesh.cells) if block.type.startswith(_SOLIDS)]
    _check_kinds(
        {mesh.cells[i].type for i in solid}, ("tetra", "tetra10", "hexahedron")
    )
    data = {
        name: np.concatenate([blocks[i] for i in solid])
        for name, blocks in mesh.cell_data.items()
    }
    cells = np.vstack([mesh.cells[i].data for i in solid])
    return mesh.points, cells, _pick_labels(data, label_name)


def _from_pyvista(grid: Any, label_name: str | None) -> tuple[Array, Array, Array]:
    from pyvista import CellType

    kinds = {
        CellType(number).name.lower(): number for number in np.unique(grid.celltypes)
    }
    solid = [name for name in kinds if any(s in name for s in (*_SOLIDS, "voxel"))]
    _check_kinds(set(solid), ("tetra", "quadratic_tetra", "hexahedron", "voxel"))
    chosen = grid.celltypes == kinds[solid[0]]
    data = {name: np.asarray(array)[chosen] for name, array in grid.cell_data.items()}
    labels = _pick_labels(data, label_name)
    return np.asarray(grid.points), grid.cells_dict[kinds[solid[0]]], labels


def _check_kinds(found: set[str], supported: tuple[str, ...]) -> None:
    if not found:
        raise ValueError(
            "The mesh has no volume cells. For surfaces, use make_surface_model."
        )
    if len(found) > 1 or not found <= set(supported):
        raise ValueError(
            f"The mesh must have one kind of cell out of {supported}, but it has "
            f"{sorted(found)}. Split its cells into tetrahedra."
        )


def _pick_labels(data: Mapping[str, Array], name: str | None) -> Array:
    if name is None:
        whole = [
            key
            for key, values in data.items()
            if values.dtype.kind in "iuf"
            and values.size == len(values)
            and not key.startswith("vtk")
            and (values == np.rint(values)).all()
        ]
        usual = [key for key in whole if key.lower() in _LABEL_NAMES]
        if len(usual or whole) == 1:
            name = (usual or whole)[0]
    if name is None or name not in data:
        raise ValueError(
            f"Cannot tell which cell array holds the tissue labels. The mesh has "
            f"{list(data)}: name one with `labels`."
        )
    return data[name]
