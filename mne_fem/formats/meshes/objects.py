"""The arrays of meshio's and PyVista's meshes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..._runtime.arrays import Numbers
from .contents import MeshFile

if TYPE_CHECKING:
    from meshio import Mesh
    from pyvista import UnstructuredGrid

_LABEL_NAMES = ("gmsh:physical", "tissue", "label", "labels", "tag", "material")
_SOLIDS = ("tetra", "hexahedron", "wedge", "pyramid", "polyhedron")


def from_meshio(mesh: "Mesh", label_name: str | None) -> MeshFile:
    """Return the vertices, the volume cells and their labels."""
    solid = [i for i, block in enumerate(mesh.cells) if block.type.startswith(_SOLIDS)]
    _check_kinds(
        {mesh.cells[i].type for i in solid}, ("tetra", "tetra10", "hexahedron")
    )
    data = {
        name: np.concatenate([blocks[i] for i in solid])
        for name, blocks in mesh.cell_data.items()
    }
    cells = np.vstack([mesh.cells[i].data for i in solid])
    return MeshFile(mesh.points, cells, _pick_labels(data, label_name))


def from_pyvista(grid: "UnstructuredGrid", label_name: str | None) -> MeshFile:
    """Return the vertices, the volume cells and their labels."""
    from pyvista import CellType

    kinds = {
        CellType(number).name.lower(): number for number in np.unique(grid.celltypes)
    }
    solid = [name for name in kinds if any(s in name for s in (*_SOLIDS, "voxel"))]
    _check_kinds(set(solid), ("tetra", "quadratic_tetra", "hexahedron", "voxel"))
    chosen = grid.celltypes == kinds[solid[0]]
    data = {name: np.asarray(array)[chosen] for name, array in grid.cell_data.items()}
    labels = _pick_labels(data, label_name)
    return MeshFile(np.asarray(grid.points), grid.cells_dict[kinds[solid[0]]], labels)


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


def _pick_labels(data: Mapping[str, Numbers], name: str | None) -> Numbers:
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
