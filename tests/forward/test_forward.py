"""The Forward, against MNE's for the same call and against a converged reference."""

import copy

import mne
import numpy as np
import pytest
from mne.beamformer import apply_lcmv, make_lcmv
from mne.minimum_norm import apply_inverse, make_inverse_operator
from mne.utils import object_diff
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less

import mne_fem
from mne_fem.forward.mne_private import new_forward
from mne_fem.validation import compare_forwards, layouts, relative_error
from tests.real_data import reference_errors


@pytest.fixture(scope="module")
def transfer(sample):
    return mne_fem.make_transfer(
        sample.info, sample.trans, sample.bem("5120-5120-5120-bem")
    )


@pytest.fixture(scope="module")
def spaces(sample):
    """Source spaces of every kind. Some of their points are outside the inner skull."""
    inner = mne.read_bem_surfaces(sample.bem("1280-bem"))[0]
    middle = inner["rr"].mean(axis=0)
    volume = mne.setup_volume_source_space(pos=15, sphere=(*middle, 0.085), mindist=0)
    halves = []
    for number, side in ((101, -1), (102, 1)):
        half = copy.deepcopy(layouts.point_sources(inner["rr"])[0])
        half["rr"] = (
            middle + (inner["rr"] - middle) * [0.42, 0.8, 0.8] + [0.03 * side, 0, 0]
        )
        half["inuse"] = (np.arange(inner["np"]) < 162).astype(int)
        half.update(
            type="surf", id=number, nn=inner["nn"], vertno=np.arange(162), nuse=162
        )
        half.update(tris=inner["tris"], ntri=inner["ntri"], subject_his_id="sample")
        half.update(use_tris=None, nuse_tri=0)
        halves.append(half)
    surface = mne.SourceSpaces(halves)
    volume[0]["subject_his_id"] = "sample"
    discrete = layouts.point_sources(middle + 0.07 * layouts.spiral(60))
    return dict(
        surface=surface, volume=volume, discrete=discrete, mixed=surface + volume
    )


@pytest.fixture(scope="module")
def evoked(sample):
    evoked = mne.read_evokeds(sample.evoked, "Right Auditory", baseline=(None, 0))
    return (
        evoked.pick(["meg", "eeg"]).crop(0.07, 0.12).set_eeg_reference(projection=True)
    )


def test_default_accuracy_on_a_real_head(transfer):
    errors = reference_errors(transfer.make_forward)
    assert_array_less(errors["EEG"], [0.1, 0.5])
    assert_array_less(errors["MEG"], [0.024, 0.15])


@pytest.mark.parametrize("kind", ["surface", "volume", "discrete", "mixed"])
def test_everything_but_the_numbers_is_as_in_mne(sample, spaces, kind, tmp_path):
    info = mne.pick_info(sample.info, [320, 0, 1, 2, 330, 340, 200, 306])
    info["bads"] = [info.ch_names[1]]
    bem = mne.read_bem_solution(sample.bem("320-320-320-bem-sol"))
    arguments = (info, mne.read_trans(sample.trans), spaces[kind], bem)
    before = copy.deepcopy(arguments)
    ours = mne_fem.make_forward_solution(*arguments, mindist=4)
    assert object_diff(before, arguments) == ""
    theirs = mne.make_forward_solution(*arguments, mindist=4)
    assert isinstance(ours, mne.Forward) and ours.keys() == theirs.keys()
    assert ours["sol"]["data"].shape == theirs["sol"]["data"].shape
    if kind != "mixed":
        mne.write_forward_solution(tmp_path / "a-fwd.fif", ours)
        read = mne.read_forward_solution(tmp_path / "a-fwd.fif")
        rows = [
            ours["sol"]["row_names"].index(name) for name in read["sol"]["row_names"]
        ]
        assert_allclose(read["sol"]["data"], ours["sol"]["data"][rows], rtol=1e-6)
    # MNE leaves its channels in the measurement's order, and not in that of its rows.
    order = [*map(theirs.ch_names.index, theirs["sol"]["row_names"])]
    theirs["info"] = mne.pick_info(theirs["info"], order)
    for forward in (ours, theirs):
        for space in forward["src"]:
            space["nuse"] = int(space["nuse"])
        del forward["sol"]["data"], forward["_orig_sol"]
        for key in ("command_line", "mri_file", "working_dir"):
            dict.pop(forward["info"], key, None)
    assert object_diff(ours, theirs, allclose=True) == ""


