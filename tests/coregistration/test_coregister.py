"""`coregister` on a real person, and on seeded people written down in many ways."""

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans, translation
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.forward import pipeline
from mne_fem.forward.coregistration.digitisation import points_of_info
from mne_fem.forward.coregistration.fitting import as_affine
from mne_fem.forward.coregistration.images import to_subjects_scan
from tests.coregistration import people

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def subjects(tmp_path_factory):
    return str(tmp_path_factory.mktemp("subjects"))


@pytest.mark.parametrize("seed", [*range(7), 111, 213])
def test_any_description_gives_the_plain_one_s_forward(seed, subjects, tmp_path):
    kind, way, detail = people.verdict(seed, subjects, tmp_path)
    assert kind in ("right", "refused"), (way, detail)


@pytest.fixture(scope="module")
def model(sample):
    return mne_fem.make_subject_model(
        "sample", sample.subjects_dir, conductivity=[0.3, 0.006, 0.3], resolution=14
    )


def check(info, trans, model):
    """Run the checks of a Forward, and no solve."""
    return pipeline.set_up(info, trans, model, pipeline.Options(order=1))


def test_the_sample_lands_where_its_own_trans_puts_it(sample, model):
    found, true = points_of_info(sample.info), mne.read_trans(sample.trans)

    def miss(**options):
        info, trans = mne_fem.coregister(sample.info, model, **options)
        assert info["dev_head_t"] == sample.info["dev_head_t"]
        ours = apply_trans(trans, points_of_info(info).cap)
        return 1e3 * np.linalg.norm(ours - apply_trans(true, found.cap), axis=1).mean()

    marks = apply_trans(true, found.fiducials)
    assert miss(fiducials=marks) < 1e-3
    assert miss(fiducials=marks.round(3)) < 3
    assert miss() < 10
    check(sample.info, true, model)  # which gives no warning


@pytest.mark.parametrize("direction", [*np.eye(3), *-np.eye(3)])
def test_a_head_shape_that_is_off_is_noticed(sample, model, direction):
    meg = mne.pick_info(sample.info, [0])
    best = mne_fem.coregister(meg, model)[1]["trans"]

    def shifted(length):
        return mne.Transform("head", "mri", translation(*length * direction) @ best)

    with pytest.warns(RuntimeWarning, match="A shift by [45]"):
        check(meg, shifted(0.005), model)
    with pytest.raises(ValueError, match="A shift by 1[45]"):
        mne_fem.coregister(meg, model, trans=shifted(0.015))


def test_a_stray_electrode_is_refused_and_a_bad_one_needs_no_position(sample, model):
    info = mne.pick_info(sample.info, mne.pick_types(sample.info, eeg=True))
    info["chs"][29]["loc"][2] += 0.016
    with pytest.raises(ValueError, match=r"too far from the scalp: EEG 030 \(1"):
        check(info, sample.trans, model)
    info["bads"], info["chs"][29]["loc"][:3] = ["EEG 030"], 0
    assert len(check(info, sample.trans, model).channels.names["eeg"]) == 59


def digitised(model, change=lambda at: at, marks=lambda at: at):
    """Return an info with biosemi32 on this head, after changes, and the truth."""
    names = mne.channels.make_standard_montage("biosemi32").ch_names
    true, trans = mne_fem.coregister(mne.create_info(names, 1e3, "eeg"), model)
    found = points_of_info(true)
    montage = mne.channels.make_dig_montage(
        {name: change(at) for name, at in found.electrodes.items()},
        **dict(zip(people.MARKS, marks(found.fiducials), strict=True)),
        coord_frame="head",
    )
    return true.copy().set_montage(montage), found.cap, trans


def test_what_the_names_settle_is_corrected_and_the_rest_refused(model):
    def als(at):
        return at @ people.ALS.T

    for options in (
        dict(marks=lambda at: at[::-1]),  # the ears swapped
        dict(marks=lambda at: 1e3 * als(at)),  # as MNE reads EEGLAB's
        dict(change=als, marks=als),
    ):
        info, true, trans = digitised(model, **options)
        found = mne_fem.coregister(info, model)[0]
        assert_allclose(points_of_info(found).cap, true, atol=1e-6)
    with pytest.raises(ValueError, match="turned by [89]. degrees"):
        check(info, trans, model)
    info = digitised(model, lambda at: at * [-1, 1, 1])[0]
    for call in (mne_fem.coregister, lambda *_: check(info, trans, model)):
        with pytest.raises(ValueError, match="mirrored"):
            call(info, model)


