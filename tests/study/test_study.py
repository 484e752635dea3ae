"""``mne-fem study``, and ``mne-fem forward`` on a BIDS recording."""

import csv
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import joblib
import mne
import mne_bids
import numpy as np
import pytest
from distributed import LocalCluster
from numpy.testing import assert_allclose

import mne_fem
from mne_fem.cli import main
from mne_fem.formats.bids.recordings import read_recording
from mne_fem.forward.coregistration.placing import place_montage
from mne_fem.forward.provenance.description import describe
from mne_fem.study import heads, job, outputs, plan, run
from mne_fem.template.model import make_template_model
from mne_fem.validation import compare_forwards
from tests.study import bids
from tests.templates import toy_template

QUICK = "--spacing oct2 --resolution 25 --order 1 --no-report".split()  # noqa: SIM905
CONTACTS = {"A1": (20, 10, 30), "A2": (25, 10, 30), "A3": (30, 10, 30)}  # mm, mri frame


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """sub-01 has EEG in three runs, MEG and iEEG. sub-02 has two sessions of EEG."""
    root = tmp_path_factory.mktemp("mon étude") / "bids"
    info, trans, _ = bids.example()
    subjects = root / "derivatives" / "freesurfer"
    eeg = bids.eeg_info()
    for number in (1, 2, 3):
        eeg["bads"] = ["Fp1"] * (number == 2)
        bids.write_recording(root, eeg, "01", run=number)
    bids.write_recording(root, info, "01", task="tones")
    pairs = mne.create_info(["A1", "A2-A3", "B1"], 1000.0, "seeg")
    pairs["bads"] = ["B1"]
    contacts = {name: at + bids.C_RAS for name, at in CONTACTS.items()}
    name = bids.write_recording(root, pairs, "01", task="sleep")
    bids.write_contacts(name, contacts | {"B1": ["n/a"] * 3}, "ACPC")
    for session in "ab":
        bids.write_recording(root, eeg, "02", session=session)
    for subject in ("sub-01", "sub-02"):
        bids.write_subject(subjects / subject)
    bids.write_landmarks(root, subjects, "01")
    trans.save(subjects / "sub-02/bem/sub-02-trans.fif")
    return root


@pytest.fixture
def root(original, tmp_path):
    return shutil.copytree(original, tmp_path / "bids")


