"""Segmentations become hexahedra that keep the head's shape, skull and frame."""

from functools import partial

import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem import Tissue
from mne_fem._runtime import memory
from mne_fem.builders.hexahedral import count_leaks
from mne_fem.elements.lagrange import ELEMENTS
from mne_fem.geometry.cells import hexahedron_volumes
from mne_fem.geometry.shapes import HEXAHEDRON
from tests.voxel_spheres import LEAKY_RADII, sphere_image, sphere_tissues, voxel_sphere

TISSUES = sphere_tissues()
make_volume_model = partial(mne_fem.make_volume_model, node_shift="fit")
SMALL = (20, 22, 25, 30)


def small_head():
    """Return the labels and affine of a small sphere with no symmetry."""
    image = sphere_image(1, SMALL)
    labels = np.asarray(image.dataobj).copy()
    labels[:4], labels[:, -3:] = 0, 0
    labels[20:27, 25:40, 35:38] = 2
    return labels, image.affine.copy()


def build(labels, affine, tissues=TISSUES, **options):
    return make_volume_model(nibabel.Nifti1Image(labels, affine), tissues, **options)


def assert_same(a, b):
    np.testing.assert_array_equal(a._head.mesh.cells, b._head.mesh.cells)
    np.testing.assert_array_equal(a._head.mesh.labels, b._head.mesh.labels)
    np.testing.assert_allclose(a._head.mesh.vertices, b._head.mesh.vertices, atol=1e-7)


def interface_radii(model, label):
    mesh = model._head.mesh
    faces = mesh.face_vertices(*mesh.boundary(mesh.labels <= label))
    return 1e3 * np.linalg.norm(mesh.vertices[np.unique(faces)], axis=1)


def jacobians(mesh, points):
    """Return each cell's Jacobian at reference points, (n_cells, n_points)."""
    slopes = ELEMENTS["hexahedra", 1].basis(points)[..., 1:].swapaxes(1, 2)
    return np.linalg.det(slopes @ mesh.vertices[mesh.cells][:, None])


def shared_faces(model):
    """Count the faces between the scalp and the CSF or brain."""
    mesh = model._head.mesh
    return (np.append(mesh.labels, 9)[mesh.neighbours[mesh.labels == 3]] < 2).sum()


def test_piastras_spheres():
    mesh = voxel_sphere(4)._head.mesh
    assert (len(mesh.vertices), len(mesh.cells)) == (56_235, 51_104)
    leaky = voxel_sphere(2, LEAKY_RADII)
    assert (len(leaky._head.mesh.vertices), count_leaks(leaky._head)) == (
        428_185,
        10_080,
    )


def test_sealing_closes_leaks_and_keeps_openings():
    image = sphere_image(2, (20, 22, 24, 30))
    assert count_leaks(make_volume_model(image, TISSUES, seal_leaks=False)._head) > 500
    assert count_leaks(make_volume_model(image, TISSUES)._head) == 0
    labels = np.asarray(image.dataobj).copy()
    hole = labels[15:18, 15:18, 16:]
    hole[hole == 3] = 4
    sealed, leaky = (build(labels, image.affine, seal_leaks=s) for s in (True, False))
    assert shared_faces(sealed) == shared_faces(leaky) == 9


@pytest.mark.parametrize("resolution", [2, 2.5, 4])
def test_coarsening_does_not_punch_through_a_thin_skull(resolution):
    image = sphere_image(0.5, (20, 22, 23, 30))
    model = make_volume_model(image, TISSUES, resolution=resolution)
    assert shared_faces(model) == count_leaks(model._head) == 0


def test_shifts_bring_interfaces_closer_to_the_truth():
    errors = {}
    for shift in (0, 0.2, 0.49, "fit"):
        model = make_volume_model(sphere_image(1, SMALL), TISSUES, node_shift=shift)
        errors[shift] = np.sqrt(np.mean((interface_radii(model, 3) - 30) ** 2))
    assert errors[0] > errors[0.2] > errors[0.49] > 2 * errors["fit"]


def test_wolters_shift_of_a_cubes_corner():
    labels = np.pad(np.ones((4, 4, 4), np.uint8), 1)
    model = build(labels, np.eye(4), resolution=1, node_shift=0.4)
    # The corner's one cell has its centre half a voxel away along each axis.
    corner = model._head.mesh.vertices[0]
    np.testing.assert_allclose(1e3 * corner, 0.5 + 0.4 * 0.5)


@pytest.mark.parametrize("seed", range(6))
def test_noise_never_inverts_a_cell(seed):
    rng = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(rng.normal(size=(24, 24, 24)), seed / 4)
    labels = np.searchsorted(np.quantile(noise, [0.1, 0.4, 0.6, 0.8]), noise)
    tissues = {k: Tissue(f"layer {k}", 0.3, sources=True) for k in range(1, 5)}
    for shift in ("fit", 0.49):
        options = {"resolution": rng.uniform(1, 2.5), "node_shift": shift}
        mesh = build(labels.astype(np.uint8), np.eye(4), tissues, **options)._head.mesh
        lattice = np.indices((4, 4, 4)).reshape(3, -1).T / 3
        assert jacobians(mesh, lattice).min() > 0


