"""The same head on a finer mesh."""

from collections.abc import Callable

import numpy as np

from .._runtime.arrays import Floats, Ints, unit_vectors
from ..geometry.mesh import Mesh
from ..geometry.refine import barycentric, refine
from .head import Head


def refine_head(head: Head, size: Callable[[Floats], Floats]) -> Head:
    """Halve the edges of tetrahedra that are longer than ``size`` at their middle."""
    return on_finer_mesh(head, *refine(head.mesh, size))


def on_finer_mesh(head: Head, mesh: Mesh, parents: Ints) -> Head:
    """Carry a model over to a mesh whose cells are pieces of these old ones."""
    old, normals = head.mesh, head.normals
    if normals is not None:
        owners = np.empty(len(mesh.vertices), np.int64)
        owners[mesh.cells] = parents[:, None]
        weights = barycentric(old, owners, mesh.vertices[:, None])
        normals = unit_vectors((weights @ normals[old.cells[owners]])[:, 0])
    return head.on_cells(mesh, parents, normals)
