"""Diffusion tensors become conductivities of the right size and direction."""

import mne
import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mne_fem import Tissue, make_volume_model
from tests.voxel_spheres import voxel_sphere

ENTRIES = {
    "fsl": "xx xy xz yy yz zz",
    "mrtrix": "xx yy zz xy xz yz",
    "dipy": "xx xy yy xz yz zz",
    "nifti": "xx yx yy zx zy zz",
    "ants": "xx yx yy zx zy zz",
}
FIBRE = np.array([1, 2, 3]) / 14**0.5
SHAPE = np.eye(3) + 7 * np.outer(FIBRE, FIBRE)  # eigenvalues 1, 1, 8


@pytest.fixture(scope="module")
def model():
    return voxel_sphere(8)


def tensor_image(tensors, order, axes):
    """Store tensors in 10 mm voxels whose axes are the columns of ``axes``."""
    rows, columns = np.array(
        [["xyz".index(letter) for letter in pair] for pair in ENTRIES[order].split()]
    ).T
    values = np.broadcast_to(tensors, (21, 21, 21, 3, 3))[..., rows, columns]
    affine = nibabel.affines.from_matvec(10 * axes, -100 * axes.sum(axis=1))
    if order not in ("nifti", "ants"):
        return nibabel.Nifti1Image(1e-3 * values, affine)
    image = nibabel.Nifti1Image(1e-3 * values[:, :, :, None], affine)
    image.header.set_intent("symmetric matrix", (3,))
    return image


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("order", list(ENTRIES))
def test_each_programs_convention(model, order, handedness):
    rotation = Rotation.from_rotvec([0.4, 1.1, -0.3]).as_matrix()
    voxel_axes = rotation * [handedness, 1, 1]
    frame = {"fsl": rotation * [-1, 1, 1], "mrtrix": np.eye(3)}.get(order, voxel_axes)
    image = tensor_image(frame.T @ SHAPE @ frame, order, voxel_axes)
    axes = None
    if order in ("dipy", "nifti") and handedness == 1:
        with pytest.raises(ValueError, match="two conventions"):
            model.with_dti(image, order, tissue="brain")
        axes = "voxel"
    found = model.with_dti(image, order, tissue="brain", axes=axes)
    assert (
        found._head.tensor_cells.tolist()
        == np.flatnonzero(model._head.mesh.labels == 0).tolist()
    )
    assert np.abs(found._head.tensors - 0.33 * SHAPE / 2).max() < 1e-6


def test_a_header_that_contradicts_the_order(model):
    image = tensor_image(SHAPE, "ants", np.eye(3))
    with pytest.raises(ValueError, match="NIfTI standard's order"):
        model.with_dti(image, "fsl", tissue="brain")


def test_tensors_land_where_they_were_measured(model):
    tensors = np.tile(np.diag([8.0, 1, 1]), (21, 21, 21, 1, 1))
    tensors[:, 13:] = np.diag([1, 1, 8])  # from y = -30 mm backwards
    image = tensor_image(tensors, "mrtrix", np.diag([1, -1, 1]))
    found = model.with_dti(image, "mrtrix", tissue="brain")
    y = found._head.mesh.centers[found._head.tensor_cells, 1]
    np.testing.assert_allclose(found._head.tensors[y < -0.03, 2, 2], 4 * 0.33)
    np.testing.assert_allclose(found._head.tensors[y > -0.02, 0, 0], 4 * 0.33)
    np.testing.assert_allclose(np.linalg.det(found._head.tensors), 0.33**3)


def test_a_real_scan_is_repaired_and_counted(data):
    path = data / "dti/tensor_fsl_order.nii.gz"
    mask = nibabel.load(data / "dti/mask.nii.gz")
    model = make_volume_model(
        mask, {1: Tissue("white", 0.14, True)}, resolution=4, node_shift="fit"
    )
    with mne.utils.catch_logging() as log:
        found = model.with_dti(path, "fsl", verbose=True)
    repaired, _, total = log.getvalue().split("Repaired ")[1].split()[:3]
    assert 1000 < int(repaired) <= 1444 and 50_000 < int(total) <= 55_901
    sizes = np.linalg.eigvalsh(found._head.tensors)
    np.testing.assert_allclose(sizes.prod(axis=1), 0.14**3)
    assert 5 < (sizes[:, 2] / sizes[:, 0]).max() <= 10 + 1e-9
    with pytest.raises(ValueError, match='They fit order="fsl"'):
        model.with_dti(path, "mrtrix")


def test_bad_input(model):
    image = tensor_image(SHAPE, "fsl", np.eye(3))
    with pytest.raises(ValueError, match="no tissue 'white'"):
        model.with_dti(image, "fsl")
    with pytest.raises(ValueError, match="order must be"):
        model.with_dti(image, "camino", tissue="brain")
    with pytest.raises(ValueError, match="6 volumes"):
        model.with_dti(image.slicer[..., :3], "fsl", tissue="brain")
    with pytest.raises(ValueError, match="misses all"):
        model.with_dti(image.slicer[:1], "fsl", tissue="brain")


def test_a_scan_of_half_the_brain_is_not_taken_for_a_displaced_one(model):
    image = tensor_image(SHAPE, "fsl", np.eye(3))
    inside = np.linalg.norm(np.indices((21, 21, 21)) - 10, axis=0) < 7.5
    values = image.get_fdata() * inside[..., None]
    half = nibabel.Nifti1Image(values[:10], image.affine)
    with pytest.warns(RuntimeWarning, match="the rest keep"):
        head = model.with_dti(half, "fsl", tissue="brain")._head
    assert head.mesh.centers[head.tensor_cells, 0].max() < 0
    displaced = nibabel.Nifti1Image(np.roll(values, 3, axis=1), image.affine)
    with pytest.raises(ValueError, match="lie outside the skull"):
        model.with_dti(displaced, "fsl", tissue="brain")
