"""A head's measures against spheres, and its doubts against heads with known faults."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem import Tissue
from mne_fem.checks.anatomy import anatomy_of, check_anatomy, report_doubts
from mne_fem.checks.rays import cast, directions
from mne_fem.geometry.tissue_map import map_of_fractions
from mne_fem.head.head import head_of
from mne_fem.head.partial_volumes import PartialVolumes
from mne_fem.head.unfitted import UnfittedHead
from tests.blobs import ball
from tests.voxel_spheres import PIASTRA, RADII, voxel_sphere

BALLS = 4 / 3 * np.pi * (1e-3 * np.array(RADII)) ** 3


def sphere():
    return mne_fem.make_sphere_model(1e-3 * np.array(RADII), PIASTRA, resolution=14)


def unfitted_sphere():
    """Four layers as one tissue map, in a mesh that follows none of them."""
    head = head_of(mne_fem.make_sphere_model([0.092], [0.3], resolution=9))
    radii = np.linalg.norm(np.indices((101,) * 3) - 50, axis=0) * 2
    inside = [np.clip((r - radii) / 2 + 0.5, 0, 1) for r in (*RADII[:3], 99)]
    affine = 1e-3 * np.column_stack([2 * np.eye(4, 3), [-100, -100, -100, 1000]])
    tissues = map_of_fractions(np.diff(inside, axis=0, prepend=0), affine)
    partial = PartialVolumes((tissues,), np.zeros(len(head.mesh.cells)), False)
    mesh = partial.relabel(head.mesh)
    return UnfittedHead.of(replace(head, mesh=mesh, tissues=sphere().tissues), partial)


@pytest.fixture(scope="module")
def head(data):
    """The sample subject's three shells, which come from a FLASH scan."""
    path = data / "subjects/sample/bem/sample-1280-1280-1280-bem.fif"
    shells = mne.read_bem_surfaces(path)[::-1]
    return head_of(mne_fem.make_surface_model(shells, [0.3, 0.006, 0.3], resolution=12))


def moved(head, matrix):
    mesh = replace(head.mesh, vertices=head.mesh.vertices @ np.transpose(matrix))
    return replace(head, mesh=mesh)


def relabelled(head, cells, tissue):
    labels = np.where(cells, len(head.tissues), head.mesh.labels)
    mesh = replace(head.mesh, labels=labels)
    return replace(head, mesh=mesh, tissues=(*head.tissues, tissue))


def test_rays_enter_and_leave_a_ball_where_they_should():
    center, rays = np.array([0.0, 0.1, 2.0]), directions(2000)
    hits = cast(*ball(1, 3000, center), np.zeros(3), rays)
    points = hits.distances[:, None] * rays[hits.rays]
    np.testing.assert_allclose(np.linalg.norm(points - center, axis=1), 1, atol=3e-3)
    assert hits.outward.tolist() == [False, True] * (len(points) // 2)
    aimed = np.linalg.norm(np.cross(rays, center), axis=1) < 1
    assert len(points) / 2 == pytest.approx(np.sum(aimed & (rays[:, 2] > 0)), abs=2)


@pytest.mark.parametrize(
    "make, spread",
    [
        (lambda: head_of(sphere()), 0.1),
        (lambda: head_of(voxel_sphere(3)), 1.5),
        (unfitted_sphere, 0.4),
    ],
)
def test_spheres_of_every_kind_have_their_measures(make, spread):
    anatomy = anatomy_of(make())
    volumes = np.cumsum(list(anatomy.volumes.values()))
    np.testing.assert_allclose(volumes, BALLS, rtol=0.02)
    assert anatomy.csf_fraction == pytest.approx(1 - BALLS[0] / BALLS[1], abs=0.01)
    for values in 1e3 * anatomy.skull_thickness, 1e3 * anatomy.scalp_thickness:
        assert values.mean() == pytest.approx(6, abs=0.25) and values.std() < spread
    assert anatomy.doubts == () and "sphere" in anatomy.unjudged


def test_thickness_is_measured_along_the_normal():
    # Stretching along z leaves the thickness 6 mm / |n / stretch| for the normal n.
    stretch = np.array([1, 1, 1.6])
    anatomy = anatomy_of(moved(head_of(sphere()), np.diag(stretch)))
    normals = anatomy.points / stretch / 0.092
    exact = 0.006 / np.linalg.norm(normals / stretch, axis=1)
    np.testing.assert_allclose(anatomy.skull_thickness, exact, rtol=0.04)


def test_a_good_head_has_no_doubt_in_any_posture_or_as_a_child(head):
    upright = anatomy_of(head)
    assert upright.doubts == () and upright.unjudged is None
    for angle in (100, 180):
        turn = Rotation.from_euler("x", angle, degrees=True).as_matrix()
        found = anatomy_of(moved(head, turn))
        assert found.doubts == ()
        assert np.median(found.scalp_thickness) == pytest.approx(
            np.median(upright.scalp_thickness), rel=0.1
        )
    newborn = anatomy_of(moved(head, 0.62 * np.eye(3)))
    assert newborn.doubts == () and newborn.unjudged is None
    assert "newborn" in anatomy_of(moved(head, 0.3 * np.eye(3))).unjudged


def test_each_fault_is_named(head):
    labels, (x, _, z) = head.mesh.labels, head.mesh.centers.T
    csf, bone = Tissue("csf", 1.79), Tissue("bone", 0.01)
    faults = {
        "cranium holds": moved(head, 1.2 * np.eye(3)),
        "CSF fills 5": relabelled(head, (labels == 0) & (x > 0), csf),
        "CSF fills only": relabelled(head, (labels == 0) & (x > 0.06), csf),
        "The skull is 1": relabelled(moved(head, 1.08 * np.eye(3)), labels > 0, bone),
        "no bone": relabelled(head, (labels == 1) & (z > 0.1), Tissue("hole", 0.3)),
        "The scalp is 0.0": relabelled(head, labels == 2, bone),
        "includes muscle": relabelled(head, labels == 2, bone),
    }
    for words, faulty in faults.items():
        assert words in " ".join(anatomy_of(faulty).doubts)
    with pytest.warns(RuntimeWarning, match="cranium holds.*Mend it"):
        report_doubts(faults["cranium holds"], "Mend it.")


def test_a_watershed_is_doubted(data):
    with pytest.warns(RuntimeWarning, match="self-intersections"):
        model = mne_fem.make_subject_model(
            "sample_ecog", data / "subjects", skull="bem", cortex=False, resolution=10
        )
    anatomy = check_anatomy(model)
    assert np.median(anatomy.scalp_thickness) == pytest.approx(0.003, abs=4e-4)
    assert "watershed" in anatomy.doubts[0] and "muscle" in anatomy.doubts[1]


def test_tables_and_maps_show_any_head(head):
    named = replace(head, tissues=(Tissue("<b>", 0.3, True), *head.tissues[1:]))
    anatomy = anatomy_of(named)
    assert "&lt;b&gt;" in anatomy._repr_html_() and "No doubts" in str(anatomy)
    drawn = anatomy.plot(show=False).axes[0].collections[0].get_array()
    np.testing.assert_allclose(drawn, 1e3 * anatomy.skull_thickness)
    for role in ("brain", "other"):
        tissue = Tissue("gel", 0.3, True, role)
        lone = check_anatomy(mne_fem.make_sphere_model([0.09], [tissue], resolution=30))
        assert "not judged" in repr(lone) and "gel" in str(lone)
        assert lone.plot(show=False).axes[0].get_title() == "No skull"
    with pytest.raises(TypeError, match="HeadModel"):
        check_anatomy("sample")
