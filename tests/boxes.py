"""Meshes of the unit cube, and spaces on them."""

import numpy as np
import skfem

from mne_fem.elements.lagrange import ELEMENTS
from mne_fem.geometry.mesh import Mesh
from mne_fem.geometry.shapes import HEXAHEDRON
from mne_fem.spaces.conductor import make_conductor
from mne_fem.spaces.continuous import ContinuousSpace
from mne_fem.spaces.geometry import make_geometry

KINDS = list(ELEMENTS)
TENSOR = np.array([[2.0, 0.3, -0.2], [0.3, 1.0, 0.4], [-0.2, 0.4, 1.5]])


def box(shape, n, jitter=0.0):
    """Return n cells a side, labelled 1 where x > 1/2. Inner vertices are jittered."""
    axis = np.linspace(0, 1, n + 1)
    if shape == "tetrahedra":
        peer = skfem.MeshTet.init_tensor(axis, axis, axis)
        vertices, cells = peer.p.T.copy(), peer.t.T.copy()
        inverted = np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]]) < 0
        cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    else:
        vertices = np.indices((n + 1,) * 3).reshape(3, -1).T / n
        origins = np.indices((n,) * 3).reshape(3, -1).T[:, None]
        strides = (n + 1) ** np.arange(3)[::-1]
        cells = (origins + HEXAHEDRON.corners.astype(int)) @ strides
    labels = vertices[cells, 0].mean(axis=1) > 0.5
    free = ~np.isclose(vertices % 0.5, 0)
    noise = np.random.default_rng(n).uniform(-1, 1, vertices.shape)
    return Mesh(vertices + jitter / n * free * noise, cells, labels)


def box_space(
    kind, n, tensors=(1.0, 1.0), jitter=0.0, space=ContinuousSpace, **options
):
    """Return a space on `box`, with a number or a tensor for each half."""
    mesh = box(kind[0], n, jitter)
    tensors = np.array([t * np.eye(3) if np.ndim(t) == 0 else t for t in tensors])
    conductor = make_conductor(mesh.labels, tensors, np.zeros(2))
    return space(make_geometry(mesh, ELEMENTS[kind]), conductor, **options)


def dof_positions(space):
    """Return where each unknown is."""
    positions = np.empty((space.size, 3))
    positions[space.dofs] = space.geometry.nodes[space.geometry.cell_nodes]
    return positions


def cosine_error(space):
    """Solve for ``prod(cos(pi x))`` with unit conductivity, and return the L2 error."""
    from scipy.sparse.linalg import cg

    values, _, weights = space.geometry.in_cells(np.arange(len(space.dofs)), 7)
    points = values.swapaxes(1, 2) @ dof_positions(space)[space.dofs]
    exact = np.cos(np.pi * points).prod(axis=2)
    local = np.einsum("miq,mq->mi", values, 3 * np.pi**2 * exact * weights)
    loads = np.bincount(space.dofs.ravel(), local.ravel())
    solution = cg(space.stiffness(), loads - loads.mean(), rtol=1e-10)[0]
    error = np.einsum("miq,mi->mq", values, solution[space.dofs]) - exact
    return np.sqrt(((error - (error * weights).sum()) ** 2 * weights).sum())
