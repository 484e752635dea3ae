"""Five tissues from BEM surfaces, an aseg, and white and pial surfaces."""

import shutil

import mne
import nibabel
import numpy as np
import pytest
from scipy import ndimage

import mne_fem
from mne_fem.forward.sources import place_source_spaces
from mne_fem.meshing.cortex import aseg as classes
from mne_fem.meshing.cortex.aseg import CSF, GREY, WHITE, classify
from mne_fem.validation import eeg_sphere, layouts
from tests.blobs import ball, volume
from tests.folded_heads import millilitres
from tests.real_data import shared_reference, source_errors
from tests.spheres import dipoles

RADII = np.array([28, 36, 40, 44, 48])  # mm: white, grey, CSF, skull, scalp
SIGMA = (0.14, 0.33, 1.79, 0.01, 0.43)
SHELLS = [ball(radius, 600) for radius in RADII[2:]]
ELECTRODES = 0.048 * layouts.spiral(32)
C_RAS = np.array([5.0, -12.0, 20.0])


def image(grey=36, center=(0, 0, 0), voxel=1.0):
    """Concentric balls in FreeSurfer's axis order, in a scanner with its own origin."""
    n = int(100 / voxel)
    affine = np.eye(4)
    affine[:3, :3] = voxel * np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
    affine[:3, 3] = C_RAS - affine[:3, :3] @ np.full(3, n / 2)
    points = nibabel.affines.apply_affine(
        affine, np.moveaxis(np.indices([n] * 3), 0, 3)
    )
    radii = np.linalg.norm(points - C_RAS - center, axis=3)
    labels = np.select([radii < RADII[0], radii < grey], [2, 3])
    labels += 39 * (labels > 0) * (points[..., 0] > C_RAS[0])
    return nibabel.MGHImage(labels.astype(np.int32), affine)


@pytest.fixture(scope="module")
def make(tmp_path_factory):
    root = tmp_path_factory.mktemp("subjects")
    for folder in ("bem", "mri", "surf"):
        (root / "ball" / folder).mkdir(parents=True)
    for name, shell in zip(
        ("inner_skull", "outer_skull", "outer_skin"), SHELLS, strict=True
    ):
        mne.write_surface(root / "ball" / "bem" / f"{name}.surf", *shell)
    for side, x in (("lh", -14), ("rh", 14)):
        # The pial surfaces overlap, and the left one pokes through the inner skull.
        for name, radius in (("white", 13), ("pial", 16 if x > 0 else 17)):
            pair = ball(radius, 1500, (x, 0, 20 * (x < 0)))
            mne.write_surface(root / "ball" / "surf" / f"{side}.{name}", *pair)
    nibabel.save(image(), root / "ball" / "mri" / "aseg.mgz")

    def make(aseg=True, resolution=3, cortex=False, **options):
        return mne_fem.make_subject_model(
            "ball", root, aseg=aseg, cortex=cortex, resolution=resolution, **options
        )

    make.root = root
    return make


@pytest.fixture(scope="module")
def model(make):
    return make()


def test_volumes_are_those_of_the_balls_and_the_bem_surfaces(model):
    assert [t.name for t in model.tissues] == ["white", "grey", "csf", "skull", "scalp"]
    enclosed = 1e3 * np.cumsum(millilitres(model))
    np.testing.assert_allclose(enclosed[:2], 4 / 3 * np.pi * RADII[:2] ** 3, rtol=0.005)
    np.testing.assert_allclose(enclosed[2:], list(map(volume, SHELLS)), rtol=2e-3)
    exposed = model._head.mesh.boundary()[0]
    assert (model._head.mesh.labels[exposed] == 4).all()


def test_eeg_is_that_of_five_spheres(model):
    info = layouts.sensor_info(ELECTRODES, np.empty((0, 12)), np.empty(0))
    points = dipoles(0.032, 30)
    gain = mne_fem.make_transfer(info, mne.Transform("head", "mri"), model).gain(points)
    shells = np.cbrt(np.array(list(map(volume, SHELLS))) * 3 / (4 * np.pi))
    radii = np.append(RADII[:2], shells) / 1e3
    exact = eeg_sphere(ELECTRODES * radii[-1] / 0.048, points, radii, SIGMA)
    errors = source_errors(gain, exact)
    # 1.4 times the errors of resolution=3, which is twice the default: 0.9 and 1.8 %.
    assert np.median(errors) < 0.012 and errors.max() < 0.025


def test_axis_order_and_file_type_do_not_matter(make, model):
    aseg = image()
    stored = nibabel.Nifti1Image(aseg.get_fdata(), aseg.affine)
    other = make(stored.as_reoriented([[2, -1], [0, 1], [1, -1]]))
    np.testing.assert_array_equal(other._head.mesh.vertices, model._head.mesh.vertices)
    np.testing.assert_array_equal(other._head.mesh.labels, model._head.mesh.labels)


