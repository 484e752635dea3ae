"""Voxel heads hold for any tissues, sizes and forms of input, and next to air."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import mne_fem
from mne_fem import Tissue, make_volume_model
from mne_fem.builders.hexahedral import count_leaks
from mne_fem.formats.segmentation import read_segmentation
from mne_fem.geometry.cells import corner_jacobians
from mne_fem.validation import eeg_sphere, layouts, meg_sphere
from tests.folded_heads import folded_model, gain_of, millilitres
from tests.real_data import source_errors
from tests.shells import Shells, draw, trial
from tests.stages import logged_stages

BRAIN, SKULL, SCALP = (
    Tissue("brain", 0.33, True),
    Tissue("skull", 0.01),
    Tissue("scalp", 0.43),
)
THREE = Shells(np.array([15, 18, 22]), [BRAIN, SKULL, SCALP])
FAT = Shells(
    np.array([15, 17, 19, 20.6, 23]), [BRAIN, SKULL, SCALP, Tissue("fat", 0.005), SCALP]
)
CORTEX = Shells(
    np.array([13, 16, 17.5, 20, 23]),
    [
        Tissue("white", 0.14),
        Tissue("grey", 0.33, True),
        Tissue("csf", 1.79),
        SKULL,
        SCALP,
    ],
)


def norm(points):
    return np.linalg.norm(points, axis=-1)


def relabelled(shells, where, label=0, **options):
    """Return the model with another label at the points, in mm, that `where` picks."""
    image = shells.image()
    labels = image.get_fdata().copy()
    voxels = np.moveaxis(np.indices(labels.shape), 0, 3)
    labels[where(nibabel.affines.apply_affine(image.affine, voxels))] = label
    image = nibabel.Nifti1Image(labels, image.affine)
    return make_volume_model(image, dict(enumerate(shells.tissues, 1)), **options)


def eeg_info(electrodes):
    return layouts.sensor_info(electrodes, np.empty((0, 12)), np.empty(0))


@pytest.mark.parametrize("seed", [1, 21, 22, 38, 1019])
def test_random_shells_are_right(seed):
    """The first gets a contrast of 37 after it was meshed."""
    assert trial(draw(seed), estimate=False).verdict == "right"


@pytest.mark.parametrize("seed", [23, 27])
def test_the_estimate_for_random_shells_is_within_a_factor_of_two(seed):
    found = trial(draw(seed))
    assert found.verdict == "right" and 0.5 < found.ratio < 2


def test_an_image_cut_in_half_is_a_sphere_with_mirrored_sources():
    half = THREE._replace(offset=0.5)  # the centre is a corner of the voxels
    model = relabelled(half, lambda x: x[..., 2] < 0)
    assert count_leaks(model._head) == 0
    electrodes, points = (r * layouts.spiral(32) for r in (0.022, 0.011))
    electrodes, points = (
        electrodes[electrodes[:, 2] > 0.002],
        points[points[:, 2] > 0.002],
    )
    exact = sum(
        eeg_sphere(electrodes * side, points, half.radii / 1e3, [0.33, 0.01, 0.43])
        for side in ([1, 1, 1], [1, 1, -1])
    )
    gain = gain_of(model, eeg_info(electrodes), points)
    assert source_errors(gain - gain.mean(0), exact - exact.mean(0)).max() < 0.04


def test_a_cavity_has_the_walls_that_the_image_gives_it():
    def sinus(x):
        return (norm(x - [0, 0, 17]) < 8) & (norm(x) > 16) & (norm(x) < 20)

    mesh = relabelled(THREE, sinus)._head.mesh
    radii = 1e3 * norm(mesh.vertices[mesh.cells])
    assert radii[mesh.labels == 2].min() > 17.4 and radii[mesh.labels == 1].max() < 18.6


def test_air_cells_leave_no_slivers_to_slow_the_solver():
    def cells(x):
        noise = np.random.default_rng(0).normal(size=x.shape[:3])
        noise = ndimage.gaussian_filter(noise, 1.2)
        return (noise > noise.std()) & (np.abs(norm(x) - 18) < 2.5)

    model = relabelled(THREE, cells, resolution=2)
    assert corner_jacobians(model._head.mesh.vertices, model._head.mesh.cells).min() > 0
    with logged_stages() as stages:
        mne_fem.make_forward_solution(*THREE.job()[0], model)
    assert max(stages["Iterations"]) <= 16  # 13, and 24 with the slivers


@pytest.mark.parametrize("route", ["tissues", "conductivity"])
def test_a_thin_resistive_layer_is_tight_whatever_its_name(route):
    shells = FAT._replace(route=route)
    assert shells.errors(shells.model()).max() < 3


def test_a_resistive_sheet_with_a_hole_leaks_only_there():
    def hole(x):
        return norm(x - [0, 0, 19.8]) < 4

    model = relabelled(FAT, lambda x: hole(x) & (np.abs(norm(x) - 20) < 2), 3)
    fitted = mne_fem.make_sphere_model(FAT.radii / 1e3, FAT.tissues, resolution=4)
    fitted = fitted.with_region(
        lambda p: hole(1e3 * p), "scalp", within="fat", resolution=2
    )
    job = FAT.job()[0]
    gain, truth = (gain_of(m, job[0], job[2][0]["rr"]) for m in (model, fitted))
    # An open sheet of 1.6 voxels is the hardest case for the mesher, and has 3.1 %.
    assert np.median(source_errors(gain, truth)) < 0.04


def test_the_mesh_follows_a_smooth_brain_under_csf():
    shells = Shells(np.array([18, 20, 23, 27]), [BRAIN, *CORTEX.tissues[2:]])
    model = shells.model(resolution=2)
    assert model._head.resolved_cells is None
    assert np.median(shells.errors(model, radius=17.5)) < 3


def test_hexahedra_keep_the_two_sides_of_a_resistive_layer_apart():
    mesh = FAT.model(elements="hexahedra")._head.mesh
    soft, outer = mesh.labels == 2, norm(mesh.centers) > 0.0198
    assert not np.intersect1d(mesh.cells[soft & outer], mesh.cells[soft & ~outer]).size


def test_a_contrast_that_the_mesh_was_not_made_for_gets_a_new_mesh():
    model = FAT._replace(route="with_conductivity").model(resolution=2)
    direct = FAT.model(resolution=2)
    np.testing.assert_allclose(FAT.errors(model), FAT.errors(direct), rtol=0.01)


def test_a_family_is_meshed_for_its_whole_range():
    (info, trans, src), _ = FAT.job()
    model = FAT.model(resolution=3, conductivity={"fat": 0.3})
    ranges = {"fat": (0.005, 0.3)}
    family = mne_fem.make_forward_family(info, trans, src, model, ranges, tolerance=1)
    direct = mne_fem.make_forward_solution(info, trans, src, FAT.model(resolution=3))
    gains = (f["sol"]["data"] for f in (family.make_forward({"fat": 0.005}), direct))
    assert np.median(source_errors(*gains)) < 0.015


def test_a_head_that_cannot_be_meshed_again_refuses_such_a_contrast():
    with pytest.raises(
        ValueError, match="'csf' would conduct 214 times.*conductivity="
    ):
        folded_model(3.0).with_conductivity({"csf": 30})


def test_a_region_takes_only_its_tissues_from_mixed_cells(tmp_path):
    compact, spongy = Tissue("compact bone", 0.008), Tissue("spongy bone", 0.025)
    shells = Shells(
        np.array([15, 17, 19, 21, 24]), [BRAIN, compact, spongy, compact, SCALP]
    )
    model, same = shells.model(), Tissue("lesion", 0.025)
    half = model.with_region(
        lambda p: p[:, 2] > 0, same, within="spongy bone", resolution=9
    )
    before, after = millilitres(model), millilitres(half)
    np.testing.assert_allclose(after[[2, 4]], before[2] / 2, rtol=0.03)
    np.testing.assert_allclose(after[1], before[1], rtol=0.01)
    half.save(tmp_path / "head.h5")
    assert shells.errors(mne_fem.read_model(tmp_path / "head.h5")).max() < 4


@pytest.mark.parametrize("sigma", [0.09, 0.002])
def test_a_resistive_pocket_leaves_distant_meg_alone(sigma):
    model = CORTEX.model(resolution=2).with_region(
        lambda p: norm(p - [0, 0, 0.016]) < 0.005,
        Tissue("pocket", sigma),
        within=["white", "grey", "csf"],
    )
    coils, points = -0.04 * layouts.spiral(10), 0.0145 * layouts.spiral(40)
    coils, points = coils[coils[:, 2] < 0], points[points[:, 2] < -0.007]
    info = layouts.sensor_info(np.empty((0, 3)), *layouts.vector_magnetometers(coils))
    exact = meg_sphere(coils.repeat(3, 0), np.tile(np.eye(3), (len(coils), 1)), points)
    gain = gain_of(model, info, points)
    assert np.vdot(gain, exact) / np.vdot(exact, exact) == pytest.approx(1, abs=0.02)


def _hollow(route, sigma):
    """Return THREE with a ball of air in the middle, and where that can be, around."""
    air, radii = Tissue("air", sigma), np.array([6, *THREE.radii])
    shells = Shells(np.append(radii, 25), [air, *THREE.tissues, air])
    if route in ("tetrahedra", "hexahedra"):
        return shells.model(elements=route)
    if route == "region":
        model = mne_fem.make_sphere_model(radii[1:] / 1e3, THREE.tissues, resolution=4)
        return model.with_region(lambda p: norm(p) < 0.006, air, resolution=1.5)
    if route == "cortex":
        model = Shells(
            np.array([9.3, 15, 18, 22]), [Tissue("white", 0.3299), *THREE.tissues]
        ).model(resolution=2)
        return model.with_region(lambda p: norm(p) < 0.006, air)
    first = air if route == "sphere" else Tissue("air", 0.3)
    model = mne_fem.make_sphere_model(
        radii / 1e3, [first, *THREE.tissues], resolution=2
    )
    if route == "mesh":
        mesh = model._head.mesh
        arrays, table = (mesh.vertices, mesh.cells, mesh.labels), shells.tissues[:4]
        return mne_fem.make_mesh_model(arrays, dict(enumerate(table)), unit="m")
    return model.with_conductivity({"air": sigma})


@pytest.mark.parametrize(
    "route", ["tetrahedra", "hexahedra", "region", "cortex", "sphere", "mesh", "later"]
)
def test_a_tiny_conductivity_is_an_insulator(route):
    truth = Shells(np.array([6, *THREE.radii]), [Tissue("air", 1e-9), *THREE.tissues])
    errors = truth.errors(_hollow(route, 1e-6 if route == "sphere" else 2.5e-14))
    # Flat faces and cubes have errors of their own. Without the air it is over 8 %.
    assert np.median(errors) < (4 if route in ("hexahedra", "mesh") else 2.5)


@pytest.mark.parametrize("elements", ["tetrahedra", "hexahedra"])
def test_a_head_a_tenth_the_size_has_the_same_errors(elements):
    shells = CORTEX._replace(radii=np.array([15.5, 18, 20, 22, 25]))
    small = shells._replace(radii=shells.radii / 10, axes=shells.axes / 10)
    errors, own = (
        np.median(s.errors(s.model(elements=elements))) for s in (shells, small)
    )
    assert own == pytest.approx(errors, rel=0.15)


@pytest.mark.parametrize("form", ["masks", "filled masks"])
def test_masks_are_labels(form):
    found = read_segmentation(CORTEX._replace(form=form).image())
    assert not found.maps
    np.testing.assert_array_equal(found.indices, CORTEX.image().get_fdata())


def test_maps_that_contradict_each_other_are_named():
    def read(form, change):
        image = THREE._replace(form=form).image()
        values = image.get_fdata().copy()
        values[..., 1] = change(values)
        read_segmentation(nibabel.Nifti1Image(values, image.affine))

    with pytest.raises(ValueError, match="Masks . and 2 overlap in"):
        read("masks", lambda v: np.roll(v[..., 1], 2, axis=0))
    with pytest.raises(ValueError, match="are the same"):
        read("masks", lambda v: v[..., 0])
    with pytest.raises(ValueError, match="probability maps overlap"):
        read("maps", lambda v: v[..., 0] + v[..., 1])


def test_elements_are_chosen_outright():
    own, implied = (
        THREE.model(**options)._head.mesh
        for options in ({"elements": "hexahedra"}, {"node_shift": "fit"})
    )
    np.testing.assert_array_equal(own.vertices, implied.vertices)
    with pytest.raises(ValueError, match="are for hexahedra"):
        THREE.model(elements="tetrahedra", seal_leaks=False)
    with pytest.raises(ValueError, match="elements must be"):
        THREE.model(elements="cubes")