def study(root, *more):
    """Return the exit status, and the table's rows by their recording's stem."""
    status = main(["study", str(root), str(root.parent / "out"), *QUICK, *more])
    with (root.parent / "out/study.tsv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return status, {r["recording"].split("/")[-1].rpartition("_")[0]: r for r in rows}


def forward_of(root, row):
    return mne.read_forward_solution(root.parent / "out" / row["forward"])


def assert_same_gain(root, forward, info, trans):
    """Compare with the library's own result for the true positions."""
    folder = root / "derivatives/freesurfer"
    model = mne_fem.make_subject_model("sub-01", folder, resolution=25)
    src = mne.setup_source_space("sub-01", "oct2", subjects_dir=folder, add_dist=False)
    true = mne_fem.make_forward_solution(info, trans, src, model, order=1)
    found, true = (
        mne.convert_forward_solution(f, force_fixed=True, use_cps=False)["sol"]["data"]
        for f in (forward, true)
    )
    found = found if len(found) == len(true) else np.vstack([found[0], found[1]])
    true = true if len(found) == len(true) else np.vstack([true[0], true[1] - true[2]])
    scale = np.abs(true).max(axis=1, keepdims=True)
    assert_allclose(found / scale, true / scale, atol=2e-3)


def contacts_info():
    info = mne.create_info(list(CONTACTS), 1000.0, "seeg")
    points = {name: np.divide(at, 1e3) for name, at in CONTACTS.items()}
    return info.set_montage(mne.channels.make_dig_montage(points, coord_frame="head"))


@pytest.fixture
def solves(monkeypatch):
    """The number of runs in each call for transfers."""
    counts, make = [], job.make_transfers

    def counted(infos, *args, **kwargs):
        counts.append(len(infos))
        return make(infos, *args, **kwargs)

    monkeypatch.setattr(job, "make_transfers", counted)
    return counts


def test_every_recording_gets_the_library_s_forward(root, solves, capsys):
    status, rows = study(root)
    assert status == 0 and len(rows) == 7 and not capsys.readouterr().err
    assert solves == [1] * 4  # EEG, iEEG and MEG, and sub-02's EEG
    info, trans, _ = bids.example()
    for name, true in (
        ("sub-01_task-rest_run-2", (bids.eeg_info(), trans)),
        ("sub-02_ses-b_task-rest", (bids.eeg_info(), trans)),
        ("sub-01_task-tones", (info, trans)),
        ("sub-01_task-sleep", (contacts_info(), mne.Transform("head", "mri"))),
    ):
        assert_same_gain(root, forward_of(root, rows[name]), *true)
    runs = [rows[f"sub-01_task-rest_run-{number}"] for number in (1, 2, 3)]
    assert [forward_of(root, row)["info"]["bads"] for row in runs] == [[], ["Fp1"], []]
    assert (runs[0]["anatomy"], runs[0]["coregistration"]) == (
        "own (sub-01)",
        "by the three fiducials (sub-01_T1w.nii.gz)",
    )
    assert runs[0]["fit_max_mm"] == "n/a"  # the example's cap was put on this scalp


def test_only_what_changed_is_redone(root, solves, capsys):
    def redone():
        capsys.readouterr()
        assert study(root, "--task", "rest")[0] == 0
        lines = capsys.readouterr().out.splitlines()
        return [line.split()[1][4:-10] for line in lines if ": done" in line]

    assert len(redone()) == 5
    os.utime(root / "derivatives/freesurfer/sub-01/bem/outer_skin.surf", (0, 0))
    assert redone() == [] and len(solves) == 2
    next(root.parent.glob("out/sub-01/eeg/*run-3_fwd.fif")).write_bytes(b"")
    name = next(root.glob("sub-02/ses-b/eeg/*electrodes.tsv"))
    rows = [line.split("\t") for line in name.read_text("utf-8").splitlines()]
    rows[1][1] = str(float(rows[1][1]) + 0.002)
    name.write_text("\n".join(map("\t".join, rows)), "utf-8")
    assert redone() == ["01_task-rest_run-3", "02_ses-b_task-rest"]
    name = root / "derivatives/freesurfer/sub-02/bem/outer_skin.surf"
    points, triangles = mne.read_surface(name)
    mne.write_surface(name, 1.01 * points, triangles, overwrite=True)
    assert redone() == ["02_ses-a_task-rest", "02_ses-b_task-rest"]


def test_a_bad_recording_stops_no_other_and_leaves_no_forward(root, capsys):
    assert study(root, "--participant-label", "sub-02")[0] == 0
    next(root.glob("sub-01/eeg/*run-1_eeg.vhdr")).write_text("=not a header")
    trans = bids.example()[1].copy()
    trans["trans"][2, 3] += 0.06
    trans.save(root / "derivatives/freesurfer/sub-02/bem/sub-02_ses-a-trans.fif")
    status, rows = study(root, "--task", "rest")
    failed = [name for name, row in rows.items() if row["status"] != "done"]
    assert status == 1 and failed == [
        "sub-01_task-rest_run-1",
        "sub-02_ses-a_task-rest",
    ]
    assert "A shift by 5" in rows[failed[1]]["error"]
    assert capsys.readouterr().err.count("mne-fem: error: sub-0") == 2
    left = [name.name[-13:] for name in root.parent.glob("out/*/ses-a/eeg/*fwd.fif*")]
    assert left == ["fwd.fif.stale"]
    assert main(["study", str(root), str(root.parent / "out"), "group"]) == 1


KILLED = """
import os, signal, sys, mne
from mne_fem.cli import main
saves, save = [], mne.Forward.save
def dying(forward, name):
    save(forward, name)
    saves.append(name)
    if len(saves) == 2:
        os.kill(os.getpid(), signal.SIGTERM)
mne.Forward.save = dying
main(sys.argv[1:])
"""


def test_a_killed_study_resumes(root, capsys):
    line = ["study", root, root.parent / "out", *QUICK, "--task", "rest"]
    killed = subprocess.run([sys.executable, "-c", KILLED, *line], capture_output=True)
    assert abs(killed.returncode) == signal.SIGTERM, killed.stderr
    assert len(list(root.parent.glob("out/*/eeg/.partial-*"))) == 1
    status, rows = study(root, "--task", "rest")
    assert status == 0 and "1 up to date, 4 done" in capsys.readouterr().out
    assert not list(root.parent.glob("out/**/.partial-*"))
    forward = forward_of(root, rows["sub-01_task-rest_run-2"])
    assert_same_gain(root, forward, bids.eeg_info(), bids.example()[1])


def test_a_worker_that_dies_costs_only_its_own_head(root, monkeypatch):
    def dying(tasks, *args):
        if tasks[0].anatomy.folder.name == "sub-01":
            raise joblib.externals.loky.process_executor.TerminatedWorkerError
        return job.run_job(tasks, *args)

    monkeypatch.setattr(run, "run_job", dying)
    status, rows = study(root, "--task", "rest")
    assert status == 1
    assert [row["status"] for row in rows.values()] == ["failed"] * 3 + ["done"] * 2


def test_a_worker_process_gives_the_same_forward(root, solves):
    status, rows = study(root, "--participant-label", "02", "-j", "2")
    joblib.externals.loky.get_reusable_executor().shutdown()
    assert status == 0 and not solves  # none was in this process
    forward = forward_of(root, rows["sub-02_ses-a_task-rest"])
    assert_same_gain(root, forward, bids.eeg_info(), bids.example()[1])


def test_a_dask_cluster_gives_the_same_forward(root):
    local = dict(
        processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    )
    with LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        status, rows = study(
            root, "--task", "rest", "--dask", cluster.scheduler_address
        )
        assert status == 0 and cluster.workers[0].state.executed_count == 2
    forward = forward_of(root, rows["sub-02_ses-a_task-rest"])
    assert_same_gain(root, forward, bids.eeg_info(), bids.example()[1])


def test_people_without_an_mri_get_the_template(root, solves):
    """Only 00 has an MRI, and only 06 a digitiser. 05 has a small head."""
    template = toy_template()
    folder = Path(template["subjects_dir"], template["subject"])
    bare = mne.create_info(["A1", "A3", "B10", "C17", "D23"], 1000.0, "eeg")
    names = [
        bids.write_recording(root, bare, s, task="x") for s in ("00", "03", "04", "05")
    ]
    bids.write_subject(root / "derivatives/freesurfer/sub-00")
    names[-1].with_suffix(".json").write_text('{"HeadCircumference": 52}')
    bids.write_recording(root, bids.eeg_info(), "06", task="x")
    line = "--task", "x", "--template", str(folder), "--resolution", "14"
    status, rows = study(root, *line)
    assert status == 1 and "--montage" in rows["sub-03_task-x"]["error"]
    status, rows = study(root, *line, "--montage", "biosemi128")
    assert status == 0 and len(solves) == 4
    kinds = [row["anatomy"] for row in rows.values()]
    assert kinds == ["own (sub-00)"] + ["template (toy_template)"] * 4
    caps = ["standard cap" in row["coregistration"] for row in rows.values()]
    assert caps == [True] * 4 + [False]
    forwards = [forward_of(root, row) for row in rows.values()]
    assert_allclose(
        forwards[0]["info"]["chs"][0]["loc"][:3], [0, 0.02, 0.13], atol=0.025
    )
    options = template | {"spacing": "oct2"}
    model, trans, src = make_template_model(bare, head_circumference=0.52, **options)
    cap = place_montage("biosemi128", model, trans=trans)
    bare.set_montage(cap, match_case=False)
    true = mne_fem.make_forward_solution(bare, trans, src, model, order=1)
    assert compare_forwards(forwards[3], true).relative_error["eeg"].max() < 1e-3
    assert "circumference of 0.520 m" in describe(forwards[3])
    assert "digitised points" in describe(forwards[4])


def test_contacts_in_mni_coordinates_keep_them_in_the_template(tmp_path):
    template, root = toy_template(), tmp_path / "bids"
    folder = Path(template["subjects_dir"], template["subject"])
    name = bids.write_recording(root, contacts_info().set_montage(None), "01")
    bids.write_contacts(name, CONTACTS, "fsaverage")
    assert (
        "not known to be fsaverage"
        in study(root, "--template", str(folder))[1].popitem()[1]["error"]
    )
    copy = shutil.copytree(folder, tmp_path / "fsaverage5")
    status, rows = study(root, "--template", str(copy))
    forward = forward_of(root, rows["sub-01_task-rest"])
    points = [channel["loc"][:3] for channel in forward["info"]["chs"]]
    to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
    assert_allclose(
        1e3 * mne.transforms.apply_trans(to_mri, points),
        [*CONTACTS.values()],
        atol=1e-3,
    )


def test_kit_s_sensors_are_placed_by_their_markers(data, tmp_path):
    ends = ".sqd", "_mrk.sqd", "_elp.txt", "_hsp.txt"
    raw = mne.io.read_raw_kit(
        *(data / f"meg/test{end}" for end in ends), verbose="error"
    )
    name = mne_bids.BIDSPath("01", task="x", root=tmp_path)
    name = mne_bids.write_raw_bids(raw, name, verbose="error").fpath
    found = read_recording(name).info["dev_head_t"]["trans"]
    assert_allclose(found, raw.info["dev_head_t"]["trans"], atol=1e-6)
    next(name.parent.glob("*markers*")).unlink()
    with pytest.raises(ValueError, match="needs its markers"):
        read_recording(name)


def test_the_report_shows_the_methods_and_the_fit(root):
    out, line = (
        root.parent / "out",
        ["--participant-label", "02", "--session-label", "a"],
    )
    assert main(["study", str(root), str(out), *QUICK[:-1], *line]) == 0
    text = next(out.glob("sub-02/ses-a/eeg/*report.html")).read_text("utf-8")
    assert "22 EEG channels and 36 sources on the cortex" in text
    assert "sub-02-trans.fif" in text and "Slices" in text


def test_forward_reads_electrodes_tsv(root, tmp_path, capsys):
    folder, out = root / "derivatives/freesurfer", tmp_path / "a-fwd.h5"
    mne_fem.make_subject_model("sub-01", folder, resolution=25).save(tmp_path / "a.h5")
    line = ["forward", "--bem", tmp_path / "a.h5", "--subjects-dir", folder, "-o", out]
    line = [
        *map(str, line),
        "--spacing",
        "oct2",
        "--order",
        "1",
        "--overwrite",
        "--meas",
    ]
    eeg, ieeg = (str(next(root.glob(f"sub-01/{k}/*.vhdr"))) for k in ("eeg", "ieeg"))
    trans = "--trans", str(folder / "sub-02/bem/sub-02-trans.fif")
    assert main([*line, ieeg, *trans]) == 1 and "Leave out" in capsys.readouterr().err
    for more in trans, ():  # without it, by the landmarks of the T1
        assert main([*line, eeg, *more]) == 0
        found = mne.read_forward_solution(out)
        assert_same_gain(root, found, bids.eeg_info(), bids.example()[1])
    assert main([*line, ieeg]) == 0
    found = mne.read_forward_solution(out)
    assert_same_gain(root, found, contacts_info(), mne.Transform("head", "mri"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bids bids", "holds the data set"),
        ("bids bids/sub-01", "did not write"),
        ("bids/sub-01 out", "no sub-* folder"),
        ("bids out group", "has no results"),
        ("bids out --participant-label 03", "It has: 01, 02"),
        ("bids out --spacing six", "like oct6"),
        ("bids out --montage biosemi46", "It has biosemi"),
        ("bids out --source-model x", "venant"),
        ("bids out -d absent", "no folder absent"),
    ],
)
def test_bad_options_are_refused_at_once(original, monkeypatch, capsys, line, message):
    monkeypatch.chdir(original.parent)
    assert main(["study", *line.split()]) == 1
    assert message in capsys.readouterr().err and not (original.parent / "out").exists()


def test_a_cell_is_one_line_and_no_formula():
    assert outputs.cell(["=1+1", "a\tb\n"]) == "'=1+1 | a b"


def test_a_study_touches_only_what_it_wrote(root):
    line, out = ("--participant-label", "02"), root.parent / "out"
    assert study(root, *line)[0] == 0
    folder = out / "sub-02/ses-a/eeg"
    (report := folder / "sub-02_ses-a_task-rest_report.html").write_text("theirs")
    with outputs.drafting(folder / "another.json") as live:
        live.write_text("a second run's")
        assert study(root, *line, "--overwrite")[0] == 0
    assert (
        main(["study", str(root), str(out), *QUICK[:-1], *line, "--session-label", "a"])
        == 1
    )
    assert report.read_text() == "theirs" and (folder / "another.json").exists()
    shutil.rmtree(root / "sub-02/ses-a")
    assert list(study(root, *line)[1]) == ["sub-02_ses-b_task-rest"]


def test_a_released_folder_resumes_and_any_input_counts(root, monkeypatch, capsys):
    line, out = (
        ("--participant-label", "02", "--session-label", "a"),
        root.parent / "out",
    )

    def redone():
        capsys.readouterr()
        return study(root, *line)[0] == 0 and "1 done" in capsys.readouterr().out

    assert redone() and not redone()
    sidecar = next(out.glob("sub-02/*/*/*fwd.json"))
    for released in {"fingerprint": "0", "status": "done"}, {"status": "running"}:
        outputs.write_json(sidecar, released | {"recording": "a"})
        assert redone()
    subject = root / "derivatives/freesurfer/sub-02"
    (subject / "bem/sub-02-bem-sol.fif").touch()
    assert not redone()
    (subject / "surf/lh.curv").touch()
    assert redone()
    monkeypatch.setattr(plan, "__version__", "another")
    assert redone() and len(list(out.glob("private/heads/*"))) == 1


def test_results_are_small_hold_no_path_and_serve_for_dipoles(root, monkeypatch):
    subjects, out = root / "derivatives/freesurfer", root.parent / "out"
    mixed = bids.eeg_info().set_channel_types({"Fp1": "seeg"}, on_unit_change="ignore")
    name = bids.write_recording(root, mixed, "02", task="x", session="a")
    table = next(name.parent.glob("*electrodes.tsv"))
    table.write_text(
        re.sub(
            r"Fp1\t\S+\t\S+\t\S+", "Fp1\t0.02\t0.01\t0.06", table.read_text("utf-8")
        ),
        "utf-8",
    )
    next(root.glob("sub-01/eeg/*run-1_eeg.vhdr")).write_text("=not a header")
    line = ["study", root, out, "--grid", 25, *QUICK[2:]]
    assert main([*map(str, line), "--session-label", "a"]) == 1  # Fp1 is EEG in "rest"
    assert main([*map(str, line), "--participant-label", "01", "--task", "rest"]) == 1
    for path in filter(Path.is_file, out.rglob("*")):
        assert os.fsencode(root.parent) not in path.read_bytes(), path
    row = outputs.read_row(next(out.glob("sub-02/*/*/*task-x_fwd.json")))
    forward = mne.read_forward_solution(out / row["forward"])
    assert forward.ch_names[-1] == "Fp1" and forward["nchan"] == 22
    model = mne_fem.read_model(out / row["head"])
    transfer = mne_fem.make_transfer(
        forward["info"], forward["mri_head_t"], model, order=1
    )
    gain = transfer.gain(forward["source_rr"]).reshape(22, -1)
    assert_allclose(gain, forward["sol"]["data"], atol=1e-4 * np.abs(gain).max())
    values = np.arange(forward["nsource"])[:, None] + 1.0
    estimate = mne.VolSourceEstimate(values, [forward["src"][0]["vertno"]], 0, 1)
    image = estimate.as_volume(forward["src"], mri_resolution=True)
    assert image.get_fdata().sum() == pytest.approx(values.sum())

    # Another study's sub-02 is not this person.
    monkeypatch.setenv(
        "SUBJECTS_DIR", str(shutil.move(subjects, root.parent / "other"))
    )
    template = Path(toy_template()["subjects_dir"], "toy_template")
    line += ["--session-label", "b", "--template", template, "--resolution", 14]
    assert main([*map(str, line)]) == 0
    row = outputs.read_row(next(out.glob("sub-02/ses-b/*/*fwd.json")))
    assert row["anatomy"].startswith("template") and "not used" in row["warnings"][0]
    assert (out / row["forward"]).stat().st_size < 1e6


def test_a_bare_t1_becomes_a_subject_once(root, monkeypatch):
    made = []

    def make_subject(subject, subjects_dir, t1, template, overwrite):
        made.append(t1.name)
        shutil.rmtree(subjects_dir / subject, ignore_errors=True)
        bids.write_subject(subjects_dir / subject)

    monkeypatch.setattr(heads, "make_subject", make_subject)
    shutil.rmtree(root / "derivatives")
    template = Path(toy_template()["subjects_dir"], "toy_template")
    line = "--participant-label", "01", "--task", "rest", "--template", str(template)
    for more in (), ("--mindist", "1"):
        status, rows = study(root, *line, *more)
        assert (
            status == 0 and rows["sub-01_task-rest_run-1"]["anatomy"] == "T1 (sub-01)"
        )
    assert made == ["sub-01_T1w.nii.gz"]
    rows = study(root, *line, "--no-t1", "--resolution", "14")[1]
    assert rows["sub-01_task-rest_run-1"]["anatomy"] == "template (toy_template)"
