"""Refinement keeps a mesh conforming, and keeps its geometry."""

import numpy as np
import pytest

import mne_fem
from mne_fem.core.discretization import discretize
from mne_fem.geometry.cells import corner_jacobians
from mne_fem.geometry.mesh import Mesh
from mne_fem.geometry.refine import refine
from mne_fem.geometry.triangles import edge_lengths
from mne_fem.head.model import as_model
from mne_fem.head.refinement import refine_head
from mne_fem.meshing.tetrahedra.tetgen import connect_in_box
from mne_fem.meshing.voxels.lattice import graded_lattice

SIGMA = (0.3, (0.004, 0.04), 0.4)


@pytest.fixture(scope="module")
def model():
    return mne_fem.make_sphere_model((0.08, 0.086, 0.092), SIGMA, resolution=25)


def around(center):
    return lambda points: np.maximum(3e-3, np.linalg.norm(points - center, axis=1) / 2)


def qualities(vertices, cells):
    sides = vertices[cells[:, :, None]] - vertices[cells[:, None]]
    rms = np.sqrt((sides**2).sum(axis=(1, 2, 3)) / 12)
    return np.sqrt(2) * corner_jacobians(vertices, cells)[:, 0] / rms**3


@pytest.mark.parametrize("seed", range(3))
def test_children_fill_their_parents_and_meet_face_to_face(model, seed):
    old = type(model._head.mesh)(
        model._head.mesh.vertices, model._head.mesh.cells, model._head.mesh.labels
    )
    size = around(np.random.default_rng(seed).uniform(-0.05, 0.05, 3))
    mesh, parents = refine(old, size)
    assert len(mesh.cells) > len(old.cells)
    edges = mesh.cells[:, mesh.shape.edges].reshape(-1, 2)
    assert (
        edge_lengths(mesh.vertices, edges) <= size(mesh.vertices[edges].mean(1))
    ).all()
    np.testing.assert_allclose(
        np.bincount(parents, corner_jacobians(mesh.vertices, mesh.cells)[:, 0]),
        corner_jacobians(old.vertices, old.cells)[:, 0],
    )
    exposed = mesh.vertices[mesh.face_vertices(*mesh.boundary())]
    assert np.linalg.norm(exposed, axis=2).min() > 0.089  # no hanging node inside
    before, after = (qualities(m.vertices, m.cells).min() for m in (old, mesh))
    assert after > 0.2 * before


def test_curved_cells_and_radial_directions_are_kept(model):
    fine = as_model(refine_head(model._head, around([0, 0.02, 0.085])))

    def volumes(model):
        geometry = discretize(model._head).space.geometry
        weights = geometry.in_cells(np.arange(len(model._head.mesh.cells)), 5).weights
        return np.bincount(model._head.mesh.labels, weights.sum(axis=1))

    np.testing.assert_allclose(volumes(fine), volumes(model), rtol=1e-10)
    shell = np.unique(fine._head.mesh.cells[fine._head.mesh.labels == 1])
    points = fine._head.mesh.vertices[shell]
    cosines = (fine._head.normals[shell] * points).sum(1) / np.linalg.norm(
        points, axis=1
    )
    assert cosines.min() > 0.999


def test_refining_a_lattice_at_a_point_stays_near_it():
    points = graded_lattice(np.zeros(3), np.full(3, 64.0), 1.0, lambda x: x[:, 0] < -9)
    vertices, cells = connect_in_box(points)
    mesh = Mesh(
        vertices,
        cells[(cells >= 8).all(axis=1)],
        np.zeros((cells >= 8).all(axis=1).sum(), int),
    )
    fine = refine(mesh, lambda x: 1 + np.linalg.norm(x - 32, axis=1))[0]
    added = fine.vertices[len(vertices) :]
    assert len(added) and np.linalg.norm(added - 32, axis=1).max() < 12
