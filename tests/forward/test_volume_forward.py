"""Segmentations, meshes, tensors and regions give the lead fields that they should."""

import mne
import nibabel
import numpy as np
import pytest
from nibabel.orientations import axcodes2ornt, ornt_transform
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.source_models.table import SOURCE_MODELS
from mne_fem.validation import eeg_sphere, meg_sphere, relative_error
from mne_fem.validation.layouts import (
    point_sources,
    sensor_info,
    spiral,
    vector_magnetometers,
)
from tests.head.test_dti import tensor_image
from tests.real_volumes import ernie_electrodes, rasterised_sample, volume_errors
from tests.voxel_spheres import PIASTRA, sphere_image, sphere_tissues

RADII = np.array([30, 36, 42, 48])  # mm
ELECTRODES, COILS = 0.048 * spiral(32), 0.065 * spiral(10)
POINTS = spiral(12) * np.linspace(0.012, 0.021, 12)[:, None]
INFO = sensor_info(ELECTRODES, *vector_magnetometers(COILS))
MEG, EEG = slice(30), slice(30, None)


def gain(model, trans=None, **options):
    trans = mne.Transform("head", "mri", trans)
    return mne_fem.make_transfer(INFO, trans, model, **options).gain(POINTS)


def errors(values, reference):
    """Return the largest error of any source for MEG, and for EEG."""
    return [
        relative_error(
            *(
                g[rows].reshape(-1, 12, 3).swapaxes(1, 2).reshape(-1, 12)
                for g in (values, reference)
            )
        ).max()
        for rows in (MEG, EEG)
    ]


def exact(conductivity=PIASTRA):
    meg = meg_sphere(COILS.repeat(3, axis=0), np.tile(np.eye(3), (10, 1)), POINTS)
    return np.vstack([meg, eeg_sphere(ELECTRODES, POINTS, 1e-3 * RADII, conductivity)])


def build(image, **options):
    options = {"resolution": 3, "node_shift": "fit"} | options
    return mne_fem.make_volume_model(image, sphere_tissues(), **options)


@pytest.fixture(scope="module")
def image():
    return sphere_image(1, RADII)


@pytest.mark.parametrize("source_model", list(SOURCE_MODELS))
def test_every_source_model_on_hexahedra(image, source_model):
    crude = source_model in ("partial_integration", "projected_subtraction", "venant")
    found = errors(gain(build(image), source_model=source_model), exact())
    assert max(found) < (0.2 if crude else 0.03)


def test_each_shift_is_better_than_the_last(image):
    found = [
        errors(gain(build(image, node_shift=s)), exact())[1] for s in (0, 0.49, "fit")
    ]
    assert found[0] > 1.5 * found[1] > 3 * found[2]


def test_an_anisotropic_skull_of_voxels(image):
    model = build(image, conductivity={"skull": (0.01, 0.1)})
    found = errors(gain(model), exact((0.33, 1.79, (0.01, 0.1), 0.43)))
    assert max(found) < 0.05


def test_axis_order_and_rotation_of_a_head_with_tensors(image):
    labels = np.asarray(image.dataobj).copy()
    labels[40:55, 30:50, 75:] *= labels[40:55, 30:50, 75:] != 3  # a sinus
    image = nibabel.Nifti1Image(labels, image.affine)
    factors = np.random.default_rng(0).normal(size=(21, 21, 21, 3, 3))
    tensors = factors @ factors.swapaxes(3, 4) + np.diag([1, 6, 2])

    def lead_field(image, rotation):
        dti = tensor_image(rotation @ tensors @ rotation.T, "mrtrix", rotation)
        model = build(image).with_dti(dti, "mrtrix", tissue="brain")
        return gain(model, nibabel.affines.from_matvec(rotation))

    expected = lead_field(image, np.eye(3))
    assert min(errors(gain(build(image)), expected)) > 0.05
    stored = image.as_reoriented(
        ornt_transform(axcodes2ornt("RAS"), axcodes2ornt("PSL"))
    )
    assert max(errors(lead_field(stored, np.eye(3)), expected)) < 1e-6
    for vector in ([0.2, -0.1, 0.3], [1.0, 2.0, -0.7]):
        rotation = Rotation.from_rotvec(vector).as_matrix()
        affine = nibabel.affines.from_matvec(rotation) @ image.affine
        turned = lead_field(nibabel.Nifti1Image(labels, affine), rotation)
        assert max(errors(turned, expected)) < 3e-3  # the solver's tolerance


def test_a_region_that_is_a_shell_matches_the_series():
    model = mne_fem.make_sphere_model(
        1e-3 * RADII[1:], [0.33, 0.01, 0.43], resolution=9
    )
    model = model.with_region(
        lambda rr: np.linalg.norm(rr, axis=1) > 0.03,
        mne_fem.Tissue("csf", 1.79),
        within="brain",
        resolution=9,
    )
    assert max(errors(gain(model), exact())) < 0.01


