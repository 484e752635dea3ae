import numpy as np
import pytest

from mne_fem import Tissue, make_sphere_model
from mne_fem.geometry.topology import edge_keys, unique_edges
from tests.blobs import tissue_volumes

RADII = np.array([0.078, 0.080, 0.086, 0.092])
SIGMA = (0.33, 1.79, (0.0042, 0.042), 0.33)


def test_the_default_mesh_is_small_and_has_two_cells_across_the_skull():
    model = make_sphere_model(RADII, SIGMA)
    mesh = model._head.mesh
    edges = unique_edges(mesh.cells, mesh.shape.edges, len(mesh.vertices))[0]
    assert len(mesh.vertices) + len(edges) <= 200_000
    assert [t.name for t in model.tissues] == ["brain", "csf", "skull", "scalp"]
    assert [t.sources for t in model.tissues] == [True, False, False, False]
    radii = np.linalg.norm(mesh.vertices[mesh.cells[mesh.labels == 2]], axis=2)
    np.testing.assert_allclose(np.ptp(radii, axis=1), 0.003)


def test_interfaces_curve_onto_the_spheres():
    center = np.array([0.01, -0.02, 0.04])
    model = make_sphere_model(RADII, SIGMA, center=center, resolution=20)
    mesh, count = model._head.mesh, len(model._head.mesh.vertices)
    keys = edge_keys(mesh.curved_edges, count)
    for label, radius in enumerate(RADII):
        faces = mesh.face_vertices(*mesh.boundary(mesh.labels <= label))
        own = np.isin(keys, edge_keys(faces[:, [[0, 1], [1, 2], [2, 0]]], count))
        assert own.sum() == 1.5 * len(faces)
        points = np.vstack([mesh.vertices[faces.ravel()], mesh.curved_points[own]])
        np.testing.assert_allclose(np.linalg.norm(points - center, axis=1), radius)
    np.testing.assert_allclose(
        np.cross(model._head.normals, mesh.vertices - center), 0, atol=1e-15
    )


def test_a_shell_can_hold_the_sources():
    tissues = [Tissue("white", 0.14), Tissue("grey", 0.33, True), 0.006, 0.33]
    model = make_sphere_model(RADII, tissues, resolution=30)
    assert [t.sources for t in model.tissues] == [False, True, False, False]
    assert model._head.inner_skull.radius == RADII[1]


def test_volumes_converge_quadratically():
    exact = np.diff(4 / 3 * np.pi * np.r_[0, RADII] ** 3)
    coarse, fine = (
        1 - tissue_volumes(make_sphere_model(RADII, SIGMA, resolution=size)) / exact
        for size in (24, 12)
    )
    np.testing.assert_allclose(coarse / fine, 4, rtol=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radii": 1e3 * RADII}, "radii are in m"),
        ({"radii": RADII[::-1]}, "must increase"),
        ({"radii": [np.nan, 1, 2, 3]}, "positive numbers"),
        ({"conductivity": SIGMA[:3]}, "3 conductivities for 4 radii"),
        ({"conductivity": (0.3, 0, 1, 1)}, "layer 2 must be positive"),
        ({"center": (0, 0, 40)}, "center must be three coordinates in m"),
        ({"resolution": -1}, "number in mm"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        make_sphere_model(**{"radii": RADII, "conductivity": SIGMA} | changes)


def test_a_resolution_in_metres_is_refused_at_once():
    with pytest.raises(MemoryError, match="Use resolution="):
        make_sphere_model(RADII, SIGMA, resolution=0.005)
