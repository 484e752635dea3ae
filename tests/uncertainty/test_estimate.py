"""The error estimate, against the true error where that is known."""

import re
from functools import cache

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

import mne_fem
from mne_fem.cli import main
from mne_fem.core.system import System
from mne_fem.geometry.cells import corner_jacobians
from mne_fem.head.head import head_of
from mne_fem.uncertainty.error.advice import _start
from mne_fem.uncertainty.jobs import make_forward_job
from mne_fem.uncertainty.measure import sketch
from mne_fem.validation import eeg_sphere, layouts, meg_sphere
from tests.real_data import source_errors
from tests.spheres import COILS, CONDUCTIVITY, ELECTRODES, INFO, RADII, dipoles, sphere
from tests.uncertainty.heads import EEG, MEG, lopsided, matrix, with_contacts
from tests.voxel_spheres import voxel_sphere

POINTS = dipoles(1, 100) * np.cbrt(np.linspace(0.03, 1, 100))[:, None] * 0.075
SRC, INNER = layouts.point_sources(POINTS), layouts.point_sources(0.9 * POINTS)


@cache
def exact():
    normals = np.tile(np.eye(3), (len(COILS), 1))
    meg = meg_sphere(np.repeat(COILS, 3, axis=0), normals, POINTS)
    return np.vstack([meg, eeg_sphere(ELECTRODES, POINTS, RADII, CONDUCTIVITY)])


def true_errors(gain, truth):
    eeg = (g[EEG] - g[EEG].mean(axis=0) for g in (gain, truth))
    meg = source_errors(gain[MEG], truth[MEG])
    return {"meg": 100 * meg, "eeg": 100 * source_errors(*eeg)}


def assert_honest(estimate, truth):
    assert estimate.median.keys() == truth.keys()
    for name, errors in truth.items():
        found = estimate.median[name], estimate.p95[name]
        ratios = found / np.percentile(errors, [50, 95])
        assert (ratios > 0.5).all() and (ratios < 2).all(), (name, ratios)


@cache
def coarse():
    return mne_fem.estimate_error(INFO, None, SRC, sphere(20))


@pytest.mark.parametrize(
    "options",
    [{}, dict(order=1), dict(source_model="partial_integration"), dict(method="dg")],
    ids=str,
)
def test_it_is_within_a_factor_of_two_in_a_sphere(options):
    job = INFO, None, SRC, sphere(20)
    estimate = mne_fem.estimate_error(*job, **options) if options else coarse()
    truth = true_errors(matrix(mne_fem.make_forward_solution(*job, **options)), exact())
    assert_honest(estimate, truth)
    for name, errors in truth.items():
        assert np.corrcoef(np.log([errors, estimate.errors[name]]))[0, 1] > 0.7


def test_a_solver_that_stops_early_shows(monkeypatch):
    def sloppy(system, sensors, rtols=None, **options):
        return transfer(system, sensors, rtols or [0.05] * len(sensors), **options)

    sound, transfer = coarse().median["eeg"], System.transfer
    monkeypatch.setattr(System, "transfer", sloppy)
    assert mne_fem.estimate_error(INFO, None, SRC, sphere(20)).median["eeg"] > 3 * sound


def test_the_sample_is_of_the_forwards_own_sources():
    job, options = (INFO, None, SRC, lopsided()), dict(mindist=12, order=1, meg=False)
    estimate = mne_fem.estimate_error(*job, n_sources=20, **options)
    rr = mne_fem.make_forward_solution(*job, **options)["source_rr"]
    assert 20 < len(rr) < len(POINTS) and len(set(estimate.picks)) == 20
    np.testing.assert_array_equal(estimate.rr, rr[estimate.picks])
    assert list(estimate.p95) == ["eeg"] and estimate.errors["eeg"].shape == (20,)


def test_sums_of_channels_keep_the_norm_even_of_one_channel():
    rng, mix = np.random.default_rng(0), sketch(np.eye(306))
    assert mix.shape == (32, 306)
    for fields in (np.eye(306), rng.normal(size=(306, 200))):
        ratios = np.linalg.norm(mix @ fields, axis=0) / np.linalg.norm(fields, axis=0)
        assert ratios.min() > 0.6 and ratios.max() < 1.4


def test_bipolar_contacts_have_their_own_estimate():
    job = with_contacts(), None, INNER, lopsided()
    estimate = mne_fem.estimate_error(*job, order=1)
    gains = (matrix(mne_fem.make_forward_solution(*job, order=o)) for o in (1, 2))
    assert_honest(estimate, {"seeg": 100 * source_errors(*gains)})


def test_advice_for_a_shaft_refines_around_it_and_carves_nothing():
    shaft = dict(electrodes=mne_fem.ElectrodeGroup("A", 3e-3, length=3e-3), order=1)
    job = make_forward_job(with_contacts(), None, lopsided(), shaft)
    given, start = (head_of(model).mesh for model in (lopsided(), _start(job)))
    assert len(start.vertices) > len(job.discretization.head.mesh.vertices) / 2
    sizes = [
        np.linalg.det(np.diff(m.vertices[m.cells], axis=1)) for m in (given, start)
    ]
    assert sizes[1].sum() == pytest.approx(sizes[0].sum(), rel=1e-9)