@pytest.mark.parametrize("threads", [1, 2])
def test_original_matrix_is_a_whole_copy(threads):
    gain = np.random.default_rng(0).normal(size=(10_002, 2)).T
    forward = new_forward(gain, ["a", "b"], threads)
    assert np.array_equal(forward["_orig_sol"], gain)
    assert not np.shares_memory(forward["_orig_sol"], forward["sol"]["data"])


def test_bem_takes_what_mne_takes(sample, spaces):
    def forward(bem, module=mne_fem):
        info = mne.pick_info(sample.info, range(0, 306, 10))
        return module.make_forward_solution(info, sample.trans, spaces["surface"], bem)

    path, solved = sample.bem("320-320-320-bem"), sample.bem("320-320-320-bem-sol")
    expected = forward(path)
    for bem in (
        str(solved),
        mne.read_bem_surfaces(path),
        mne.read_bem_solution(solved),
    ):
        assert (
            compare_forwards(forward(bem), expected).relative_error["meg"].max() < 1e-3
        )
    one_layer = mne.make_bem_solution(mne.read_bem_surfaces(sample.bem("1280-bem")))
    errors = compare_forwards(forward(one_layer), forward(one_layer, mne))
    assert np.median(errors.relative_error["meg"]) < 0.04


def test_mne_sphere_agrees_in_sign_and_unit(sample):
    sphere = mne.make_sphere_model((0, 0.01, 0.045), 0.09)
    axes = layouts.random_axes(100, np.random.default_rng(0))
    radii = np.linspace(0.02, sphere["layers"][0]["rad"] - 0.002, 100)
    points = sphere["r0"] + radii[:, None] * axes[:, 0]
    info = mne.pick_info(sample.info, mne.pick_types(sample.info, meg=True, eeg=True))
    info = mne.pick_info(info, [*range(0, 300, 5), *range(-32, 0)])
    for channel in info["chs"][60:]:  # MNE does not move electrodes onto the sphere
        offsets = channel["loc"][:6].reshape(2, 3) - sphere["r0"]
        offsets *= 0.09 / np.linalg.norm(offsets, axis=1, keepdims=True)
        channel["loc"][:6] = (sphere["r0"] + offsets).ravel()
    arguments = (info, None, layouts.point_sources(points), sphere)
    ours = mne_fem.make_forward_solution(*arguments)["sol"]["data"]
    theirs = mne.make_forward_solution(*arguments)["sol"]["data"]
    assert relative_error(ours[60:], theirs[60:]).max() < 0.01
    tangential = (
        np.einsum("cnk,nk->cn", g[:60].reshape(60, -1, 3), axes[:, 1])
        for g in (ours, theirs)
    )
    assert relative_error(*tangential).max() < 0.005


def test_mne_sphere_is_in_head_coordinates_whatever_the_trans(sample):
    info = mne.pick_info(sample.info, [0, 1, 2])
    sphere = mne.make_sphere_model(
        (0, 0, 0.04), 0.06, relative_radii=(0.8, 1), sigmas=(0.3, 0.1)
    )
    trans = mne.Transform("mri", "head", mne.transforms.translation(0.2, 0, 0))
    forwards = [
        mne_fem.make_forward_solution(
            info, t, layouts.point_sources(np.array([[x, 0, 0.07]])), sphere
        )
        for t, x in ((None, 0), (trans, -0.2))
    ]
    assert_allclose(*(forward["sol"]["data"] for forward in forwards), rtol=1e-5)


