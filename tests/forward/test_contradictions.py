"""Inputs that contradict each other give the right result, or say what is wrong."""

import pickle
from functools import cache

import mne
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.forward import pipeline
from mne_fem.forward.options import Options
from mne_fem.validation import eeg_sphere, layouts
from tests.blobs import ball
from tests.spheres import CONDUCTIVITY, INFO, RADII, dipoles, sphere
from tests.voxel_spheres import sphere_image, sphere_tissues

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SAME = mne.Transform("head", "mri")
POINTS = dipoles(0.05, 6)
SRC = layouts.point_sources(POINTS)


def check(info, trans=SAME, model=None, **options):
    """Run the checks of a job, and no solve."""
    options, model = Options(**options), model or sphere(20)
    pipeline.set_up(info, trans, model, options)


def cap(positions, kinds="eeg", **points):
    names = [f"E{i}" for i in range(len(positions))]
    montage = mne.channels.make_dig_montage(
        dict(zip(names, positions, strict=True)), **{"coord_frame": "head"} | points
    )
    return mne.create_info(names, 1e3, kinds).set_montage(montage)


@cache
def shells(count=3):
    """A head from surfaces, which is not known to be a sphere."""
    surfaces = [ball(radius, 200) for radius in (0.078, 0.085, 0.092)[:count]]
    values = [0.3, 0.01, 0.3][:count]
    return mne_fem.make_surface_model(surfaces, values, resolution=25)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (1.01 * np.eye(3), "scales lengths by 1.01"),
        (1e3 * np.eye(3), "scales lengths by 1000"),
        ([[1, 0.05, 0], [0, 1, 0], [0, 0, 1]], "scales lengths by 0.97"),
        (np.diag([-1, 1, 1]), "mirrors"),
    ],
)
def test_a_transform_must_be_rigid(matrix, message):
    affine, info = nibabel.affines.from_matvec(np.array(matrix, float)), INFO.copy()
    with pytest.raises(ValueError, match=f"trans is not rigid: it {message}"):
        check(INFO, mne.Transform("head", "mri", affine))
    info["dev_head_t"] = mne.Transform("meg", "head", affine)
    with pytest.raises(ValueError, match=f"dev_head_t.* not rigid: it {message}"):
        check(info)


def test_a_rotation_may_be_rounded():
    for rotation in Rotation.random(20, random_state=0).as_matrix():
        affine = nibabel.affines.from_matvec(rotation.round(3))
        trans = mne.Transform("head", "mri", affine)
        pipeline.read_run(INFO, trans, sphere(20), Options())


@pytest.mark.parametrize(
    "move",
    [
        lambda p: p[..., [1, 0, 2]] * [1, -1, 1],  # CTF's axes
        lambda p: p * [-1, 1, -1],  # the ears swapped
        lambda p: p + [0, 0, 0.04],  # another origin
    ],
)
def test_fiducials_define_the_head_frame(move):
    marks = dict(nasion=[0, 0.094, 0], lpa=[-0.092, 0, 0], rpa=[0.091, 0, 0])
    moved = {name: move(np.array(point)) for name, point in marks.items()}
    electrodes = move(0.092 * layouts.spiral(4))
    with pytest.raises(ValueError, match="fiducials contradict the head frame"):
        check(cap(electrodes, **moved))
    check(cap(electrodes, **moved, coord_frame="unknown"))


@pytest.mark.parametrize(("layers", "shift"), [(3, 0.012), (1, 0.025)])
def test_a_head_shape_shows_a_bad_trans_in_meg(layers, shift):
    info = mne.pick_info(INFO, mne.pick_types(INFO, meg=True))
    scalp = 0.094 * layouts.spiral(100)
    nose = np.linspace([0, 0.11, -0.01], [0, 0.13, -0.03], 100)  # which no BEM has
    shape = mne.channels.make_dig_montage(hsp=[*scalp, *nose], coord_frame="head")
    with info._unlock():
        info["dig"] = shape.dig
    check(info, SAME, shells(layers))
    trans = mne.Transform("head", "mri", mne.transforms.translation(shift, 0, 0))
    with pytest.raises(ValueError, match="head shape lies .* misplaced"):
        check(info, trans, shells(layers), on_inside="ignore")


@pytest.mark.parametrize("node_shift", [None, 0.0])
def test_an_electrode_on_bone(node_shift):
    image = sphere_image(4, (60, 66, 78, 86))
    labels = np.array(image.dataobj)
    labels[:, :, -6:][labels[:, :, -6:] == 4] = 0  # no scalp on top
    model = mne_fem.make_volume_model(
        nibabel.Nifti1Image(labels, image.affine),
        sphere_tissues(),
        resolution=8,
        node_shift=node_shift,
    )
    with pytest.raises(ValueError, match=r"on bone.*: E1 \(skull\)\."):
        check(cap([[0.086, 0, 0], [0, 0, 0.08]]), model=model)


def test_ecog_contacts_lie_near_the_skull():
    at = np.outer([0.079, 0.074, 0.068, 0.06], [0.6, 0, 0.8])
    with pytest.warns(RuntimeWarning, match="2 ECoG .*: E3 .*project_sensors_onto_br"):
        check(cap(at, "ecog"))
    check(cap(at, ["ecog", "ecog", "seeg", "dbs"]))
    assert callable(mne.preprocessing.ieeg.project_sensors_onto_brain)


