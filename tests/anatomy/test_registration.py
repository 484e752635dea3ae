"""The likelihood of an atlas, its warp, and the brain in real T1s."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mne_fem.anatomy.atlas import CLASSES, GREY, SPACING, WHITE, log_likelihood
from mne_fem.anatomy.brain import label_brain
from mne_fem.anatomy.registration import register
from mne_fem.anatomy.warp import Warp
from mne_fem.builders.mri.aseg import brain_tissues
from mne_fem.builders.mri.atlas import read_atlas
from tests.simulated_t1 import with_bias, with_noise


def test_the_likelihood_and_its_gradient_are_those_of_linear_interpolation():
    rng = np.random.default_rng(0)
    priors = rng.uniform(0.1, 1, (4, 5, 6, CLASSES)).astype("f")
    points = SPACING * (rng.integers(-1, 6, (40, 3)) + rng.uniform(0.1, 0.9, (40, 3)))
    densities = rng.uniform(0.1, 1, (40, CLASSES)).astype("f")

    def joint(points):
        return densities * np.column_stack(
            [
                ndimage.map_coordinates(p, points.T / SPACING, float, 1, "nearest")
                for p in np.moveaxis(priors, 3, 0)
            ]
        )

    total, slopes, posterior = log_likelihood(priors, points, densities)
    sums = joint(points).sum(axis=1)
    assert total == pytest.approx(np.log(sums).sum(), abs=0.01)
    np.testing.assert_allclose(posterior, joint(points) / sums[:, None], atol=1e-3)
    steps = [np.log(joint(points + 1e-5 * e).sum(axis=1) / sums) for e in np.eye(3)]
    np.testing.assert_allclose(slopes, 1e5 * np.transpose(steps), atol=2e-3)


def test_the_warps_gradient_is_its_transpose():
    rng = np.random.default_rng(0)
    warp = Warp((9, 11, 8), np.argwhere(rng.random((9, 11, 8)) < 0.3))
    shifts = warp.shifts(weights := rng.normal(size=warp.size))
    slopes = rng.normal(size=shifts.shape)
    assert warp.transposed(slopes) @ weights == pytest.approx(
        np.sum(shifts * slopes), 1e-4
    )


@pytest.fixture(scope="module")
def atlas(data):
    return read_atlas(data / "subjects" / "fsaverage6")


def test_a_known_map_is_found_and_inverted(atlas):
    matrix = Rotation.from_euler("xz", [25, 8], True).as_matrix() * [1.3, 1.2, 1.35]
    shape, middle = (150, 190, 170), np.array(atlas.classes.shape) * [0.5, 0.5, 0.6]

    def true(points):
        waves = 3 * np.sin(points[..., [1, 2, 0]] / 20)
        return (points - np.array(shape) / 2) @ matrix.T + middle + waves

    places = np.moveaxis(true(np.moveaxis(np.indices(shape, "f"), 0, 3)), 3, 0)
    classes = ndimage.map_coordinates(atlas.classes, places, order=0)
    t1 = np.float32([0, 0.9, 0.5, 0.1, 0.2, 0.6, 1])[classes]
    found = register(with_noise(with_bias(t1, 0.3), 0.03), atlas)
    points = 1.0 * np.argwhere(np.isin(classes, (GREY, WHITE)))[::500]
    assert np.linalg.norm(found.to_atlas(points) - true(points), axis=1).mean() < 1.5
    np.testing.assert_allclose(found.to_scan(found.to_atlas(points)), points, atol=0.05)


@pytest.fixture(scope="module")
def patient(data):
    names = "dark_skull_t1.mgz", "dark_skull_aparc+aseg.mgz"
    images = (
        nibabel.as_closest_canonical(nibabel.load(data / "t1" / n)) for n in names
    )
    return [np.ascontiguousarray(image.dataobj) for image in images]


def test_a_real_brain_agrees_with_freesurfers(atlas, patient):
    t1, theirs = np.float32(patient[0]), patient[1]
    ours = label_brain(t1, atlas, register(t1, atlas))
    a, b = brain_tissues(ours), brain_tissues(theirs)
    for own, least in (((1, 2), 0.95), (1, 0.9), (2, 0.84)):
        x, y = np.isin(a, own), np.isin(b, own)
        assert 2 * (x & y).sum() / (x.sum() + y.sum()) > least
    for number in (2, 41, 4, 43, 8, 47, 10, 49, 16):
        assert np.mean(theirs[ours == number] == number) > 0.7


def test_a_head_that_faces_backwards_is_refused(atlas, patient):
    with pytest.raises(ValueError, match="does not lie as its header says"):
        register(np.float32(patient[0][::-1, ::-1]), atlas)


def test_a_brain_with_no_skull_is_not_taken_for_a_small_head(atlas, patient):
    with pytest.raises(ValueError, match="skull-stripped"):
        register(np.float32(patient[0] * (patient[1] > 0)), atlas)


def test_an_empty_image_is_refused(atlas):
    with pytest.raises(ValueError, match="shows no head"):
        register(np.zeros((60, 60, 60), "f"), atlas)