def test_bone_is_pushed_back_from_a_brain_that_reaches_through_it(make):
    model = make(image(grey=38, center=(0, 0, 4)))
    white, grey, *_ = millilitres(model)
    assert white + grey == pytest.approx(4e-3 / 3 * np.pi * 38**3, rel=0.005)
    mesh = model._head.mesh
    inner = np.unique(mesh.cells[mesh.labels <= CSF])
    assert not np.isin(mesh.cells[mesh.labels == 4], inner).any()
    bottom = mesh.vertices[inner][mesh.vertices[inner, 2] < -0.01]
    assert np.linalg.norm(bottom, axis=1).max() == pytest.approx(0.04, abs=3e-4)


def test_the_cortex_comes_from_its_surfaces_however_they_cross(make):
    with mne.utils.catch_logging(verbose=True) as log:
        model = make(aseg=False, cortex=True)
    assert "bone is pushed back" in log.getvalue()
    # Count random points, by the stated rule.
    points = np.random.default_rng(0).uniform(-41, 41, (2_000_000, 3))
    left, right = (
        np.linalg.norm(points - c, axis=1) for c in ([-14, 0, 20], [14, 0, 0])
    )
    white = (left < 13) | (right < 13)
    grey = ((left < 17) | (right < 16)) & ~white
    expected = 8.2**3 * np.array([white.mean(), grey.mean()])
    np.testing.assert_allclose(millilitres(model)[:2], expected, rtol=0.015)


def test_the_aseg_adds_what_the_surfaces_lack(make):
    aseg = image(voxel=2.0)
    voxels = np.moveaxis(np.indices(aseg.shape), 0, 3)
    points = nibabel.affines.apply_affine(aseg.affine, voxels) - C_RAS
    labels = np.where(np.linalg.norm(points - [14, 0, 0], axis=3) < 13, 41, 0)
    places = {49: (14, 6, 0), 43: (14, -6, 0), 8: (0, 0, -28), 3: (0, 28, -10)}
    for label, center in places.items():
        labels[np.linalg.norm(points - center, axis=3) < 5] = label
    head = make(
        nibabel.MGHImage(labels.astype(np.int32), aseg.affine), cortex=True
    )._head
    brain = head.partial_volumes.maps[0]
    probes = np.array([*places.values(), (14, 0, 8), (14, 0, 14.5)]) / 1e3
    found = brain.means(brain.palette, probes).argmax(axis=1)
    # A thalamus, a ventricle, a cerebellum, the aseg's own cortex, and the surfaces'.
    assert found.tolist() == [GREY, CSF, GREY, CSF, WHITE, GREY]


def test_missing_files_of_the_cortex_are_named(make, tmp_path):
    folder = shutil.copytree(make.root / "ball", tmp_path / "ball")
    (folder / "surf" / "rh.pial").rename(folder / "surf" / "rh.pial.T1")
    (folder / "mri" / "aseg.mgz").unlink()
    with pytest.raises(FileNotFoundError, match="cerebellum.*aseg=False"):
        mne_fem.make_subject_model("ball", tmp_path, cortex=True)
    mne_fem.make_subject_model("ball", tmp_path, cortex=True, aseg=False, resolution=6)
    (folder / "surf" / "lh.white").unlink()
    with pytest.raises(FileNotFoundError, match="no lh.white.*recon-all"):
        mne_fem.make_subject_model("ball", tmp_path, cortex=True, aseg=False)
    with pytest.raises(TypeError, match="cortex must be True, False or None"):
        mne_fem.make_subject_model("ball", tmp_path, cortex="lh.pial")


def test_conductivities_by_name(make):
    named = make(resolution=9, conductivity={"csf": 1.5, "skull": (0.004, 0.04)})
    values = [tissue.conductivity for tissue in named.tissues]
    assert values == [0.14, 0.33, 1.5, (0.004, 0.04), 0.43]
    assert named._head.normals.shape == named._head.mesh.vertices.shape


