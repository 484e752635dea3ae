"""The commands, as a user would type them."""

import re
import shutil
import subprocess
import sys

import mne
import nibabel
import numpy as np
import pytest

import mne_fem
from mne_fem.cli import main
from mne_fem.forward.provenance.description import describe
from mne_fem.validation import compare_forwards


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A small head's files, in a folder with a space and an accent in its name."""
    folder = tmp_path_factory.mktemp("ma tête")
    info, trans, src, bem = mne_fem.datasets.load_fsaverage(n_vertices=200, spacing=40)
    info = mne.pick_info(info, np.arange(0, 370, 13))
    mne.io.write_info(folder / "info.fif", info)
    mne.write_trans(folder / "x-trans.fif", trans)
    trans["trans"][2, 3] += 0.045
    mne.write_trans(folder / "off-trans.fif", trans)
    src.save(folder / "x-src.fif")
    mne.write_bem_surfaces(folder / "x-bem.fif", bem)
    for name, surface in zip(("skin", "outer", "inner"), bem, strict=True):
        mne.write_surface(folder / f"{name}.surf", 1e3 * surface["rr"], surface["tris"])
    mne.write_surface(folder / "off.surf", 1e3 * bem[2]["rr"] + 8, bem[2]["tris"])
    radii = np.linalg.norm(np.indices((24,) * 3) - 11.5, axis=0)
    labels = np.array([7, 2, 3, 0], np.uint8)[np.digitize(radii, [7, 9, 11])]
    nibabel.save(nibabel.Nifti1Image(labels, np.diag([8, 8, 8, 1])), folder / "x.nii")
    (folder / "junk.fif").write_text("not a FIF file\n" * 9)
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, *more):
        status = main([*line.split(), *map(str, more)])
        return status, *capsys.readouterr()

    return run


SENSORS = "--meas info.fif --trans x-trans.fif --src x-src.fif"


def test_model_then_forward_equals_the_library(run, tmp_path):
    head, out = tmp_path / "a b.h5", tmp_path / "a b-fwd.fif"
    line = (
        "model --surfaces inner.surf outer.surf skin.surf --conductivity 0.3 0.01 0.4"
    )
    assert run(line, "--out", head, "--vtu", tmp_path / "a.vtu")[0] == 0
    assert [t.conductivity for t in mne_fem.read_model(head).tissues] == [
        0.3,
        0.01,
        0.4,
    ]
    line = f"forward {SENSORS} --source-model venant --order 1 --eegonly"
    assert run(line, "--bem", head, "-o", out)[0] == 0
    expected = mne_fem.make_forward_solution(
        "info.fif",
        "x-trans.fif",
        "x-src.fif",
        head,
        False,
        source_model="venant",
        order=1,
    )
    found = mne.read_forward_solution(out)
    assert found.ch_names == expected.ch_names
    assert compare_forwards(found, expected).relative_error["eeg"].max() < 1e-5
    assert len(list(tmp_path.iterdir())) == 3


def test_implanted_contacts_are_not_lost_in_a_fif_file(run, tmp_path):
    info = mne.create_info(["A1", "A2"], 1000.0, "seeg")
    positions = {"A1": (0, 0, 0.06), "A2": (0.005, 0, 0.06)}
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    mne.io.write_info(tmp_path / "info.fif", info)
    line = "forward --trans fsaverage --src x-src.fif --bem x-bem.fif --order 1 --meas"
    assert run(line, tmp_path / "info.fif", "-o", tmp_path / "a-fwd.fif")[0] == 0
    assert mne.read_forward_solution(tmp_path / "a-fwd.fif").ch_names == ["A1", "A2"]


def test_model_from_labels(run, tmp_path):
    tissues = "7:brain:0.3:sources 2:skull:0.004/0.04 3:scalp:0.3 9:air"
    line = f"model --volume x.nii --resolution 8 --tissues {tissues}"
    assert run(line, "--conductivity", "scalp=0.5", "-o", tmp_path / "a.h5")[0] == 0
    assert set(mne_fem.read_model(tmp_path / "a.h5").tissues) == {
        mne_fem.Tissue("brain", 0.3, True),
        mne_fem.Tissue("skull", (0.004, 0.04)),
        mne_fem.Tissue("scalp", 0.5),
    }


