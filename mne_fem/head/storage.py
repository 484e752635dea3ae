"""Head models in HDF5 files. docs/files.rst describes the format."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..formats.hdf5 import (
    FileName,
    member,
    read_array,
    read_json,
    reading,
    write_array,
    write_json,
    writing,
)
from ..geometry.mesh import Mesh
from ..geometry.shapes import SHAPES
from ..geometry.surface import Ball, Surface
from .model import HeadModel
from .tissue import Tissue

_KIND, _VERSION = "head model", 1
_MESH_ARRAYS = ("vertices", "cells", "labels", "curved_edges", "curved_points")


def read_model(fname: FileName) -> HeadModel:
    """Read a head model that `HeadModel.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    model : HeadModel
        The model, exactly as it was saved.
    """
    with reading(fname, _KIND, _VERSION) as root:
        return model_from_group(root)


def write_model(fname: FileName, model: HeadModel, overwrite: bool) -> None:
    """Write a head model to a file of its own."""
    with writing(fname, _KIND, _VERSION, overwrite) as root:
        model_to_group(root, model)


def model_to_group(group: Any, model: HeadModel) -> None:
    """Write a head model into an empty HDF5 group."""
    description = {
        "tissues": [asdict(tissue) for tissue in model.tissues],
        "subject": model.subject,
        "like_bem": bool(model._like_bem),
    }
    write_json(group, "description", description)
    for name in _MESH_ARRAYS:
        write_array(group, name, getattr(model._mesh, name))
    write_array(group, "tensor_cells", model._tensor_cells)
    write_array(group, "tensors", model._tensors)
    if model._normals is not None:
        write_array(group, "normals", model._normals)
    skull = model._inner_skull
    if isinstance(skull, Ball):
        write_array(group, "inner_sphere", np.append(skull.center, skull.radius))
    elif skull is not None:
        surface = group.create_group("inner_skull")
        write_array(surface, "vertices", skull.vertices)
        write_array(surface, "triangles", skull.triangles)
        write_json(surface, "name", skull.name)


def model_from_group(group: Any) -> HeadModel:
    """Read a head model, checking all that compiled code would take on trust."""
    description = read_json(group, "description")
    tissues = tuple(Tissue(**tissue) for tissue in description["tissues"])
    subject = description["subject"]
    mesh = _read_mesh(group, len(tissues))
    cells = read_array(group, "tensor_cells", np.int32, (None,), len(mesh.cells))
    normals = None
    if "normals" in group or any(isinstance(t.conductivity, tuple) for t in tissues):
        normals = read_array(group, "normals", np.float64, mesh.vertices.shape)
    return HeadModel(
        mesh,
        tissues,
        None if subject is None else str(subject),
        _normals=normals,
        _tensor_cells=cells,
        _tensors=read_array(group, "tensors", np.float64, (len(cells), 3, 3)),
        _inner_skull=_read_inner_skull(group),
        _like_bem=bool(description["like_bem"]),
    )


def _read_mesh(group: Any, n_tissues: int) -> Mesh:
    vertices = read_array(group, "vertices", np.float64, (None, 3))
    cells = read_array(group, "cells", np.int32, (None, None), len(vertices))
    if not len(cells) or cells.shape[1] not in SHAPES:
        raise ValueError(f"cells has shape {cells.shape}")
    labels = read_array(group, "labels", np.int32, (len(cells),), n_tissues)
    edges = read_array(group, "curved_edges", np.int32, (None, 2), len(vertices))
    points = read_array(group, "curved_points", np.float64, (len(edges), 3))
    return Mesh(vertices, cells, labels, edges, points)


def _read_inner_skull(group: Any) -> Surface | Ball | None:
    if "inner_sphere" in group:
        sphere = read_array(group, "inner_sphere", np.float64, (4,))
        return Ball(sphere[:3], float(sphere[3]))
    if "inner_skull" not in group:
        return None
    surface = member(group, "inner_skull")
    vertices = read_array(surface, "vertices", np.float64, (None, 3))
    triangles = read_array(surface, "triangles", np.int32, (None, 3), len(vertices))
    return Surface(vertices, triangles, str(read_json(surface, "name")))
