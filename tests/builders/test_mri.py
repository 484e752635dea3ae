"""A skull from a T1: as labels, as BEM surfaces, and around FreeSurfer's brain."""

import shutil

import mne
import nibabel
import numpy as np
import pytest
from nibabel.processing import resample_to_output
from scipy import ndimage

from mne_fem import make_bem_model, make_subject_model, make_transfer, segment_head
from mne_fem.builders.mri.bem import bem_surfaces
from mne_fem.builders.mri.skull import skull_of_segmentation, skull_of_t1
from mne_fem.formats.subject import LAYERS
from mne_fem.validation import eeg_sphere, layouts
from tests import simulated_t1 as sim
from tests.blobs import ball, tissue_volumes
from tests.folded_heads import millilitres
from tests.real_data import source_errors
from tests.spheres import dipoles

TRUTH = sim.ball_head()
ASEG = sim.aseg_of(TRUTH)
T1 = sim.simulate(TRUTH, "bright fat")
X, Y, Z = np.indices(TRUTH.shape) - 51.5
RAYS = layouts.spiral(400)
RAYS = RAYS[RAYS[:, 2] > -0.3]
INNER = sim.BRAIN + sim.CSF
OUTER = INNER + sim.ball_bone(RAYS[:, 1])
# FreeSurfer's order of axes, in a scanner whose origin is not the volume's centre.
AFFINE = nibabel.affines.from_matvec(np.eye(3), np.array([5, -12, 20]) - 51.5)


def radii(image, labels):
    """Return how far these labels reach along each ray from the ball's centre."""
    steps = np.arange(0.05, 51, 0.1)
    points = 51.5 + steps[:, None, None] * RAYS
    voxels = nibabel.affines.apply_affine(np.linalg.inv(image.affine), points)
    mask = np.isin(image.dataobj, labels).astype("f")
    return 0.1 * ndimage.map_coordinates(mask, voxels.T, order=1).sum(axis=1)


def check_walls(image, limit):
    for labels, true in (((1, 2, 3, 9), INNER), ((1, 2, 3, 7, 8, 9), OUTER)):
        assert np.abs(radii(image, labels) - true).mean() < limit
    assert np.abs(radii(image, range(1, 10)) - OUTER - sim.SCALP).mean() < limit
    labels = np.asarray(image.dataobj)
    touched = ndimage.maximum_filter(np.isin(labels, (1, 2, 3, 9)), 3)
    assert not np.isin(labels[touched], (0, 5)).any()


@pytest.mark.parametrize("contrast", ["suppressed fat", "bright marrow"])
def test_walls_are_found_whatever_the_contrast(contrast):
    t1 = 900 * sim.with_bias(sim.simulate(TRUTH, contrast, noise=0.05), 0.3)
    image = segment_head(*sim.images(t1, ASEG))
    assert image.shape == t1.shape and (image.affine == np.eye(4)).all()
    check_walls(image, 0.7)
    brain = np.isin(TRUTH, (1, 2))
    np.testing.assert_array_equal(np.asarray(image.dataobj)[brain], TRUTH[brain])


def test_a_coarse_t1_with_other_axes_than_its_aseg():
    t1, aseg = sim.images(T1, ASEG)
    t1 = resample_to_output(t1, (1.5, 1.2, 1.5), order=1)
    t1 = t1.as_reoriented([[2, -1], [0, 1], [1, -1]])
    image = segment_head(t1, aseg)
    assert image.shape == t1.shape
    np.testing.assert_allclose(image.affine, t1.affine, atol=1e-4)
    check_walls(image, 0.7 * 1.5)  # as in the test above, 0.7 voxels


@pytest.mark.parametrize("padded", [False, True])
def test_where_the_image_ends_the_skull_and_the_skin_go_on(padded):
    t1, aseg = (image.slicer[:, :, :88] for image in sim.images(T1, ASEG))
    if padded:  # with zeros, and at a slant, as when an oblique scan is conformed
        t1 = sim.images(T1 * (Z + 0.2 * Y < 37), ASEG)[0]
    check_walls(segment_head(t1, aseg), 0.8)