def test_a_formula_has_no_error():
    ball = mne.make_sphere_model((0, 0, 0), None)
    assert mne_fem.estimate_error(INFO, None, SRC, ball, eeg=False).p95 == {"meg": 0}


def test_following_the_advice_works():
    poor = dict(order=1, source_model="venant")
    estimate = mne_fem.estimate_error(INFO, None, SRC, sphere(20), **poor)
    advice = estimate.advise(1.5)
    assert advice.options == {} and advice.refine > 1 and advice.error < 1.5
    assert advice.seconds > 0 and advice.memory > 1e8
    assert re.search("source_model and order at the default.*refined", repr(advice))
    fwd = mne_fem.make_forward_solution(INFO, None, SRC, advice.model, **advice.options)
    worst = max(
        np.percentile(e, 95) for e in true_errors(matrix(fwd), exact()).values()
    )
    assert 1.5 / 4 < worst < 1.5
    enough = estimate.advise(100, statistic="median")
    assert enough.options == poor and "change nothing" in enough._repr_html_()


@pytest.mark.parametrize("factor", [1, 2.5, 12])
def test_a_refined_model_has_the_same_tissues_in_more_cells(factor):
    def volumes(mesh):
        corners = mesh.vertices[mesh.cells]
        each = np.linalg.det(corners[:, 1:] - corners[:, :1])
        assert each.min() > 0
        return np.bincount(mesh.labels, each)

    before, after = (head_of(m).mesh for m in (lopsided(), lopsided().refined(factor)))
    assert len(after.vertices) == round(factor * len(before.vertices))
    np.testing.assert_allclose(volumes(after), volumes(before))
    assert len(after.boundary()[0]) <= 2 * factor * len(before.boundary()[0])
    volumes(head_of(sphere(25).refined(factor)).mesh)


def test_hexahedra_without_their_voxels_are_halved_and_say_so():
    cubes = voxel_sphere(12, (66, 68, 80, 92), (0.33, 0.33, (0.01, 0.05), 0.33))
    mesh = head_of(cubes).mesh
    fine = head_of(cubes.refined(8)).mesh
    assert len(fine.boundary()[0]) == 4 * len(mesh.boundary()[0])
    np.testing.assert_allclose(corner_jacobians(fine.vertices, fine.cells), 0.006**3)
    np.testing.assert_allclose(fine.centers.reshape(-1, 8, 3).mean(1), mesh.centers)
    with pytest.raises(ValueError, match="must be 8 or 64"):
        cubes.refined(2)
    tissues = dict(enumerate(cubes.tissues))
    given = mne_fem.make_mesh_model((mesh.vertices, mesh.cells, mesh.labels), tissues)
    src = layouts.point_sources(0.7 * POINTS)
    estimate = mne_fem.estimate_error(INFO, None, src, given, meg=False)
    assert "true shape" in estimate._repr_html_()
    assert estimate.advise(estimate.p95["eeg"] / 1.5).refine == 8


def test_it_is_shown():
    assert re.search(r"^eeg +0\.\d+ +[\d.]+ +[\d.]+$", repr(coarse()), re.MULTILINE)
    assert "coregistration" in repr(coarse()) and "<td>meg" in coarse()._repr_html_()
    dots = coarse().plot(show=False).axes[0].collections[0]
    np.testing.assert_allclose(dots.get_array().max(), coarse().errors["meg"].max())
    plt.close("all")


def test_the_command_and_its_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lopsided().save("a.h5")
    INNER.save("a-src.fif")
    mne.io.write_info("info.fif", INFO)
    mne.write_trans("a-trans.fif", mne.Transform("head", "mri"))
    line = (
        "check --bem a.h5 --meas info.fif --trans a-trans.fif --src a-src.fif --eegonly"
    )
    assert main(f"{line} --target 0.5 --report a.html".split()) == 0
    out = capsys.readouterr().out
    assert "Numerical error" in (tmp_path / "a.html").read_text("utf-8")
    factor = re.search(r"--refine ([\d.]+)\.", out)[1]
    assert main(f"{line} --refine {factor}".split()) == 0
    p95 = r"^eeg +[\d.]+ +([\d.]+) +[\d.]+$"
    before, after = (re.search(p95, o, re.M)[1] for o in (out, capsys.readouterr().out))
    assert float(after) < 0.5 < float(before)
    assert main(f"{line} --no-error".split()) == 0
    assert "Error of" not in capsys.readouterr().out


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: coarse().advise(0), ValueError, "positive number in percent"),
        (lambda: coarse().advise(0.001), ValueError, "solver's own error"),
        (lambda: coarse().advise(1, statistic="mean"), ValueError, "statistic"),
        (lambda: sphere(20).refined(0.5), ValueError, "at least 1"),
        (lambda: sphere(20).refined(1e9), MemoryError, "smaller factor"),
        (
            lambda: mne_fem.estimate_error(INFO, None, SRC, sphere(20), n_sources=0),
            ValueError,
            "n_sources",
        ),
        (
            lambda: mne_fem.estimate_error(INFO, None, SRC, sphere(20), oder=1),
            TypeError,
            "Unknown option 'oder'",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
