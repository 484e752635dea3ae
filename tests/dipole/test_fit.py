"""Dipole fits against exact fields in a sphere, and against MNE's fits."""

import inspect
from dataclasses import replace

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from mne_fem import fit_dipole, make_sphere_model, make_transfer
from mne_fem.head.model import as_model
from mne_fem.validation import eeg_sphere, layouts, meg_sphere

RADII, SIGMAS = (0.078, 0.086, 0.092), (0.3, 0.01, 0.3)
AXES = layouts.random_axes(6, np.random.default_rng(0))
RR = np.linspace(0.02, 0.07, 6)[:, None] * AXES[:, 0]
MOMENTS = 3e-8 * (AXES[:, 1] + 0.5 * AXES[:, 0])
ELECTRODES = 0.092 * layouts.spiral(32)
COILS, TYPES = layouts.vector_magnetometers(0.11 * layouts.spiral(21))
INFO = layouts.sensor_info(ELECTRODES, COILS, TYPES)
COV = mne.make_ad_hoc_cov(INFO)


def simulate(rr=RR, moments=MOMENTS, noise=0.0):
    gain = np.vstack(
        [
            meg_sphere(COILS[:, :3], COILS[:, 9:], rr),
            eeg_sphere(ELECTRODES, rr, RADII, SIGMAS),
        ]
    )
    data = np.einsum("csk,sk->cs", gain.reshape(len(gain), -1, 3), moments)
    white = np.random.default_rng(1).normal(size=data.shape)
    return mne.EvokedArray(data + noise * np.sqrt(COV.data)[:, None] * white, INFO)


@pytest.fixture(scope="module")
def transfer():
    """The sphere is at the head frame's origin, and elsewhere in the mri frame."""
    trans = mne.Transform("head", "mri", mne.transforms.rotation(0.3, -0.5, 1.0))
    trans["trans"][:3, 3] = (0.01, -0.03, 0.02)
    center = apply_trans(trans, np.zeros(3))
    model = make_sphere_model(RADII, SIGMAS, center=center, resolution=11)
    return make_transfer(INFO, trans, model)


@pytest.mark.parametrize("picks", ["meg", "eeg", "all"])
def test_exact_fields_give_back_their_dipoles(transfer, picks):
    evoked = simulate().pick(picks)
    dipole, residual = fit_dipole(evoked, COV, transfer)
    assert norm(dipole.pos - RR, axis=1).max() < 5e-4
    visible = 3e-8 * AXES[:, 1] if picks == "meg" else MOMENTS
    assert_allclose(dipole.ori * dipole.amplitude[:, None], visible, atol=5e-10)
    assert dipole.gof.min() > 99.99
    assert norm(residual.data) < 0.01 * norm(evoked.data)
    assert evoked.info["projs"] == []


def test_reference_order_bad_channels_and_projected_noise_do_not_count(transfer):
    evoked = simulate().set_eeg_reference(["EEG 070"])
    evoked.info["bads"] = ["MAG 003", "EEG 080"]
    evoked.data[[3, 80]] = 1.0
    artefact = np.random.default_rng(2).normal(size=(1, 63))
    evoked.data[:63] += 1e-12 * artefact.T
    names = INFO.ch_names[:63]
    vector = dict(nrow=1, ncol=63, row_names=None, col_names=names, data=artefact)
    evoked.add_proj(mne.Projection(data=vector)).apply_proj()
    evoked.reorder_channels(evoked.ch_names[::-1])
    before = evoked.data.copy()
    dipole, residual = fit_dipole(evoked, COV, transfer)
    assert norm(dipole.pos - RR, axis=1).max() < 5e-4
    for kind in ("meg", "eeg"):
        left, whole = (x.copy().pick(kind, exclude="bads") for x in (residual, evoked))
        assert norm(left.data) < 0.01 * norm(whole.data)
    assert_array_equal(evoked.data, before)


