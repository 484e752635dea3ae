"""A head model as a VTK grid, and plane sections of it. None of this needs OpenGL."""

from __future__ import annotations

import json

import numpy as np
import pyvista
from numpy.typing import ArrayLike
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from .._runtime.arrays import Floats, Ints, format_mm
from ..formats.hdf5 import FileName, atomic_path
from ..head.head import Head, ModelBase, head_of
from ..head.tissue import each, is_source, mean_conductivity

PLANES = ("sagittal", "coronal", "axial")  # by the axis at right angles to each
_CELL_TYPES = {4: pyvista.CellType.TETRA, 8: pyvista.CellType.HEXAHEDRON}
_PLANE_OFFSET = 1.37e-7  # m: keeps a plane off the faces of a voxel mesh
_PIXELS = 600  # along the longer side of a `tissue_image`
_VERSION = 1


def plane_axis(plane: str) -> int:
    """Return the axis at right angles to a named plane."""
    if plane not in PLANES:
        raise ValueError(f"plane must be one of {PLANES}, got {plane!r}.")
    return PLANES.index(plane)


def check_position(head: Head, position: ArrayLike | None) -> Floats:
    """Return a point within the head's bounds. The default is amid the sources."""
    mesh = head.mesh
    if position is None:
        sources = each(head.tissues, is_source)[mesh.labels]
        brain = mesh.vertices[mesh.cells[sources, 0]]
        # Off the midline, a sagittal plane meets cortex and not just the fissure.
        return brain.min(axis=0) + [0.58, 0.5, 0.6] * np.ptp(brain, axis=0)
    point = np.asarray(position, float)
    low, high = mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)
    if point.shape != (3,) or not ((low < point) & (point < high)).all():
        raise ValueError(
            f"position must be three numbers in m, within the head, got {position!r}. "
            f"The head reaches from {format_mm(low)} to {format_mm(high)}."
        )
    return point


def _grid(vertices: Floats, cells: Ints) -> pyvista.UnstructuredGrid:
    kind = _CELL_TYPES[cells.shape[1]]
    return pyvista.UnstructuredGrid({kind: cells.astype(np.int64)}, np.array(vertices))


def slab(head: Head, axis: int, level: float) -> pyvista.UnstructuredGrid:
    """Return the cells that a plane meets, with their "cell" and "vertex" numbers."""
    mesh = head.mesh
    above = (mesh.vertices[:, axis] > level + _PLANE_OFFSET)[mesh.cells]
    met = np.flatnonzero(above.any(axis=1) & ~above.all(axis=1))
    if not met.size:
        raise ValueError(
            f"The {PLANES[axis]} plane at {1e3 * level:g} mm only grazes the head. "
            "Choose a position farther in."
        )
    used, cells = np.unique(mesh.cells[met], return_inverse=True)
    grid = _grid(mesh.vertices[used], cells.reshape(len(met), -1))
    grid.cell_data["cell"], grid.point_data["vertex"] = met, used
    grid.cell_data["tissue"] = mesh.labels[met]
    return grid


def section(
    grid: pyvista.UnstructuredGrid, axis: int, level: float, triangles: bool = True
) -> pyvista.PolyData:
    """Cut a `slab` into polygons, which inherit its data."""
    normal = np.eye(3)[axis]
    return grid.slice(
        normal, origin=(level + _PLANE_OFFSET) * normal, generate_triangles=triangles
    )


def tissue_image(head: Head, axis: int, level: float) -> pyvista.ImageData:
    """Return pixels on a plane, each with its "tissue", which is -1 in the air.

    Unlike a `section`, they show the tissues that cut through the cells.
    """
    grid = slab(head, axis, level)
    low, high = np.reshape(grid.bounds, (3, 2)).T
    step = (high - low).max() / _PIXELS
    origin, shape = low - step, np.ceil((high - low) / step).astype(int) + 3
    origin[axis], shape[axis] = level + _PLANE_OFFSET, 1
    image = pyvista.ImageData(dimensions=shape, spacing=3 * [step], origin=origin)
    found = image.sample(grid)
    inside = np.flatnonzero(found["vtkValidPointMask"])
    labels = np.full(image.n_points, -1)
    labels[inside] = head.labels_at(found["cell"][inside], image.points[inside])
    image.point_data["tissue"] = labels
    return image


def write_vtu(fname: FileName, model: ModelBase, *, overwrite: bool = False) -> None:
    """Export a head model for ParaView, PyVista and other readers of VTK files.

    Points are in m, in the mri frame, and edges are straight. Each cell has a "tissue",
    its index in ``model.tissues``, and a "conductivity" in S/m, which for a tensor is
    the geometric mean of its eigenvalues. Where tissues cut through a cell, these are
    of the one at its centre. To keep all of a model, use `HeadModel.save
    <mne_fem.HeadModel.save>`.

    Parameters
    ----------
    fname : path-like
        The file to write. It must end in ``.vtu``.
    model : instance of HeadModel
        The head.
    overwrite : bool
        Whether to replace a file that exists.

    Examples
    --------
    >>> import pyvista
    >>> *_, model = mne_fem.datasets.load_example()
    >>> mne_fem.viz.write_vtu("head.vtu", model)
    >>> np.unique(pyvista.read("head.vtu")["tissue"]).tolist()
    [0, 1, 2]
    """
    head = head_of(model)
    if not str(fname).endswith(".vtu"):
        raise ValueError(f"The name of a VTU file must end in .vtu, got {fname}.")
    with atomic_path(fname, overwrite) as draft:
        mesh = head.mesh
        grid = _grid(mesh.vertices, mesh.cells)
        values = each(head.tissues, mean_conductivity)[mesh.labels]
        own = head.tensor_owners == mesh.labels[head.tensor_cells]
        values[head.tensor_cells[own]] = np.cbrt(np.linalg.det(head.tensors[own]))
        grid.cell_data["tissue"] = np.array(mesh.labels)
        grid.cell_data["conductivity"] = values
        # As bytes, because meshio cannot read a file that has an array of strings.
        names = json.dumps([tissue.name for tissue in head.tissues]).encode()
        grid.field_data["tissue_names"] = np.array(list(names), np.uint8)
        grid.field_data["mne_fem_version"] = [_VERSION]
        # VTK aborts the process when a disk is full, so it only writes to memory.
        writer = vtkXMLUnstructuredGridWriter()
        writer.SetInputData(grid)
        writer.SetDataModeToBinary()
        writer.WriteToOutputStringOn()
        writer.Write()
        draft.write_text(writer.GetOutputString(), "ascii")