def with_floor(t1):
    rng, size = np.random.default_rng(0), 1 / 40
    return np.sqrt(t1**2 + size**2 * rng.chisquare(64, t1.shape))


def with_pad(t1):
    gap = ndimage.distance_transform_edt(TRUTH == 0)
    return np.where((gap > 2) & (X > 0) & (np.hypot(Y, Z) < 18), 0.8, t1)


def with_dark_line(t1):
    depth = ndimage.distance_transform_edt(TRUTH > 0)
    return np.where((depth > 3) & (depth < 5) & (Z > 10), 0.35, t1)


@pytest.mark.parametrize(
    "flaw",
    [with_floor, with_pad, with_dark_line, lambda t1: (t1 - t1.mean()) / t1.std()],
    ids=["noise floor", "pad", "layered scalp", "z-scored"],
)
def test_a_flaw_does_not_move_the_walls(flaw):
    t1 = np.float32(flaw(sim.simulate(TRUTH, "suppressed fat")))
    check_walls(segment_head(*sim.images(t1, ASEG)), 0.7)


@pytest.mark.parametrize(
    ("x", "z", "size", "left"), [(22, 16, 15, 31), (0, 20, 19, 40)]
)
def test_a_cavity_and_wide_csf_are_not_bone(x, z, size, left):
    """One cavity is in a hemisphere, and one across the midline."""
    cavity = (np.hypot(np.hypot(X - x, Y), Z - z) < size) & np.isin(TRUTH, (1, 2))
    shrunk = (np.hypot(np.hypot(X, Y), Z + 8) > left) & np.isin(TRUTH, (1, 2))
    truth = np.where(cavity | shrunk, np.uint8(3), TRUTH)
    t1 = sim.simulate(truth, "bright marrow")
    image = segment_head(*sim.images(t1, sim.aseg_of(truth)))
    check_walls(image, 0.7)
    assert np.mean(np.asarray(image.dataobj)[cavity | shrunk] == 3) > 0.95


def test_the_skull_opens_under_infant_freesurfers_brain_stem():
    stem = (ASEG > 0) & (np.hypot(X, Y) < 5) & (Z < -10)
    parts = np.where(stem, np.digitize(-Z, [16, 23]) + 173, ASEG).astype(np.uint8)
    infant, adult = (
        np.asarray(segment_head(*sim.images(T1, aseg)).dataobj)
        for aseg in (parts, np.where(stem, np.uint8(16), ASEG))
    )
    np.testing.assert_array_equal(infant, adult)
    assert not np.isin(infant[52, 52, :30], (7, 8)).any()


NOISE = np.random.default_rng(0).uniform(0, 1.3, TRUTH.shape).astype("f")


