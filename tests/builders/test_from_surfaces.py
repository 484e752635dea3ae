import mne
import numpy as np
import pytest
import pyvista
from scipy.spatial.transform import Rotation

from mne_fem import Tissue, make_surface_model, make_transfer
from mne_fem._runtime.arrays import unit_vectors
from mne_fem.datasets import load_fsaverage
from mne_fem.validation import eeg_sphere, layouts, relative_error
from tests.blobs import SIGMA, ball, shells, tissue_volumes, volume

RADII = (0.08, 0.086, 0.092)


def coarse(surfaces, conductivity=SIGMA, **options):
    return make_surface_model(surfaces, conductivity, resolution=25, **options)


def summary(model):
    pairs = zip(model.tissues, tissue_volumes(model), strict=True)
    return {t.name: (t.conductivity, t.sources, round(1e6 * v, 2)) for t, v in pairs}


def test_winding_type_and_unit_do_not_matter():
    expected = summary(coarse(shells()))
    (a, p), (b, q), (c, r) = shells()
    q[::3] = q[::3, ::-1]
    given = [
        ((1e3 * a).astype(">f8"), p[:, ::-1].astype(">u2")),
        {"rr": b, "tris": q.astype(np.int64) + 1},
        pyvista.PolyData.from_regular_faces(1e3 * c, r),
    ]
    before = q.copy()
    assert summary(coarse(given)) == expected
    np.testing.assert_array_equal(q, before)
    assert summary(coarse([(100 * v, t) for v, t in shells()])) == expected


def test_numbers_go_from_the_inside_out_and_names_with_their_surfaces():
    expected = summary(coarse(shells()))
    brain, skull, scalp = shells()
    with pytest.raises(ValueError, match="unclear which conductivity is whose"):
        coarse([skull, scalp, brain])
    named = {"skull": 0.006, "scalp": 0.4, "brain": 0.3}
    assert summary(coarse([skull, scalp, brain], named)) == expected
    named = {"outer_skin": 0.4, "outer_skull": 0.006, "inner_skull": 0.3}
    assert summary(coarse([scalp, skull, brain], named)) == expected


def test_mne_s_bem_takes_its_numbers_from_the_inside_out():
    bem = load_fsaverage(n_vertices=100, spacing=40)[3]  # the scalp first
    tissues = coarse(bem, [0.33, 0.01, 0.43]).tissues
    assert tissues == (
        Tissue("scalp", 0.43),
        Tissue("skull", 0.01),
        Tissue("brain", 0.33, sources=True),
    )


def test_surfaces_side_by_side_and_in_several_parts():
    left, right = (ball(0.03, 100, (x, 0, 0)) for x in (-0.035, 0.035))
    both = np.vstack([left[0], right[0]]), np.vstack([left[1], right[1] + 100])
    lesion = ball(0.005, 50, (0.035, 0, 0))
    tissues = [Tissue("lesion", 1.0), Tissue("grey", 0.33, True), 1.8, 0.006, 0.4]
    model = coarse([lesion, both, *shells()], tissues)
    enclosed = [volume(surface) for surface in (lesion, both, *shells())]
    np.testing.assert_allclose(np.cumsum(tissue_volumes(model)), enclosed)
    assert [t.name for t in model.tissues][2:] == ["csf", "skull", "scalp"]
    assert [t.sources for t in model.tissues] == [False, True, False, False, False]
    assert not model._head.like_bem
    np.testing.assert_array_equal(model._head.inner_skull.vertices, shells()[0][0])


def test_a_hollow_in_a_surface_holds_the_tissue_around_it():
    outer, hollow = ball(0.06, 100), ball(0.02, 100)
    brain = np.vstack([outer[0], hollow[0]]), np.vstack([outer[1], hollow[1] + 100])
    model = coarse([brain, *shells()], (0.3, 1.8, 0.006, 0.4))
    assert tissue_volumes(model)[0] == pytest.approx(volume(outer) - volume(hollow))