def test_noisy_fits_and_their_statistics_agree_with_mne(transfer, tmp_path):
    evoked = simulate(RR[3:], 3 * MOMENTS[3:], noise=1).pick("meg")
    sphere = mne.make_sphere_model((0, 0, 0), None)
    theirs, their_residual = mne.fit_dipole(evoked, COV, sphere, tol=1e-6)
    ours, our_residual = fit_dipole(evoked, COV, transfer)
    assert_allclose(ours.pos, theirs.pos, atol=3e-4)
    assert_allclose(ours.ori, theirs.ori, atol=0.01)
    assert_allclose(ours.gof, theirs.gof, atol=0.1)
    assert_allclose(ours.khi2, theirs.khi2, rtol=0.03)
    assert_array_equal(ours.nfree, theirs.nfree)
    assert_allclose(our_residual.data, their_residual.data, atol=3e-15)
    for name, limits in theirs.conf.items():
        assert_allclose(ours.conf[name], limits, rtol=0.05, err_msg=name)
    ours.save(tmp_path / "a.dip")
    assert_allclose(mne.read_dipole(tmp_path / "a.dip").pos, ours.pos, atol=1e-5)


def test_the_best_point_on_the_limit_is_found(transfer):
    evoked = simulate(0.075 * AXES[:2, 0], MOMENTS[:2])
    dipole, _ = fit_dipole(evoked, COV, transfer, min_dist=10)
    assert_allclose(norm(dipole.pos, axis=1), 0.068, atol=1e-4)
    for step in 0.001 * layouts.spiral(6):
        pos = dipole.pos[0] + step
        pos *= 0.06799 / norm(pos)
        assert fit_dipole(evoked, COV, transfer, pos=pos)[0].gof[0] < dipole.gof[0]


def test_sources_in_a_thin_cortex():
    model = make_sphere_model(
        (0.064, 0.067, *RADII), (0.299, 0.3, *SIGMAS), resolution=11
    )
    tissues = [replace(t, sources=i == 1) for i, t in enumerate(model.tissues)]
    model = as_model(
        replace(model._head, tissues=tissues, inner_skull=None, like_bem=False)
    )
    transfer = make_transfer(INFO, None, model, meg=False)
    rr = 0.0655 * AXES[:, 0]
    dipole, _ = fit_dipole(simulate(rr), COV, transfer)
    assert norm(dipole.pos - rr, axis=1).max() < 5e-4
    pulled, _ = fit_dipole(simulate(0.9 * rr), COV, transfer)
    assert_allclose(norm(pulled.pos, axis=1), 0.064, atol=3e-4)


def test_without_bone_min_dist_counts_from_the_brain_as_mindist_does():
    model = make_sphere_model(RADII[:1], 0.3, resolution=11)
    model = as_model(replace(model._head, inner_skull=None, like_bem=False))
    transfer = make_transfer(INFO, None, model, eeg=False)
    evoked = simulate(0.075 * AXES[:2, 0], MOMENTS[:2]).pick("meg")
    dipole, _ = fit_dipole(evoked, COV, transfer, min_dist=20)
    # The distance is to vertices, which lie a little to the side.
    assert_allclose(norm(dipole.pos, axis=1), 0.0585, atol=6e-4)
    kept = transfer.make_forward(layouts.point_sources(dipole.pos), mindist=19.9)
    assert kept["nsource"] == 2


def test_fixed_position_and_orientation(transfer, tmp_path):
    wave, ori = np.array([1e-8, 0, -2e-8]), MOMENTS[2] / norm(MOMENTS[2])
    evoked = simulate(RR[[2, 2, 2]], np.outer(wave, ori))
    with pytest.warns(RuntimeWarning, match="zero at 1 time"):
        free, _ = fit_dipole(evoked, COV, transfer, pos=RR[2])
        fixed, residual = fit_dipole(evoked, COV, transfer, pos=RR[2], ori=ori)
    assert_allclose(free.amplitude, abs(wave), rtol=0.005)
    assert_allclose(free.ori, [ori, 0 * ori, -ori], atol=0.005)
    assert norm(residual.data) < 0.01 * norm(evoked.data)
    fixed.save(tmp_path / "a-dip.fif")
    saved = mne.read_dipole(tmp_path / "a-dip.fif")
    assert_allclose(saved.data, [wave, [100, 0, 100]], rtol=0.005)


