"""Grids in a model's tissue, and their way through MNE to an image."""

import mne
import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine

import mne_fem
from mne_fem import Tissue
from mne_fem.validation import layouts
from tests.spheres import RADII, sphere

CENTER = np.array([11.0, -18.0, 23.0])  # mm, in the scanner


def points_of(src):
    return src[0]["rr"][src[0]["vertno"]]


def brightest(stc, src, **options):
    """Return where the exported image is largest, in scanner RAS, mm."""
    image = stc.as_volume(src, **options)
    values = image.get_fdata()[..., 0]
    return apply_affine(image.affine, np.unravel_index(values.argmax(), values.shape))


def spike(src, index):
    data = (np.arange(src[0]["nuse"]) == index).astype(float)[:, None]
    return mne.VolSourceEstimate(data, [src[0]["vertno"]], 0, 1)


@pytest.fixture(scope="module")
def segmented():
    """Shells of white, grey and scalp in an image with unequal, permuted axes."""
    affine = np.array([[0, -4.0, 0, 0], [0, 0, 4, 0], [4, 0, 0, 0], [0, 0, 0, 1]])
    affine[:3, 3] = CENTER - affine[:3, :3] @ [15, 17, 20]
    shape = (31, 35, 41)
    places = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    labels = np.digitize(np.linalg.norm(places - CENTER, axis=3), [25, 45, 56]) + 1
    image = nibabel.Nifti1Image((labels % 4).astype(np.uint8), affine)
    tissues = {
        1: Tissue("white", 0.14),
        2: Tissue("grey", 0.33, sources=True),
        3: Tissue("scalp", 0.43),
    }
    return image, mne_fem.make_volume_model(image, tissues, resolution=4)


def test_in_a_sphere_it_is_mnes_grid():
    ours = mne_fem.setup_volume_source_space(sphere(), 7.0, mindist=3.0)
    theirs = mne.setup_volume_source_space(
        pos=7.0, sphere=(0, 0, 0, RADII[0]), mindist=3.0
    )
    np.testing.assert_allclose(points_of(ours), points_of(theirs), atol=1e-12)


def test_a_segmentation_goes_all_the_way_to_an_image(segmented, tmp_path):
    image, model = segmented
    src = mne_fem.setup_volume_source_space(model, 9.0, mri=image, mindist=0)
    radii = np.linalg.norm(1e3 * points_of(src) - CENTER, axis=1)
    assert radii.min() > 25 - 3.5 and radii.max() < 45 + 3.5
    assert len(radii) == pytest.approx(4 / 3 * np.pi * (45**3 - 25**3) / 9**3, rel=0.05)
    src.save(tmp_path / "a-src.fif")
    src = mne.read_source_spaces(tmp_path / "a-src.fif")

    electrodes = 1e-3 * (CENTER + 56 * layouts.spiral(32))
    info = layouts.sensor_info(electrodes, np.empty((0, 12)), np.empty(0))
    forward = mne_fem.make_forward_solution(info, None, src, model)
    assert forward["nsource"] == len(radii)
    evoked = mne.EvokedArray(1e-8 * forward["sol"]["data"][:, [3 * 100]], info)
    evoked.set_eeg_reference(projection=True)
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, forward, mne.make_ad_hoc_cov(info)
    )
    stc = mne.minimum_norm.apply_inverse(evoked, inverse, 1e-3, "eLORETA")
    truth = 1e3 * points_of(src)[100]
    np.testing.assert_allclose(brightest(stc, src), truth, atol=1e-3)
    found = brightest(spike(src, 100), inverse["src"], mri_resolution=True)
    np.testing.assert_allclose(found, truth, atol=2.001)
    stc.save_as_volume(tmp_path / "a.nii.gz", src)


def test_without_an_image_it_is_still_in_the_scanners_frame(segmented, tmp_path):
    src = mne_fem.setup_volume_source_space(segmented[1], 9.0)
    src.save(tmp_path / "a-src.fif")
    src = mne.read_source_spaces(tmp_path / "a-src.fif")
    found = brightest(spike(src, 7), src)
    np.testing.assert_allclose(found, 1e3 * points_of(src)[7], atol=1e-3)


def test_a_subjects_export_is_where_mnes_is(sample):
    bem = sample.bem("320-320-320-bem")
    where = dict(subject="sample", subjects_dir=sample.subjects_dir)
    ours = mne_fem.setup_volume_source_space(bem, 15.0, **where)
    theirs = mne.setup_volume_source_space(pos=15.0, bem=bem, **where)
    np.testing.assert_allclose(points_of(ours), points_of(theirs), atol=1e-12)
    for fine in (False, True):
        a, b = (brightest(spike(s, 50), s, mri_resolution=fine) for s in (ours, theirs))
        np.testing.assert_allclose(a, b, atol=1e-3)
    assert len(mne.viz.plot_bem(**where, src=ours, slices=[40], show=False).axes) == 1
    assert mne_fem.setup_volume_source_space(bem, 15.0).kind == "discrete"


def test_mnes_sphere_is_in_head_coordinates():
    layers = dict(relative_radii=(0.8, 1), sigmas=(0.33, 0.01))
    ball = mne.make_sphere_model((0, 0.01, 0.04), 0.09, **layers)
    src = mne_fem.setup_volume_source_space(ball, 20.0)
    info = layouts.sensor_info(
        [], *layouts.vector_magnetometers(np.array([[0, 0, 0.2]]))
    )
    trans = mne.Transform("head", "mri", mne.transforms.translation(0, 0.03, 0.04))
    forward = mne_fem.make_forward_solution(info, trans, src, ball, order=1)
    np.testing.assert_allclose(forward["source_rr"], points_of(src))


@pytest.mark.parametrize(
    "changes, error, text",
    [
        (dict(pos=0.005), ValueError, "at least 0.1 mm"),
        (dict(pos=0.1), MemoryError, "Raise pos"),
        (dict(mindist=90), ValueError, "Lower pos or mindist"),
        (dict(tissues="grey"), ValueError, "no tissue 'grey'"),
        (dict(tissues=["brain", "skull"]), ValueError, "sources=True"),
        (dict(subject="nobody", subjects_dir="."), FileNotFoundError, "T1.mgz"),
    ],
)
def test_errors(changes, error, text):
    with pytest.raises(error, match=text):
        mne_fem.setup_volume_source_space(sphere(), **changes)