@pytest.mark.parametrize("skull", [0.006, (0.0042, 0.042)])
def test_dense_spheres_are_remeshed_and_match_the_exact_series(skull):
    turns = Rotation.random(3, 0).as_matrix()
    dense = [(v @ turn, t) for (v, t), turn in zip(shells(12_000), turns, strict=True)]
    values = (0.33, skull, 0.33)
    model = make_surface_model(dense, values)
    mesh = model._head.mesh
    assert len(mesh.vertices) < 18_000
    off = np.linalg.norm(mesh.curved_points, axis=1)[:, None] - RADII
    assert np.quantile(np.abs(off).min(axis=1), 0.99) < 3e-5  # a chord is 1e-4 off
    if model._head.normals is not None:
        used = np.unique(mesh.cells[mesh.labels == 1])
        radial = unit_vectors(mesh.vertices[used])
        np.testing.assert_allclose(model._head.normals[used], radial, atol=0.01)
        radii = np.linalg.norm(mesh.vertices[mesh.cells[mesh.labels == 1]], axis=2)
        assert np.ptp(radii, axis=1).max() < 0.0055
    electrodes, dipoles = 0.092 * layouts.spiral(32), 0.075 * layouts.spiral(40)
    info = layouts.sensor_info(electrodes, np.empty((0, 12)), np.empty(0, int))
    gain = make_transfer(info, mne.Transform("head", "mri"), model).gain(dipoles)
    errors = relative_error(gain, eeg_sphere(electrodes, dipoles, RADII, values))
    assert np.median(errors) < 0.002 and errors.max() < 0.015


@pytest.mark.parametrize("seed", range(8))
def test_deformed_heads_mesh_or_say_why_not(seed):
    rng = np.random.default_rng(seed)
    surfaces = []
    for vertices, triangles in shells(int(rng.integers(200, 600))):
        waves = np.sin(vertices @ rng.normal(0, 30, (3, 4)) + rng.uniform(0, 6, 4))
        vertices *= 1 + 0.004 * seed * waves.sum(axis=1, keepdims=True)
        surfaces.append(
            (vertices * [0.8, 1, 0.9] + rng.normal(0, 2e-4, vertices.shape), triangles)
        )
    try:
        model = coarse(surfaces)
    except ValueError as error:
        assert "crosses" in str(error) and "repair=True" in str(error)
        model = coarse(surfaces, repair=True)
    volumes = tissue_volumes(model)
    assert volumes[0] == pytest.approx(volume(surfaces[0]))
    assert volumes.sum() == pytest.approx(volume(surfaces[2]), rel=0.1)


@pytest.mark.parametrize(
    ("surfaces", "conductivity", "message"),
    [
        ([], [], "surfaces is empty"),
        (shells(), (0.3, 0.006), "2 conductivities for 3 surfaces"),
        (shells(), (0.3, -1, 0.3), "positive and finite"),
        (shells(), [Tissue(name, 1) for name in "abc"], "No tissue may hold sources"),
        ([ball(1)], [0.3], "Cannot tell the unit of surface 1"),
        ([ball(0.08), ball(0.09, center=(0.3, 0, 0))], [1, 1], "No surface encloses"),
        ([(ball(0.08)[0] * np.nan, ball(1)[1])], [0.3], "not finite"),
        (
            [(ball(0.08)[0][:-5], ball(1)[1])],
            [0.3],
            "use vertices 0 to 299, but it has",
        ),
        ([(ball(0.08)[0].T, ball(1)[1])], [0.3], r"shape \(3, 300\)"),
        ([{"rr": 0, "tris": 0, "coord_frame": 4}], [0.3], "in head coordinates"),
    ],
)
def test_bad_input(surfaces, conductivity, message):
    with pytest.raises(ValueError, match=message):
        make_surface_model(surfaces, conductivity)