def test_a_real_peak_agrees_with_mne(data):
    name, trans = (data / "sample" / f"sample-{x}" for x in ("ave.fif.gz", "trans.fif"))
    evoked = mne.read_evokeds(name, "Right Auditory", baseline=(None, 0))
    evoked.pick("mag").crop(0.0866, 0.0866)
    cov = mne.read_cov(data / "sample" / "sample-cov.fif")
    bem = mne.read_bem_surfaces(data / "subjects/sample/bem/sample-1280-bem.fif")
    theirs, _ = mne.fit_dipole(evoked, cov, mne.make_bem_solution(bem), trans)
    ours, _ = fit_dipole(evoked, cov, make_transfer(evoked.info, trans, bem))
    assert norm(ours.pos - theirs.pos) < 0.003
    assert_allclose(ours.gof, theirs.gof, atol=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pos": (0, 0, 0.1)}, "outside the source tissue"),
        ({"ori": (0, 0, 1)}, "needs a fixed pos"),
        ({"pos": (0, 0, 0.02), "ori": (0, 0, 2)}, "unit vector"),
        ({"min_dist": -1}, "at least 0"),
        ({"min_dist": 90}, "Lower min_dist"),
    ],
)
def test_bad_options(transfer, options, message):
    with pytest.raises(ValueError, match=message):
        fit_dipole(simulate(), COV, transfer, **options)


def test_data_that_do_not_belong_to_the_transfer_matrix(transfer):
    moved, renamed, broken, shifted = (simulate() for _ in range(4))
    moved.info["dev_head_t"]["trans"][2, 3] = 0.005
    renamed.rename_channels(str.lower)
    broken.data[0, 0] = np.nan
    shifted.info["chs"][70]["loc"][0] += 0.005
    for evoked, message in (
        (moved, "head position"),
        (renamed, "None of the 95"),
        (broken, "finite"),
        (shifted, "position of EEG 070"),
        (simulate().pick(range(4)), "rank 4"),
    ):
        with pytest.raises(ValueError, match=message):
            fit_dipole(evoked, COV, transfer)


def test_mne_s_own_call(transfer):
    ours, theirs = (
        inspect.signature(f).parameters for f in (fit_dipole, mne.fit_dipole)
    )
    assert list(ours)[: len(theirs)] == list(theirs)
    evoked = simulate(RR[:2], MOMENTS[:2]).pick("eeg")
    evoked.info["bads"] = [evoked.ch_names[0]]
    evoked.info["chs"][0]["loc"][:3] = np.nan
    bem = mne.make_sphere_model((0, 0, 0), 0.092, None, np.divide(RADII, 0.092), SIGMAS)
    model = make_sphere_model(RADII, SIGMAS, resolution=15)
    for dipole, _ in (
        fit_dipole(evoked, COV, bem, None, 5.0, 1),
        fit_dipole(
            evoked, cov=COV, bem=model, trans=None, accuracy="accurate", order=2
        ),
        fit_dipole(evoked, COV, transfer),
    ):
        assert norm(dipole.pos - RR[:2], axis=1).max() < 1e-3
    with pytest.raises(ValueError, match="trans differs"):
        fit_dipole(evoked, COV, transfer, mne.Transform("head", "mri"))


def test_a_fixed_dipole_has_mne_s_channels(transfer):
    evoked, fixed = simulate().pick("meg"), dict(pos=RR[0], ori=AXES[0, 1])
    bare = mne.make_sphere_model((0, 0, 0), None)  # which is left to MNE
    ours, theirs = (fit_dipole(evoked, COV, h, **fixed)[0] for h in (transfer, bare))
    assert_allclose(ours.data[0, 0], theirs.data[0, 0], rtol=0.01)
    for key in ("ch_name", "kind", "unit", "coil_type"):
        assert [c[key] for c in ours.info["chs"]] == [
            c[key] for c in theirs.info["chs"]
        ]