@pytest.mark.parametrize(
    ("t1", "aseg", "message"),
    [
        (T1 * ndimage.binary_dilation(ASEG, iterations=2), ASEG, "skull-stripped"),
        (np.float32([0, 0.3, 0.45, 1, 0, 0.3, 0, 0.05, 0.3])[TRUTH], ASEG, "a T2"),
        (np.int16([-1000, 25, 40, 5, 0, 50, 0, 1500, 600])[TRUTH], ASEG, "a CT"),
        (np.int16([0, 1025, 1040, 1005, 0, 1050, 0, 2500, 1600])[TRUTH], ASEG, "a CT"),
        (np.where(TRUTH, T1, NOISE), ASEG, "MP2RAGE"),
        (np.where(TRUTH == 7, NOISE, T1) * (TRUTH > 0), ASEG, "MP2RAGE"),
        (T1[..., :72], ASEG, "cuts off a part of the brain"),
        (T1, np.roll(ASEG, 4, 1), "does not fit"),
        (0 * T1, ASEG, "does not fit"),
        (T1, TRUTH, "not a FreeSurfer segmentation"),
        (np.stack([T1, T1], 3), ASEG, "2 volumes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_kind_of_image_is_named(t1, aseg, message):
    with pytest.raises(ValueError, match=message):
        segment_head(*sim.images(t1, aseg))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """A subject with no BEM. The ball's centre is at -0.5 mm in its "mri" frame."""
    root = tmp_path_factory.mktemp("subjects")
    for folder in ("mri", "surf"):
        (root / "ball" / folder).mkdir(parents=True)
    for name, values in (("T1", 110 * T1), ("aseg", ASEG)):
        image = nibabel.MGHImage(values, AFFINE).as_reoriented(
            [[0, -1], [2, 1], [1, -1]]
        )
        image.to_filename(root / "ball" / "mri" / f"{name}.mgz")
    for side in ("lh", "rh"):
        for name, radius in (("white", 26), ("pial", 30)):
            pair = ball(radius, 3000, 1e3 * CENTRE)
            mne.write_surface(root / "ball" / "surf" / f"{side}.{name}", *pair)
    return root


CENTRE = 1e-3 * np.array([0.5, -0.5, 0.5])


def test_bem_surfaces_follow_the_walls_and_mne_solves_them(root):
    surfaces = make_bem_model("ball", 2, subjects_dir=root)
    assert [s["id"] for s in surfaces] == [4, 3, 1]
    for k, surface in enumerate(surfaces):
        points = 1e3 * (surface["rr"] - CENTRE)
        radius = np.linalg.norm(points, axis=1)
        outer = INNER + sim.ball_bone(points[:, 1] / radius)
        assert (
            np.abs(radius - [outer + sim.SCALP, outer, INNER][k])[
                points[:, 2] > 0
            ].mean()
            < 0.8
        )
    assert mne.make_bem_solution(surfaces)["solution"].shape == (486, 486)


def test_a_subject_without_surfaces_gets_the_t1s_skull(root):
    model = make_subject_model("ball", root, cortex=False, resolution=10)
    assert [t.name for t in model.tissues] == ["brain", "skull", "scalp"]
    found = np.cbrt(1e3 * 1e6 * np.cumsum(tissue_volumes(model)) * 3 / (4 * np.pi))
    np.testing.assert_allclose(found[:2], [32, 38], atol=0.8)


def test_the_default_head_is_the_best_that_the_folder_allows(root, tmp_path):
    folder = shutil.copytree(root / "ball", tmp_path / "ball")

    def write_bem(where, scalp):
        where.mkdir()
        for name, radius in zip(LAYERS, (34, 39, scalp), strict=True):
            mne.write_surface(where / f"{name}.surf", *ball(radius, 200, 1e3 * CENTRE))

    def head(**options):
        """Return the number of tissues, and the scalp's radius in mm."""
        model = make_subject_model("ball", tmp_path, resolution=8, **options)
        top = 1e3 * (model._head.mesh.vertices - CENTRE)[:, 2].max()
        return len(model.tissues), pytest.approx(top, abs=1.5)

    write_bem(folder / "bem", 55)
    assert head() == (5, INNER + sim.ball_bone(0) + sim.SCALP)
    assert head(skull="bem", cortex=False) == (3, 55)
    shutil.copytree(folder / "bem", tmp_path / "flash")
    (tmp_path / "flash").rename(folder / "bem" / "flash")
    assert head() == (5, 55)
    assert head(conductivity=(0.3, 0.006, 0.3)) == (3, 55)
    shutil.rmtree(folder / "bem" / "flash")
    t1 = folder / "mri" / "T1.mgz"
    resample_to_output(
        nibabel.load(t1), 3, order=0, out_class=nibabel.MGHImage
    ).to_filename(t1)
    assert head(cortex=False) == (3, 55)
    t1.write_bytes(t1.read_bytes()[:50])
    with pytest.raises((ValueError, OSError), match="T1.mgz"):
        head()


def test_a_resolution_that_suits_shells_does_not_spoil_the_default_head(root):
    coarse, needed = (make_subject_model("ball", root, resolution=r) for r in (15, 4))
    np.testing.assert_array_equal(millilitres(coarse), millilitres(needed))


def test_a_segmentations_skull_is_joined_to_the_cortex(root):
    radius = np.linalg.norm(np.indices(TRUTH.shape) - 51.5, axis=0)
    # The segmentation's own brain is wrong, and must not count.
    labels = np.uint8([2, 3, 4, 5, 0])[np.digitize(radius, [15, 34, 40, 47])]
    skull = nibabel.Nifti1Image(labels, AFFINE)
    model = make_subject_model(
        "ball", root, cortex=True, aseg=False, skull=skull, resolution=3
    )
    electrodes, points = 0.047 * layouts.spiral(16), dipoles(0.028, 12)
    info = layouts.sensor_info(electrodes + CENTRE, np.empty((0, 12)), np.empty(0))
    gain = make_transfer(info, mne.Transform("head", "mri"), model).gain(
        points + CENTRE
    )
    values = [tissue.conductivity for tissue in model.tissues]
    exact = eeg_sphere(
        electrodes, points, 1e-3 * np.array([26, 30, 34, 40, 47]), values
    )
    assert np.median(source_errors(gain, exact)) < 0.03


def test_spongy_bone_is_a_tissue_if_it_is_named(root):
    options = dict(skull=nibabel.Nifti1Image(TRUTH, AFFINE), resolution=4)
    model = make_subject_model(
        "ball", root, conductivity={"spongy_bone": 0.02}, **options
    )
    assert model.tissues[-1].name == "spongy_bone"
    assert millilitres(model)[-1] == pytest.approx((TRUTH == 8).sum() / 1e3, rel=0.1)
    with pytest.raises(ValueError, match="has no 'blood'"):
        make_subject_model("ball", root, conductivity={"blood": 0.6}, **options)


@pytest.mark.parametrize(
    "numbers",
    [
        [6, 2, 1, 3, 0, 5, 0, 4, 4],  # SPM
        [0, 3, 3, 3, 0, 1, 0, 2, 2],  # FieldTrip
        [0, 2, 3, 520, 0, 511, 0, 515, 516],  # charm
    ],
)
def test_other_programs_labels_give_the_same_compartments(root, numbers):
    def count(labels):
        image = nibabel.Nifti1Image(labels, AFFINE)
        found = skull_of_segmentation(root / "ball", image).labels
        return [np.isin(found, own).sum() for own in ((1, 2, 3), (7, 8), 5)]

    assert count(np.int16(numbers)[TRUTH]) == count(TRUTH)


def test_a_bad_skull_is_refused(root, tmp_path):
    moved = nibabel.Nifti1Image(TRUTH, np.eye(4))
    for cortex in (True, False):
        with pytest.raises(ValueError, match="outside the segmentation's inner skull"):
            make_subject_model("ball", root, aseg=cortex, skull=moved)
    with pytest.raises(ValueError, match="no skull under a scalp"):
        make_subject_model(
            "ball", root, skull=nibabel.Nifti1Image(TRUTH.clip(0, 5), AFFINE)
        )
    with pytest.raises(ValueError, match='"bem", "t1" or a segmentation'):
        make_subject_model("ball", root, skull="watershed")
    with pytest.raises(FileNotFoundError, match="no inner_skull.surf"):
        make_subject_model("ball", root, skull="bem")
    with pytest.raises(ValueError, match="ico must be"):
        make_bem_model("ball", 7, subjects_dir=root)
    (shutil.copytree(root / "ball", tmp_path / "ball") / "mri" / "aseg.mgz").unlink()
    with pytest.raises(FileNotFoundError, match="no aseg.mgz.*SynthSeg"):
        make_subject_model("ball", tmp_path, skull="t1")


def test_a_real_head_has_a_plausible_skull_around_its_cortex(data):
    folder = data / "subjects" / "sample_ecog"
    skull = skull_of_t1(folder)
    counts = np.bincount(skull.labels.ravel())
    assert 0.15 < counts[3] / counts[[1, 2, 3, 9]].sum() < 0.25  # watershed: 0.36
    inner, outer, skin = bem_surfaces(skull, folder)
    for side in ("lh", "rh"):
        pial = 1e-3 * mne.read_surface(folder / "surf" / f"{side}.pial")[0][::20]
        assert inner.contains(pial).all()
    for within, around in ((inner, outer), (outer, skin)):
        assert around.nearest(within.vertices).distances.min() > 1.5e-3
    top = inner.vertices[inner.vertices[:, 2] > inner.vertices[:, 2].max() - 0.04]
    assert 5e-3 < np.median(outer.nearest(top).distances) < 9e-3