def test_names_pairs_and_references_move_with_the_cap(model):
    names = ["EEG FP1-Ref", "Cz..", "oz", "FP1-F7", "F7-A1", "ECG"]
    with pytest.warns(RuntimeWarning, match="get no row: ECG"):
        info, trans = mne_fem.coregister(mne.create_info(names, 1e3, "eeg"), model)
    true = mne_fem.place_montage(["Fp1", "Cz", "Oz", "F7", "A1"], model, trans=trans)
    true = apply_trans(trans, [*true.get_positions()["ch_pos"].values()])
    leads = check(info, trans, model).channels.leads["eeg"]
    assert_allclose(
        [lead.anode.position for lead in leads], true[[0, 1, 2, 0, 3]], atol=1e-6
    )
    assert_allclose([lead.cathode.position for lead in leads[3:]], true[3:], atol=1e-6)

    net = mne.channels.make_standard_montage("GSN-HydroCel-65_1.0")
    info = mne.create_info(net.ch_names, 1e3, "eeg").set_montage(net)
    for channel in info["chs"]:
        channel["loc"][3:6] = info["chs"][-1]["loc"][:3]  # as EGI's files have Cz
    for own, montage in (
        (info, None),
        (info, net),
        (mne.pick_info(info, range(64)), None),
    ):
        placed = mne_fem.coregister(own, model, montage=montage)[0]["chs"]
        assert (
            np.linalg.norm(apply_trans(trans, placed[0]["loc"][3:6]) - true[1]) < 0.025
        )
        assert (
            len(placed) == 64 or (placed[0]["loc"][3:6] == placed[64]["loc"][:3]).all()
        )


def test_opms_are_placed_by_fiducials_in_their_own_frame(data, sample, model):
    info = mne.io.read_info(data / "meg/fil_opm-info.fif")
    info["bads"] = [
        c["ch_name"] for c in info["chs"] if not np.isfinite(c["loc"]).all()
    ]
    with pytest.raises(ValueError, match="where the head was"):
        mne_fem.coregister(info, model)
    marks = apply_trans(
        mne.read_trans(sample.trans), points_of_info(sample.info).fiducials
    )
    to_mri = as_affine(Rotation.from_rotvec([1, -2, 0.5]).as_matrix(), [0.1, 0, 0.2])
    own = dict(
        zip(people.MARKS, apply_trans(np.linalg.inv(to_mri), marks), strict=True)
    )
    montage = mne.channels.make_dig_montage(**own)
    placed, trans = mne_fem.coregister(info, model, montage=montage, fiducials=marks)
    assert len(mne.pick_types(placed, meg=True)) == 68
    assert_allclose(trans["trans"] @ placed["dev_head_t"]["trans"], to_mri, atol=1e-6)


def test_another_scan_of_the_head_is_registered(data, tmp_path):
    folder = data / "subjects/sample"
    t1 = nibabel.load(folder / "mri/T1.mgz")
    motion = as_affine(
        Rotation.from_rotvec([0.2, -0.05, 0.1]).as_matrix(), [8, -30, 15]
    )
    values = t1.get_fdata() ** 0.8 * np.linspace(0.7, 1.3, t1.shape[0])[:, None, None]
    values[:, 45:, 60:] = 0  # its face
    values += np.random.default_rng(0).normal(0, 2, t1.shape)
    nibabel.Nifti1Image(values, motion @ t1.affine).to_filename(tmp_path / "a.nii")
    points = np.random.default_rng(0).normal(0, 40, (50, 3))
    back = apply_trans(to_subjects_scan(tmp_path / "a.nii", folder) @ motion, points)
    assert np.linalg.norm(back - points, axis=1).max() < 1.5
    with pytest.raises(ValueError, match="one person"):
        to_subjects_scan(data / "t1/old_t1.nii.gz", folder)
