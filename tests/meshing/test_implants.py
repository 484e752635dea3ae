"""Shafts and sheets take from a mesh what they should, and leave it sound."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mne_fem.geometry.refine import refine
from mne_fem.meshing.implants.shafts import make_shaft
from mne_fem.meshing.implants.sheets import make_sheet
from tests.boxes import box

SIDE = 0.06


def volumes(mesh):
    corners = mesh.vertices[mesh.cells]
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6


def carved(body):
    """Return a cube of two halves without the body, and the area that that adds."""
    mesh = box("tetrahedra", 4, 0.2)
    mesh = replace(mesh, vertices=SIDE * (mesh.vertices - 0.5))
    fine = refine(mesh, body.sizes)[0]
    mesh, parents = body.carve(fine)
    assert (volumes(mesh) > 1e-5 * volumes(fine)[parents]).all()
    assert (mesh.labels == (mesh.centers[:, 0] > 0)).all()
    a, b, c = mesh.vertices[mesh.face_vertices(*mesh.boundary()).T]
    return mesh, np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 - 6 * SIDE**2


@pytest.mark.parametrize("seed", range(4))
def test_a_shaft_in_any_direction_has_its_volume_and_area(seed):
    rng = np.random.default_rng(seed)
    axis = Rotation.random(None, rng).apply([1, 0, 0]) if seed else np.eye(3)[1]
    radius = rng.uniform(0.4e-3, 0.7e-3)
    contacts = 4e-3 * (rng.permutation(4) - 1.5)[:, None] * axis
    shaft, axes = make_shaft(contacts, radius, 2e-3)
    np.testing.assert_allclose(np.abs(axes @ axis), 1)
    mesh, area = carved(shaft)
    volume = np.pi * radius**2 * (0.014 + 4 / 3 * radius)
    assert SIDE**3 - volumes(mesh).sum() == pytest.approx(volume, rel=0.04)
    assert area == pytest.approx(2 * np.pi * radius * (0.014 + 2 * radius), rel=0.04)


@pytest.mark.parametrize(
    "rows, columns", [(1, 1), (1, 2), (1, 3), (1, 5), (2, 4), (4, 4)]
)
def test_a_sheet_follows_a_sphere_and_has_its_area(rows, columns):
    rng, pitch, margin = np.random.default_rng(rows + columns), 0.008, 0.005
    flat = pitch * (
        np.indices((rows, columns)).reshape(2, -1).T
        - [(rows - 1) / 2, (columns - 1) / 2]
    )
    if rows == 4:  # a bad contact leaves no hole
        flat = np.delete(flat, 5, axis=0)
    turn = Rotation.random(None, rng)
    normals = (
        turn.apply(np.column_stack([flat, np.sqrt(0.07**2 - (flat**2).sum(1))])) / 0.07
    )
    center = turn.apply([0, 0, -0.07])
    guesses = (
        normals if rows == 1 else np.tile(turn.apply([0.3, 0, 0.95]), (len(flat), 1))
    )
    sheet = make_sheet(center + 0.07 * normals, guesses, margin, True)
    assert (sheet.normals * normals).sum(axis=1).min() > np.cos(np.radians(4))
    assert np.abs(np.linalg.norm(sheet.web - center, axis=1) - 0.07).max() < 2e-4
    mesh, area = carved(sheet)
    a, b = pitch * (rows - 1), pitch * (columns - 1)
    assert volumes(mesh).sum() == pytest.approx(SIDE**3)
    assert area / 2 == pytest.approx(
        a * b + 2 * (a + b) * margin + np.pi * margin**2, rel=0.15
    )


def test_discs_without_a_sheet_have_pieces_of_their_own():
    contacts = np.array([[-0.01, 0, 0.001], [0.01, 0, 0.001]])
    _, area = carved(make_sheet(contacts, np.eye(3)[[2, 2]], 3e-3, False))
    assert area / 2 == pytest.approx(2 * np.pi * 3e-3**2, rel=0.2)
