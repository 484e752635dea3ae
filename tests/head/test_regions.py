"""A region gets the volume that it should, and the rest of the head is unchanged."""

import nibabel
import numpy as np
import pytest
import pyvista

from mne_fem import Tissue, make_mesh_model
from mne_fem.geometry.cells import corner_jacobians
from mne_fem.geometry.shapes import TETRAHEDRON
from mne_fem.meshing.imported import _check_faces
from tests.builders.test_from_mesh import TISSUES, box, volumes
from tests.voxel_spheres import voxel_sphere

HOLE = Tissue("hole", 1.0)
CENTER = np.array([0.004, -0.007, 0.009])


@pytest.fixture(scope="module")
def model():
    return make_mesh_model(box(), TISSUES)


def in_ball(points):
    return np.linalg.norm(points - CENTER, axis=1) < 0.012


def ball_mask():
    voxels = np.indices((50, 50, 50)).reshape(3, -1).T
    mask = in_ball(1e-3 * (voxels - 24.5)).reshape(50, 50, 50).astype(np.uint8)
    return nibabel.Nifti1Image(
        mask, nibabel.affines.from_matvec(np.eye(3), [-24.5] * 3)
    )


def ball_surface(scale):
    ball = pyvista.Icosphere(0.012 * scale, CENTER * scale, nsub=4)
    return ball.points, ball.regular_faces


@pytest.mark.parametrize(
    "region", [in_ball, ball_mask(), ball_surface(1), ball_surface(1e3)]
)
def test_a_ball_smaller_than_the_cells(model, region):
    changed = model.with_region(region, HOLE)
    brain, scalp, hole = volumes(changed)
    assert hole == pytest.approx(4 / 3 * np.pi * 1.2**3, rel=0.025)
    np.testing.assert_allclose([brain + hole, scalp], [216, 1512])
    mesh = changed._head.mesh
    _check_faces(mesh)
    outer = mesh.vertices[mesh.face_vertices(*mesh.boundary())]
    np.testing.assert_allclose(np.abs(outer.mean(axis=1)).max(axis=1), 0.06)
    assert len(model.tissues) == 2


def test_within_and_tensors(model):
    def in_drill(points):
        return (np.hypot(*(points - CENTER).T[:2]) < 0.01) & (points[:, 2] > 0)

    model = model.with_conductivity({"brain": np.eye(3), "scalp": 2 * np.eye(3)})
    changed = model.with_region(in_drill, HOLE, within="scalp")
    np.testing.assert_allclose(volumes(changed)[[0, 2]], [216, 3 * np.pi], rtol=0.02)
    labels = changed._head.mesh.labels
    np.testing.assert_array_equal(
        changed._head.tensor_cells, np.flatnonzero(labels < 2)
    )
    np.testing.assert_array_equal(
        changed._head.tensors[:, 0, 0], labels[labels < 2] + 1
    )


def test_curved_cells_keep_their_shape():
    def lift(points):  # quadratic, so that quadratic cells follow it exactly
        return points + np.outer(points[:, 0] ** 2 + points[:, 1] ** 2, [0, 0, 2])

    vertices, cells, labels = box()
    vertices = 1e-3 * vertices
    middles = vertices[cells[:, TETRAHEDRON.edges]].mean(axis=2).reshape(-1, 3)
    cells = np.hstack([cells, 125 + np.arange(len(middles)).reshape(-1, 6)])
    model = make_mesh_model(
        (lift(np.vstack([vertices, middles])), cells, labels), TISSUES
    )
    mesh = model.with_region(in_ball, HOLE, resolution=6)._head.mesh

    def lower(points):
        return 2 * points - lift(points)

    expected = lift(lower(mesh.vertices)[mesh.curved_edges].mean(axis=1))
    np.testing.assert_allclose(mesh.curved_points, expected, atol=1e-12)
    volume = corner_jacobians(lower(mesh.vertices), mesh.cells)[mesh.labels != 1].sum()
    assert volume / 6 == pytest.approx(0.06**3)


def test_hexahedra_go_by_their_centres():
    model = voxel_sphere(4)
    changed = model.with_region(lambda rr: rr[:, 2] > 0.08, "scalp", within="skull")
    top = (model._head.mesh.centers[:, 2] > 0.08) & (model._head.mesh.labels == 2)
    np.testing.assert_array_equal(
        changed._head.mesh.labels, model._head.mesh.labels + top
    )
    assert top.any() and changed.tissues == model.tissues


@pytest.mark.parametrize(
    "region, tissue, message",
    [
        (lambda rr: rr[:, 0] > 30, HOLE, "holds no cell.*metres"),
        (lambda rr: rr[:, 0], HOLE, "one bool for each"),
        (lambda rr: rr[:, 0] < 1, HOLE, "all of the tissue that may hold dipoles"),
        (in_ball, Tissue("scalp", 1), "Two different tissues"),
        (in_ball, "skull", "no tissue 'skull'"),
        (in_ball, 0.3, "must be a name or a Tissue"),
    ],
)
def test_bad_input(model, region, tissue, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.with_region(region, tissue)