def test_a_hole_in_the_skull_raises_the_potential_above_it():
    model = mne_fem.make_sphere_model(1e-3 * RADII, PIASTRA, resolution=10)
    axis = spiral(32)[0]

    def in_drill(rr):
        return (np.linalg.norm(np.cross(rr, axis), axis=1) < 0.005) & (rr @ axis > 0)

    def above(model):
        transfer = mne_fem.make_transfer(INFO, None, model, meg=False)
        return transfer.gain(0.024 * axis)[0] @ axis

    bone = mne_fem.Tissue("new bone", 0.01)
    closed = above(model.with_region(in_drill, bone, within="skull"))
    assert closed == pytest.approx(above(model), rel=0.01)
    assert above(model.with_region(in_drill, "scalp", within="skull")) > 1.5 * closed


def test_sources_in_a_resection_stay_there():
    model = mne_fem.make_sphere_model(
        1e-3 * RADII[1:], [0.33, 0.01, 0.43], resolution=10
    )
    model = model.with_region(
        lambda rr: np.linalg.norm(rr - POINTS[-1], axis=1) < 0.008,
        mne_fem.Tissue("cavity", 1.79),
        within="brain",
    )
    job = INFO, None, point_sources(POINTS)
    forward = mne_fem.make_forward_solution(*job, model, meg=False)
    np.testing.assert_allclose(forward["source_rr"], POINTS)
    # In a ball of another conductivity, a field is 3 s / (2 s + s') of that around it.
    plain = model.with_conductivity({"cavity": 0.33})
    without = mne_fem.make_forward_solution(*job, plain, meg=False)
    ratio = np.divide(
        *(np.linalg.norm(f["sol"]["data"][:, -3:]) for f in (forward, without))
    )
    assert ratio == pytest.approx(3 * 0.33 / (2 * 0.33 + 1.79), rel=0.05)


def test_a_source_space_that_misses_the_head(image):
    src = point_sources(POINTS + 0.2)
    with pytest.raises(RuntimeError, match="misses the head"):
        mne_fem.make_forward_solution(INFO, None, src, build(image))


@pytest.mark.filterwarnings("ignore:The head has no grey matter")
@pytest.mark.parametrize("name", ["sphere3.msh", "test_sphere_tet.msh"])
def test_real_sphere_meshes_match_the_series(data, name):
    if name == "sphere3.msh":
        tissues, center = "simnibs", 0.0
        radii, conductivity = [0.085, 0.09, 0.095], [1.654, 0.01, 0.465]
    else:
        tissues = {4 - label: tissue for label, tissue in sphere_tissues().items()}
        center, radii, conductivity = 0.127, [0.078, 0.08, 0.086, 0.092], PIASTRA
    model = mne_fem.make_mesh_model(data / "meshes" / name, tissues)
    electrodes, points = radii[-1] * spiral(32), 3 * POINTS
    info = sensor_info(electrodes, np.empty((0, 12)), np.empty(0))
    forward = mne_fem.make_forward_solution(
        info,
        mne.Transform("head", "mri", mne.transforms.translation(*[center] * 3)),
        point_sources(points + center),
        model,
    )
    expected = eeg_sphere(electrodes, points, radii, conductivity)
    assert relative_error(forward["sol"]["data"], expected).max() < 0.015


def test_the_rasterised_sample_subject_meets_the_reference(data):
    eeg, meg = volume_errors(data, rasterised_sample(data), step=11, resolution=4)
    assert np.median(eeg) < 0.025 and np.median(meg) < 0.01


@pytest.mark.filterwarnings("ignore:Dropped")
def test_ernie_gives_a_forward_whose_sources_peak_nearby(data):
    path = data / "segmentations/ernie_tissues.nii.gz"
    electrodes = ernie_electrodes(data)
    electrodes = electrodes[electrodes[:, 2] > 0.05]
    model = mne_fem.make_volume_model(path, "simnibs", resolution=4, node_shift="fit")
    grey = model._head.mesh.centers[model._head.mesh.labels == 1]
    points = grey[KDTree(grey).query(electrodes)[1]]
    info = sensor_info(electrodes, np.empty((0, 12)), np.empty(0))
    forward = mne_fem.make_forward_solution(info, None, point_sources(points), model)
    fields = forward["sol"]["data"].reshape(len(points), -1, 3)
    outward = np.einsum("cnk,nk->cn", fields, electrodes - points)
    np.testing.assert_array_equal(outward.argmax(axis=0), np.arange(len(points)))