@pytest.mark.parametrize("radii", [(32, 34, 40, 46), (28, 34, 36, 46)])
def test_a_layer_one_cell_thick_keeps_its_volume(radii):
    mesh = make_volume_model(sphere_image(1, radii), TISSUES)._head.mesh
    volumes = hexahedron_volumes(mesh.vertices, mesh.cells)
    gauss = 0.5 + (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) / 3**0.5
    np.testing.assert_allclose(volumes, jacobians(mesh, gauss).mean(axis=1))
    exact = 4 / 3 * np.pi * np.diff(np.power((0, *radii), 3))
    np.testing.assert_allclose(
        1e9 * np.bincount(mesh.labels, volumes), exact, rtol=0.02
    )


@pytest.mark.parametrize("axes", ["PSR", "LIA", "LAS", "ILP"])
def test_axis_order_does_not_matter(axes):
    from nibabel.orientations import axcodes2ornt, ornt_transform

    image = nibabel.Nifti1Image(*small_head())
    turned = image.as_reoriented(
        ornt_transform(axcodes2ornt("RAS"), axcodes2ornt(axes))
    )
    assert_same(make_volume_model(turned, TISSUES), make_volume_model(image, TISSUES))


@pytest.mark.parametrize("seed", range(4))
def test_a_turned_or_mirrored_head_has_the_same_mesh(seed):
    labels, affine = small_head()
    labels[30:40, 45:, 20:25] = 4
    turn = Rotation.random(random_state=seed).as_matrix() * (-1) ** seed
    mesh = build(labels, affine, resolution=3)._head.mesh
    turned = build(labels, from_matvec(turn) @ affine, resolution=3)._head.mesh
    np.testing.assert_allclose(turned.vertices, mesh.vertices @ turn.T, atol=1e-7)
    np.testing.assert_array_equal(turned.labels, mesh.labels)
    assert hexahedron_volumes(turned.vertices, turned.cells).min() > 0


def test_coarsening_favours_the_bone_that_resists():
    def uncovered(spongy):
        bones = Tissue("compact_bone", 0.008), Tissue("spongy_bone", spongy)
        layers = (TISSUES[1], TISSUES[2], *bones, bones[0], TISSUES[4])
        image = sphere_image(1, (20, 22, 23.5, 28, 29.5, 34))
        model = make_volume_model(image, dict(enumerate(layers, 1)), node_shift=0)
        beside = model._head.mesh.labels[
            model._head.mesh.neighbours[model._head.mesh.labels == 3]
        ]
        return np.isin(beside, (2, 3), invert=True).sum()

    assert uncovered(0.025) < uncovered(0.0079) / 2


def test_oblique_anisotropic_voxels():
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.3, -0.5, 0.9]).as_matrix() * [0.8, -1, 1.5]
    affine[:3, 3] = -affine[:3, :3] @ [40, 32, 22]
    points = apply_affine(affine, np.moveaxis(np.indices((80, 64, 44)), 0, -1))
    labels = (np.searchsorted(SMALL, np.linalg.norm(points, axis=3)) + 1) % 5
    model = build(labels.astype(np.uint8), affine)
    for label in (2, 3):
        radii = interface_radii(model, label)
        assert abs(radii.mean() - SMALL[label]) < 0.15
        assert radii.std() < 0.3


def test_ways_to_store_labels(tmp_path):
    labels, affine = small_head()
    expected = build(labels, affine)
    nibabel.save(nibabel.MGHImage(labels.astype(">i4"), affine), tmp_path / "é a.mgz")
    scaled = nibabel.Nifti1Image(labels.astype(float), affine, dtype=np.int16)
    nibabel.save(scaled, tmp_path / "scaled.nii.gz")
    metres = nibabel.Nifti1Image(labels, np.diag([1e-3, 1e-3, 1e-3, 1]) @ affine)
    metres.header.set_xyzt_units("meter")
    maps = np.stack([0.1 + 0.5 * (labels == k) for k in range(1, 5)], axis=3)
    for image in (
        tmp_path / "é a.mgz",
        str(tmp_path / "scaled.nii.gz"),
        metres,
        nibabel.Nifti1Image(np.where(labels, labels, np.nan)[..., None], affine),
        nibabel.Nifti1Image(maps, affine),
        [nibabel.Nifti1Image(maps[..., k], affine) for k in range(4)],
    ):
        assert_same(make_volume_model(image, TISSUES), expected)


def test_islands_go_and_cavities_stay():
    labels, affine = small_head()
    labels[:2, :2, :2] = 4
    labels[28:34, 28:34, 20:26] = 0
    model = build(labels, affine, resolution=1, node_shift=0)
    assert len(model._head.mesh.cells) == np.count_nonzero(labels) - 8


