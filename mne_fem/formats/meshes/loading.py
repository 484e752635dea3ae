"""Volume meshes in the forms that users hold them, as plain arrays."""

import os
from collections.abc import Callable
from pathlib import Path

from ..._runtime.inputs import MeshLike
from ..simnibs import find_mesh
from .contents import MeshFile
from .gmsh import read_gmsh
from .matlab import read_matlab
from .medit import read_medit
from .objects import from_meshio, from_pyvista
from .vtk import read_vtk, read_vtu

READERS: dict[str, Callable[[Path, str | None], MeshFile]] = {
    ".msh": read_gmsh,
    ".vtk": read_vtk,
    ".vtu": read_vtu,
    ".mesh": read_medit,
    ".mat": read_matlab,
}


def read_mesh(mesh: MeshLike, label_name: str | None) -> MeshFile:
    """Return the vertices, the cells, and each cell's label, all still unchecked."""
    if isinstance(mesh, MeshFile):
        return mesh
    if isinstance(mesh, list | tuple) and len(mesh) == 3:
        return MeshFile(*mesh)
    if isinstance(mesh, str | os.PathLike):
        return _read_file(Path(mesh).expanduser(), label_name)
    if hasattr(mesh, "cast_to_unstructured_grid"):
        return from_pyvista(mesh.cast_to_unstructured_grid(), label_name)
    if hasattr(mesh, "cell_data_dict"):
        return from_meshio(mesh, label_name)
    raise TypeError(
        "mesh must be a path, a PyVista or meshio mesh, or the arrays (vertices, "
        f"cells, labels), got {type(mesh).__name__}."
    )


def _read_file(path: Path, label_name: str | None) -> MeshFile:
    if path.is_dir():
        mesh_path, frame = find_mesh(path)
        return read_gmsh(mesh_path, label_name)._replace(frame=frame)
    if not path.is_file():
        raise FileNotFoundError(f"Cannot find the mesh: there is no file {path}.")
    if path.suffix.lower() not in READERS:
        raise ValueError(
            f"Cannot read {path}: a mesh file ends in one of {list(READERS)}. Load "
            "it yourself, and pass the arrays (vertices, cells, labels)."
        )
    return READERS[path.suffix.lower()](path, label_name)