@pytest.mark.parametrize("flipped", [False, True])
def test_a_pair_of_a_scalp_electrode_and_an_implanted_contact(flipped):
    at = np.array([[0, 0, 0.092], [0, 0.02, 0.07]])
    evoked = mne.EvokedArray(np.zeros((2, 1)), cap(at, ["eeg", "seeg"]))
    evoked.rename_channels({"E0": "Cz"})
    info = mne.set_bipolar_reference(evoked, *evoked.ch_names[:: 1 - 2 * flipped]).info
    job = info, SAME, SRC, sphere()
    if flipped:
        forward = mne_fem.make_forward_solution(*job, montage=evoked.get_montage())
    else:
        with pytest.warns(RuntimeWarning, match="taken to be implanted: E1"):
            forward = mne_fem.make_forward_solution(*job, montage=evoked.get_montage())
        sized = mne_fem.ElectrodeGroup("eeg", diameter=0.01)
        with pytest.raises(ValueError, match="E1 lie under"), pytest.warns():
            check(info, montage=evoked.get_montage(), electrodes=sized)
    exact = [1, -1] @ eeg_sphere(at, POINTS, RADII, CONDUCTIVITY) * (1 - 2 * flipped)
    assert np.linalg.norm(forward["sol"]["data"] - exact) < 0.01 * np.linalg.norm(exact)


def test_a_cathode_as_deep_as_the_other_electrodes_is_on_the_scalp():
    at = np.array([[0, 0, 0.086], [0.084, 0, 0]])  # both in the skull
    evoked = mne.EvokedArray(np.zeros((2, 1)), cap(at))
    check(
        mne.set_bipolar_reference(evoked, "E0", "E1").info, montage=evoked.get_montage()
    )


@pytest.mark.parametrize("mindist", [0, 20])
def test_columns_follow_their_vertices_in_any_order(mindist, tmp_path):
    rr = np.linspace(0.02, 0.07, 6)[:, None] * layouts.spiral(6)
    src, info = layouts.point_sources(rr), cap(0.092 * layouts.spiral(4))
    src[0]["vertno"] = src[0]["vertno"][[4, 0, 5, 2, 1, 3]]
    made = mne_fem.make_forward_solution(info, SAME, src, sphere(), mindist=mindist)
    made.save(tmp_path / "a-fwd.fif")
    for forward in (made, mne.read_forward_solution(tmp_path / "a-fwd.fif")):
        points = rr[forward["src"][0]["vertno"]]
        assert len(points) == (4 if mindist else 6)
        exact = eeg_sphere(0.092 * layouts.spiral(4), points, RADII, CONDUCTIVITY)
        assert_allclose(forward["sol"]["data"], exact, atol=0.03 * np.abs(exact).max())
    src[0]["vertno"] = np.array([2, 1])
    with pytest.raises(ValueError, match='2 vertices in "vertno", and marks 6'):
        mne_fem.make_forward_solution(info, SAME, src, sphere())


def test_the_sources_of_another_subject(sample):
    src = mne.setup_source_space(
        "sample_ecog", "oct2", subjects_dir=sample.subjects_dir, add_dist=False
    )
    model = mne_fem.make_subject_model(
        "sample", sample.subjects_dir, conductivity=[0.3], resolution=30
    )
    info = mne.pick_info(sample.info, [0])
    with pytest.raises(ValueError, match="'sample_ecog', but the head .* of 'sample'"):
        mne_fem.make_forward_solution(info, sample.trans, src, model)
    for space in src:
        space["subject_his_id"] = "sample"
    with pytest.raises(ValueError, match="outside the inner skull"):
        mne_fem.make_forward_solution(info, sample.trans, src, model)


def test_contacts_keep_their_rows_and_names_in_a_fif_file(tmp_path):
    info = cap([[0, 0.02, 0.07], [0, 0, 0.092], [0, 0, 0.076]], ["seeg", "eeg", "ecog"])
    forward = mne_fem.make_forward_solution(info, SAME, SRC, sphere(20))
    assert forward.ch_names == forward["sol"]["row_names"] == ["E1", "E0", "E2"]
    copies = mne.convert_forward_solution(forward), pickle.loads(pickle.dumps(forward))
    for one in (forward, *copies, mne.pick_channels_forward(forward, ["E2", "E0"])):
        mne.write_forward_solution(tmp_path / "a-fwd.fif", one, overwrite=True)
        saved = mne.read_forward_solution(tmp_path / "a-fwd.fif")
        assert saved.ch_names == saved["sol"]["row_names"] == one.ch_names
        assert saved["info"].get_channel_types() == one["info"].get_channel_types()
        assert_allclose(saved["sol"]["data"], one["sol"]["data"], rtol=1e-6)
    forward.save(tmp_path / "a-fwd.h5")
    saved = mne.read_forward_solution(tmp_path / "a-fwd.h5")
    assert_array_equal(saved["sol"]["data"], forward["sol"]["data"])
