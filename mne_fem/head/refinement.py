"""The same head on a finer mesh."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._runtime.arrays import Array, unit_vectors
from ..geometry.mesh import Mesh
from ..geometry.refine import barycentric, refine
from .model import HeadModel


def refine_model(model: HeadModel, size: Callable[[Array], Array]) -> HeadModel:
    """Halve the edges of tetrahedra that are longer than ``size`` at their middle."""
    return on_finer_mesh(model, *refine(model._mesh, size))


def on_finer_mesh(model: HeadModel, mesh: Mesh, parents: Array) -> HeadModel:
    """Carry a model over to a mesh whose cells are pieces of these old ones."""
    old, normals = model._mesh, model._normals
    if normals is not None:
        owners = np.empty(len(mesh.vertices), np.int64)
        owners[mesh.cells] = parents[:, None]
        weights = barycentric(old, owners, mesh.vertices[:, None])
        normals = unit_vectors((weights @ normals[old.cells[owners]])[:, 0])
    tensor = np.full(len(old.cells), -1)
    tensor[model._tensor_cells] = np.arange(len(model._tensor_cells))
    cells = np.flatnonzero(tensor[parents] >= 0)
    return replace(
        model,
        _mesh=mesh,
        _normals=normals,
        _tensor_cells=cells,
        _tensors=model._tensors[tensor[parents[cells]]],
    )