def test_check_measures_the_alignment(run, tmp_path):
    status, out, _ = run(f"check --bem x-bem.fif {SENSORS}")
    assert status == 0
    assert re.search(r"^EEG +5 +0\.0 +0\.0 +0\.0$", out, re.MULTILINE)
    line = "check --bem x-bem.fif --meas info.fif --trans off-trans.fif --report"
    status, out, err = run(line, tmp_path / "a.html")
    assert status == 1 and "too far from the scalp" in err
    assert "Slices" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model -o a.h5", "Name a head"),
        ("model -o a.h5 --volume x.nii", "--volume needs --tissues"),
        ("model -o a.h5 --bem x-bem.fif --repair", "does not go with --repair"),
        ("model -o a.h5 --volume x.nii --tissues 1:brain", "cannot use '1:brain'"),
        ("model -o a.h5 -s x --conductivity 1 skull=2", "name every value"),
        ("model -o a.h5 -s nobody -d .", "nobody"),
        ("model -o nowhere/a.h5 --bem x-bem.fif", "folder is missing"),
        ("check --surfaces off.surf outer.surf --conductivity 0.3 0.01", "--repair"),
        ("check --bem junk.fif", "junk.fif"),
        ("check --bem x-bem.fif --meas junk.fif --trans fsaverage", "--meas: cannot"),
        ("check --bem x-bem.fif --src absent.fif", "--src: there is no file"),
        (f"forward {SENSORS} --bem x-bem.fif -o info.fif", "Pass --overwrite"),
        (f"forward {SENSORS} --bem junk.fif -o a.fif", "junk.fif"),
        (f"forward {SENSORS} --bem x-bem.fif -o a.fif --source-model x", "venant"),
        ("segment -o a.nii", "Name the scan"),
        ("segment -o a.nii --t1 x.nii --template no/such", "as a template"),
        ("segment -o x.nii --t1 x.nii --overwrite", "which is an input"),
        (f"forward {SENSORS} --bem x-bem.fif -o a.fif --spacing oct6", "with one of"),
        ("validate --tolerance eeg=1", "no check 'eeg'"),
        ("demo --out info.fif", "info.fif"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(run, folder, line, message):
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    status, _, err = run(line)
    assert status == 1
    assert err.startswith("mne-fem: error: ") and err.count("\n") == 1
    assert message in err
    assert before == {path: path.stat().st_mtime_ns for path in folder.iterdir()}


def test_validate_fails_on_a_coarse_linear_mesh(run, tmp_path):
    line = "validate --order 1 --resolution 20 --n-dipoles 3 --eccentricities 0.5"
    status, out, _ = run(line, "--figure", tmp_path / "a.png")
    assert status == 1 and "FAILED" in out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_demo(run, tmp_path):
    status, out, _ = run("demo --out", tmp_path / "new")
    assert status == 0
    assert float(re.search(r"error: (\S+) mm", out)[1]) < 10
    assert mne.read_forward_solution(tmp_path / "new" / "demo-fwd.fif")["nchan"] == 370
    assert (tmp_path / "new" / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_help_needs_no_mne():
    line = [sys.executable, "-X", "importtime", "-m", "mne_fem", "model", "--help"]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "--conductivity" in result.stdout
    assert not re.search(r"\| +(mne|numba)$", result.stderr, re.MULTILINE)


def test_montage_places_a_recording_without_positions(run, folder, tmp_path):
    placed = mne.io.read_info(folder / "info.fif")
    placed = mne.pick_info(placed, mne.pick_types(placed, eeg=True))
    mne.io.write_info(
        tmp_path / "a.fif", mne.create_info(placed.ch_names, 100.0, "eeg")
    )
    rows = [
        "{};{};{};{}".format(*1e3 * c["loc"][:3], c["ch_name"]) for c in placed["chs"]
    ]
    (tmp_path / "a.CSV").write_text(
        "\n".join(["X;Y;Z;Name", *rows, ""]).replace(".", ",")
    )
    line = (
        "forward --trans x-trans.fif --src x-src.fif --bem x-bem.fif --order 1 --meas"
    )
    job = line, tmp_path / "a.fif", "-o", tmp_path / "a-fwd.fif"
    assert run(*job, "--montage", tmp_path / "a.CSV")[0] == 0
    found = mne.read_forward_solution(tmp_path / "a-fwd.fif")
    files = "x-trans.fif", "x-src.fif", "x-bem.fif"
    expected = mne_fem.make_forward_solution(placed, *files, order=1)
    assert compare_forwards(found, expected).relative_error["eeg"].max() < 1e-5


def test_check_finds_the_subject_of_an_image(run, sample, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("mne_fem.viz.add_to_report", lambda *_, **k: drawn.append(k))
    monkeypatch.delenv("SUBJECTS_DIR", raising=False)
    image, head = sample.subjects_dir / "sample/mri/T1.mgz", tmp_path / "a.h5"
    assert (
        run("model -s sample --bem", sample.bem("320-320-320-bem"), "-o", head)[0] == 0
    )
    job = "check --overwrite --bem", head, "--report", tmp_path / "a.html", "--image"
    assert "a BEM (sample-320-320-320-bem.fif)" in describe(mne_fem.read_model(head))
    copy = shutil.copy(image, tmp_path)
    status, out, err = run(*job, copy)
    assert status == 1 and "--image needs --subjects-dir" in err and not out
    assert run(*job, copy, "--subjects-dir", sample.subjects_dir)[0] == 0
    assert run(*job, image)[0] == 0
    places = [(call["subject"], call["subjects_dir"]) for call in drawn]
    assert places == [("sample", sample.subjects_dir)] * 2


def test_a_standard_cap_without_trans_lies_on_the_scalp(run, tmp_path):
    mne.io.write_info(
        tmp_path / "a.fif", mne.create_info(["Fz", "Cz", "T7"], 1.0, "eeg")
    )
    status, out, err = run(
        "check --bem x-bem.fif --montage biosemi64 --meas", tmp_path / "a.fif"
    )
    assert status == 0 and not err
    assert re.search(r"^EEG +3 +0\.0 +0\.0 +0\.0$", out, re.MULTILINE)


def test_segment_writes_labels_that_skull_takes(run, tmp_path):
    (mri := tmp_path / "ball/mri").mkdir(parents=True)
    radius = 1.5 * np.linalg.norm(np.indices((61,) * 3) - 30, axis=0)
    layer = np.digitize(radius, [24, 28, 30, 36, 42])
    scans = {"T1": [110, 75, 30, 10, 90, 0], "aseg": [41, 42, 0, 0, 0, 0]}
    for name, values in scans.items():
        image = nibabel.MGHImage(np.uint8(values)[layer], np.diag([1.5, 1.5, 1.5, 1]))
        image.to_filename(mri / f"{name}.mgz")
    out, figure = tmp_path / "a.nii.gz", tmp_path / "a.png"
    assert run("segment -s ball -d", tmp_path, "-o", out, "--figure", figure)[0] == 0
    labels = np.asarray(nibabel.load(out).dataobj)[:61, :61, 30:61]
    assert np.isin(labels[abs(radius[:, :, 30:] - 33.5) < 1], (7, 8)).mean() > 0.95
    assert figure.read_bytes().startswith(b"\x89PNG")
    line = "model -s ball --resolution 10 -d", tmp_path, "-o", tmp_path / "a.h5"
    assert run(*line, "--skull", out)[0] == 0
    assert "skull (a.nii.gz)" in describe(mne_fem.read_model(tmp_path / "a.h5"))


def test_elements_chooses_hexahedra(run, tmp_path):
    line = "model --volume x.nii --resolution 8 --elements hexahedra --tissues"
    tissues = "7:brain:0.3:sources", "2:skull:0.01", "3:scalp:0.3"
    assert "hexahedra" in run(line, *tissues, "-o", tmp_path / "a.h5")[1]


def test_a_remedy_names_a_flag_and_a_file_s_name_stays_as_it_is(run, tmp_path):
    (out := tmp_path / "repair=True.h5").touch()
    status, _, err = run("model --bem x-bem.fif -o", out)
    assert status == 1 and "repair=True.h5 exists. Pass --overwrite" in err
    with pytest.raises(FileExistsError, match="Pass overwrite=True"):
        mne_fem.datasets.load_example()[3].save(out)