def test_a_thin_cortex_keeps_its_surface_sources_on_the_grey_side(make):
    model = make(image(grey=32))
    info = layouts.sensor_info(ELECTRODES[:4], np.empty((0, 12)), np.empty(0))
    transfer = mne_fem.make_transfer(info, mne.Transform("head", "mri"), model)
    discretization = transfer._solved.matrix.discretization
    # In white matter by 0, 1, 8 and 15 mm, in mid-cortex, and in the scalp.
    radii = [28, 27, 20, 13, 30, 47]
    points = np.outer(radii, [0, 0.6e-3, 0.8e-3])
    # Labels wrinkle an interface by as much as the limit, so many directions are tried.
    place = discretization.sources.place
    placed = [place(1e-3 * r * layouts.spiral(40))[0].positions for r in radii[:5]]
    found = 1e3 * np.median(np.linalg.norm(placed, axis=2), axis=1)
    np.testing.assert_allclose(found, [28.5, 28.5, 20, 13, 30], atol=0.2)
    src, arguments = (
        layouts.point_sources(points),
        (mne.Transform("mri", "head"), np.eye(4), 0),
    )
    found = place_source_spaces(discretization, src, *arguments)
    assert found.src[0]["vertno"].tolist() == [0, 1, 2, 3, 4]


def test_a_grid_stays_whole_and_is_right_in_white_matter(make):
    model = make(image(grey=32))
    src = mne.setup_volume_source_space(pos=9.0, sphere=(0, 0, 0, 0.0395), mindist=1)
    info = layouts.sensor_info(ELECTRODES, np.empty((0, 12)), np.empty(0))
    fwd = mne_fem.make_forward_solution(info, mne.Transform("head", "mri"), src, model)
    assert fwd["nsource"] == src[0]["nuse"]
    deep = np.linalg.norm(fwd["source_rr"], axis=1) < 0.024
    exact = eeg_sphere(
        ELECTRODES, fwd["source_rr"][deep], [0.028, 0.032, 0.04, 0.044, 0.048], SIGMA
    )
    assert source_errors(fwd["sol"]["data"][:, deep.repeat(3)], exact).max() < 0.02


def test_white_matter_may_hold_sources(make):
    white = mne_fem.Tissue("white", 0.15, sources=True)
    model = make(resolution=9, conductivity=[white, *SIGMA[1:]])
    assert model.tissues[0] == white and model.tissues[1].sources


def test_labels():
    assert set(classify(np.array([2, 41, 7, 253, 77, 3005, 5002]))) == {WHITE}
    assert set(classify(np.array([8, 10, 16, 17]))) == {GREY}
    assert set(classify(np.array([3, 42, 1028, 12130]))) == {classes.CORTEX}
    assert set(classify(np.array([4, 43, 14, 24, 31]))) == {classes.VENTRICLE}
    assert set(classify(np.array([0, 30]))) == {CSF}


def test_bad_input(make):
    with pytest.raises(ValueError, match="needs five values"):
        make(conductivity=(0.3, 0.006, 0.3))
    with pytest.raises(ValueError, match="no tissue 'brain'"):
        make(conductivity={"brain": 0.3})
    with pytest.raises(FileNotFoundError, match="Cannot find the aseg"):
        make("nowhere.mgz")
    noise = np.random.default_rng(0).integers(0, 255, (20, 20, 20), np.uint8)
    for values in (noise, 0 * noise, noise % 6):
        with pytest.raises(ValueError, match="not a FreeSurfer segmentation"):
            make(nibabel.MGHImage(values, np.eye(4)))
    astray = image()
    astray.affine[:3, 3] += 60
    with pytest.raises(ValueError, match="outside the BEM.s inner skull.*same subject"):
        make(astray)
    with pytest.raises(MemoryError, match="resolution="):
        make(resolution=0.01)


@pytest.mark.filterwarnings("ignore:.*CSF fills")
def test_sample_with_one_inner_conductivity_meets_the_reference(sample):
    reference = shared_reference()
    # Its coarse aseg reaches into the bone, which would move that.
    aseg = nibabel.load(sample.subjects_dir / "sample/mri/aseg.mgz")
    labels = np.asarray(aseg.dataobj)
    labels = labels * ndimage.binary_erosion(labels, iterations=3)
    model = mne_fem.make_subject_model(
        "sample",
        sample.subjects_dir,
        aseg=nibabel.MGHImage(labels.astype(np.int32), aseg.affine),
        resolution=4,
        conductivity=(0.3, 0.3, 0.3, 0.006, 0.3),
    )
    picks = mne.pick_types(sample.info, eeg=True, exclude=[])[::2]
    transfer = mne_fem.make_transfer(
        mne.pick_info(sample.info, picks), sample.trans, model
    )
    to_head = np.linalg.inv(transfer.trans["trans"])
    gain = transfer.gain(mne.transforms.apply_trans(to_head, reference["rr"]))
    exact = reference["gain"][np.isin(reference["ch_names"], transfer.ch_names)]
    exact = exact.reshape(gain.shape)
    errors = source_errors(gain - gain.mean(axis=0), exact - exact.mean(axis=0))
    assert np.median(errors) < 0.003 and np.percentile(errors, 95) < 0.007
