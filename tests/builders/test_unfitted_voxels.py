"""Segmentations become tetrahedra that read the image at its own resolution."""

import mne
import nibabel
import numpy as np
import pytest
from scipy import ndimage

import mne_fem
from mne_fem.builders.hexahedral import count_leaks
from mne_fem.geometry.cells import corner_jacobians
from mne_fem.validation import eeg_sphere, layouts
from tests.folded_heads import (
    CENTER,
    LABELS,
    RADII,
    SIGMA,
    in_shell,
    millilitres,
    sphere_errors,
    sphere_image,
)
from tests.real_data import IDENTITY, source_errors

VOLUMES = np.diff(4e-3 / 3 * np.pi * RADII**3, prepend=0)


@pytest.fixture(scope="module")
def model():
    return mne_fem.make_volume_model(sphere_image(), LABELS)


def test_a_thin_cortex_under_thin_csf_beats_hexahedra(model):
    hexahedra = mne_fem.make_volume_model(sphere_image(), LABELS, node_shift="fit")
    ours, theirs = sphere_errors(model), sphere_errors(hexahedra)
    for kind in ("EEG", "MEG"):
        assert np.median(ours[kind]) < min(0.025, np.median(theirs[kind]) / 2.5)


@pytest.mark.parametrize("resolution", [1.5, 3])
@pytest.mark.parametrize("voxel", [1.0, (1.2, -0.8, 1.5)])
def test_every_layer_keeps_its_volume_whatever_the_cells(resolution, voxel):
    image = sphere_image(voxel=np.abs(voxel))
    if np.min(voxel) < 0:
        image = image.as_reoriented([[1, 1], [0, 1], [2, 1]])
    made = mne_fem.make_volume_model(image, LABELS, resolution=resolution)
    mesh = made._head.mesh
    assert corner_jacobians(mesh.vertices, mesh.cells).min() > 0
    np.testing.assert_allclose(millilitres(made), VOLUMES, rtol=0.025 * resolution)


@pytest.mark.parametrize("seed", range(3))
def test_a_skull_of_one_voxel_does_not_leak(seed):
    radii, turn = (
        np.array([17, 20, 22, 23.05, 29]),
        np.random.default_rng(seed).normal(size=3),
    )
    made = mne_fem.make_volume_model(
        sphere_image(radii, turn=turn), LABELS, resolution=2
    )
    assert count_leaks(made._head) == 0


def test_an_opening_stays_open_and_air_stays_empty():
    image = sphere_image(turn=(0, 0, 0))
    labels = np.asarray(image.dataobj).copy()
    column = labels[24:38, 24:38, 31:]
    column[column == 4] = 3
    labels[25:37, 25:37, 25:37] = 0
    made = mne_fem.make_volume_model(nibabel.Nifti1Image(labels, image.affine), LABELS)
    assert count_leaks(made._head) > 5
    assert millilitres(made)[0] == pytest.approx((labels == 1).sum() / 1e3, rel=0.02)


def test_blood_under_the_skull_is_inside_it():
    image = sphere_image(np.array([17, 20, 22, 24, 25, 29]))
    tissues = LABELS | {4: mne_fem.Tissue("blood", 0.6), 5: LABELS[4], 6: LABELS[5]}
    head = mne_fem.make_volume_model(image, tissues, resolution=3)._head
    assert head.partial_volumes.maps[0].present.tolist() == [True] * 4 + [False] * 2
    inner, scalp = (
        head.mesh.cells[m] for m in (head.resolved_cells, head.mesh.labels == 5)
    )
    assert not np.intersect1d(inner, scalp).size


def test_probability_maps_give_more_than_their_likeliest_label(model):
    fine = sphere_image(voxel=1 / 3)
    labels = np.asarray(fine.dataobj)
    affine = fine.affine @ nibabel.affines.from_matvec(3 * np.eye(3), [1, 1, 1])
    maps = [
        ndimage.uniform_filter((labels == label).astype("f4"), 3)[1::3, 1::3, 1::3]
        for label in (2, 1, 3, 4, 5, 0)  # SPM's order
    ]
    images = [nibabel.Nifti1Image(values, affine) for values in maps]
    made = mne_fem.make_volume_model(
        images, "spm", conductivity={"skull": 0.006, "scalp": 0.3}
    )
    soft, hard = (np.median(sphere_errors(m)["EEG"]) for m in (made, model))
    assert soft < 0.75 * hard


@pytest.mark.parametrize("spongy", [0.015, 0.03])  # homogenised, and between walls
def test_bone_in_layers_is_in_series(spongy):
    radii, sigma = np.array([20, 21.5, 23.5, 25, 29]), [0.3, 0.004, spongy, 0.004, 0.3]
    compact = mne_fem.Tissue("compact bone", 0.004)
    tissues = [
        mne_fem.Tissue("brain", 0.3, True),
        compact,
        mne_fem.Tissue("spongy bone", spongy),
        compact,
        LABELS[5],
    ]
    made = mne_fem.make_volume_model(
        sphere_image(radii), dict(enumerate(tissues, 1)), resolution=1
    )
    assert (not made._head.maps) == (spongy > 0.02)
    assert np.median(sphere_errors(made, radii, in_shell(15), sigma)["EEG"]) < 0.02


def test_contacts_are_within_3_percent_from_5_mm_on(model):
    contacts = np.vstack(
        [in_shell(radius, 12)[i::4] for i, radius in enumerate((10, 18.7, 20, 20.8))]
    )
    info = layouts.sensor_info(contacts, np.empty((0, 12)), np.empty(0))
    info.set_channel_types(dict.fromkeys(info.ch_names, "seeg"), verbose="error")
    points = in_shell(18.7, 300)[12:]
    gain = mne_fem.make_transfer(info, IDENTITY, model).gain(points)
    exact = eeg_sphere(contacts, points, RADII / 1e3, SIGMA, center=CENTER / 1e3)
    apart = np.linalg.norm(contacts[:, None] - points, axis=2)
    errors = source_errors(gain.reshape(1, -1), exact.reshape(1, -1)).reshape(
        apart.shape
    )
    assert np.median(errors[(apart >= 0.005) & (apart < 0.01)]) < 0.03
    assert np.median(errors[apart >= 0.01]) < 0.03


def test_the_grid_of_sources_lies_in_the_cortex(model):
    src = mne_fem.setup_volume_source_space(model, pos=3.0, mindist=0)
    radii = np.linalg.norm(1e3 * src[0]["rr"][src[0]["vertno"]] - CENTER, axis=1)
    assert len(radii) == pytest.approx(1e3 * VOLUMES[1] / 27, rel=0.15)
    assert RADII[0] - 0.5 < radii.min() and radii.max() < RADII[1] + 0.5
    assert isinstance(src, mne.SourceSpaces)