def test_subject_frame(data):
    path = data / "subjects/sample/mri/aseg.mgz"
    aseg = nibabel.load(path)
    mask = ndimage.binary_fill_holes(np.asarray(aseg.dataobj) > 0)
    options = {"subject": "sample", "subjects_dir": data / "subjects"}
    model = build(mask.astype(np.uint8), aseg.affine, resolution=3, **options)
    expected = apply_affine(aseg.header.get_vox2ras_tkr(), np.argwhere(mask).mean(0))
    assert np.linalg.norm(aseg.header["Pxyz_c"]) > 10
    found = 1e3 * model._head.mesh.centers.mean(axis=0)
    np.testing.assert_allclose(found, expected, atol=0.2)


def test_real_presets(data):
    path = data / "segmentations/standard_seg.nii.gz"
    model = make_volume_model(
        path, "fieldtrip", resolution=4, conductivity={"skull": (0.004, 0.04)}
    )
    assert [t.name for t in model.tissues] == ["scalp", "skull", "brain"]
    assert model.tissues[1].conductivity == (0.004, 0.04)
    assert count_leaks(model._head) == 0


def test_radial_directions_of_a_voxel_sphere():
    model = voxel_sphere(4, conductivity=(0.33, 1.79, (0.004, 0.04), 0.43))
    mesh = model._head.mesh
    skull = np.unique(mesh.cells[mesh.labels == 2])
    radial = (
        mesh.vertices[skull] / np.linalg.norm(mesh.vertices[skull], axis=1)[:, None]
    )
    cosines = (model._head.normals[skull] * radial).sum(axis=1)
    assert cosines.min() > np.cos(np.radians(5))


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda x: x * 0, {}, "image is empty"),
        (lambda x: x * 0.3, {}, "not a label volume"),
        (lambda x: np.arange(x.size, dtype="i4").reshape(x.shape), {}, "like an MRI"),
        (lambda x: x[30], {}, "Expected a volume"),
        (lambda x: x * 2, {}, "no conductivity for label 6, 8"),
        (lambda x: np.stack([x, x], axis=3), {}, "not a probability map"),
        (lambda x: np.where(x == 2, 0, x), {"resolution": 1}, "not joined"),
        (lambda x: np.where(x == 1, 2, x), {}, "may hold dipoles"),
        (lambda x: np.where(x == 4, 0, x), {"tissues": "fieldtrip"}, "another order"),
        (np.copy, {"tissues": "freesurfer"}, "no preset"),
        (np.copy, {"conductivity": {"bone": 0.01}}, "no tissue 'bone'"),
        (np.copy, {"conductivity": {"skull": 0}}, "positive and finite"),
        (np.copy, {"node_shift": 0.5}, "below 0.5"),
        (np.copy, {"resolution": 0}, "number in mm"),
        (np.copy, {"resolution": 500}, "less than a cell"),
    ],
)
def test_bad_input(change, options, message):
    labels, affine = small_head()
    with pytest.raises(ValueError, match=message):
        build(change(labels), affine, **options)


def test_damaged_files(tmp_path):
    path = tmp_path / "head.nii"
    image = nibabel.Nifti1Image(*small_head())
    nibabel.save(image, path)
    whole = path.read_bytes()
    path.write_bytes(whole[:5000])
    with pytest.raises(ValueError, match="truncated"):
        make_volume_model(path, TISSUES)
    path.write_bytes(whole[:42] + np.full(3, 30_000, "<i2").tobytes() + whole[48:])
    with pytest.raises(ValueError, match="claims .* above the limit"):
        make_volume_model(path, TISSUES)


def test_the_resolution_offered_when_memory_is_short_fits(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2e7)
    with pytest.raises(MemoryError, match=r"needs about .* GB") as caught:
        build(*small_head(), resolution=0.002)
    offered = float(str(caught.value).split("resolution=")[1].split()[0])
    n_cells = len(build(*small_head(), resolution=offered)._head.mesh.cells)
    assert 1e7 < n_cells * memory.HEXAHEDRAL_BYTES < 2e7


@pytest.mark.parametrize("resolution", [4, 6])
def test_no_cell_of_a_real_head_is_inverted_between_its_corners(data, resolution):
    path = data / "segmentations/ernie_tissues.nii.gz"
    mesh = make_volume_model(path, "simnibs", resolution=resolution)._head.mesh
    gauss = 0.5 + (HEXAHEDRON.corners - 0.5) / np.sqrt(3)
    slopes = ELEMENTS["hexahedra", 1].basis(gauss)[..., 1:]
    jacobians = mesh.vertices[mesh.cells].swapaxes(1, 2)[:, None] @ slopes
    assert np.linalg.det(jacobians).min() > 0.02 * (1e-3 * resolution) ** 3