def test_sphere_without_layers_is_mnes_formula(sample, spaces):
    arguments = (
        sample.info,
        sample.trans,
        spaces["discrete"],
        mne.make_sphere_model(head_radius=None),
    )
    ours, theirs = (
        m.make_forward_solution(*arguments, eeg=False) for m in (mne_fem, mne)
    )
    assert_array_equal(ours["sol"]["data"], theirs["sol"]["data"])


def test_auditory_response_peaks_where_it_does_with_the_bem(sample, transfer, evoked):
    bem = mne.make_bem_solution(mne.read_bem_surfaces(sample.bem("1280-1280-1280-bem")))
    src = mne.setup_volume_source_space(pos=9, bem=bem)
    peaks, cov = [], mne.read_cov(sample.cov)
    for forward in (
        transfer.make_forward(src),
        mne.make_forward_solution(sample.info, sample.trans, src, bem),
    ):
        stc = apply_inverse(
            evoked, make_inverse_operator(evoked.info, forward, cov), method="dSPM"
        )
        peaks.append(src[0]["rr"][stc.get_peak()[0]])
    assert np.linalg.norm(peaks[0] - peaks[1]) <= 0.01


def test_mne_works_on_the_forward(sample, transfer, spaces, evoked):
    forward, cov = transfer.make_forward(spaces["surface"]), mne.read_cov(sample.cov)
    fixed = mne.convert_forward_solution(forward, force_fixed=True, use_cps=False)
    vertices = [space["vertno"] for space in forward["src"]]
    activity = np.zeros((forward["nsource"], 200))
    activity[index := 25] = 1e-7 * np.sin(np.arange(200) / 5)
    stc = mne.SourceEstimate(activity, vertices, 0, 1 / evoked.info["sfreq"], "sample")
    simulated = mne.apply_forward(fixed, stc, evoked.info)
    assert_allclose(simulated.data, fixed["sol"]["data"] @ activity, rtol=1e-5)
    raw = mne.simulation.simulate_raw(evoked.info, stc, forward=forward)
    assert relative_error(raw.get_data()[:, 5], simulated.data[:, 5]) < 1e-4
    assert mne.pick_channels_forward(forward, forward.ch_names[:5])["nchan"] == 5
    assert mne.sensitivity_map(forward, ch_type="eeg").data.max() == 1

    simulated.set_eeg_reference(projection=True)
    inverse = make_inverse_operator(evoked.info, forward, cov, loose=1.0, depth=None)
    estimates = [
        apply_inverse(simulated, inverse, 1e-3, m)
        for m in ("sLORETA", "eLORETA", "dSPM", "MNE")
    ]
    data_cov = cov.copy()
    picks = [simulated.ch_names.index(name) for name in cov.ch_names]
    data_cov["data"] = cov.data + np.cov(simulated.data[picks])
    filters = make_lcmv(
        simulated.info, forward, data_cov, noise_cov=cov, pick_ori="max-power"
    )
    estimates.insert(0, apply_lcmv(simulated, filters))
    peaks = [np.abs(estimate.data).max(axis=1).argmax() for estimate in estimates]
    misses = np.linalg.norm(
        forward["source_rr"][peaks] - forward["source_rr"][index], axis=1
    )
    assert_array_less(misses, [1e-9, 1e-9, 1e-9, 0.03, 0.03])


def test_gain_is_laid_out_as_in_the_forward(transfer, spaces):
    forward = transfer.make_forward(spaces["volume"])
    assert_allclose(
        transfer.gain(forward["source_rr"][7]),
        forward["sol"]["data"][:, 21:24],
        rtol=1e-5,
    )
    assert transfer.gain(np.empty((0, 3))).shape == (366, 0)
    with pytest.raises(
        ValueError, match=r"outside the source tissue.*\(0, 0, 200\) mm"
    ):
        transfer.gain([0, 0, 0.2])
    with pytest.raises(ValueError, match="shape"):
        transfer.gain([0, 0])
    space = transfer._solved.matrix.discretization.space
    assert len(transfer._solved.matrix.rows) == len(
        np.unique(space.dofs[space.geometry.mesh.labels == 0])
    )
    assert "60 eeg" in repr(transfer) and "multipole" in transfer._repr_html_()
