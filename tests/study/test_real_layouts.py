"""The sidecars of public data sets, given signals."""

import csv
import json
import shutil
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from mne_fem.cli import main
from mne_fem.formats.bids.layout import find_recordings, find_sidecar
from mne_fem.formats.bids.recordings import head_circumference, read_recording
from mne_fem.forward.coregistration.digitisation import points_of_info
from mne_fem.study.heads import find_subject
from mne_fem.study.inputs import inputs_of
from tests.study import bids
from tests.templates import toy_template

ALS = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def positions(path):
    rows = (row for row in table(path) if row["x"] != "n/a")
    return {row["name"]: np.array([row[k] for k in "xyz"], float) for row in rows}


def with_signals(data, name, folder):
    """Copy a data set, with BrainVision files in place of its empty EEG and iEEG."""
    root = shutil.copytree(
        data / "bids" / name, folder / "bids [1]", copy_function=shutil.copyfile
    )
    for path in [root, *root.rglob("*")]:
        path.chmod(0o755)
    stems = {str(p).rpartition(".")[0] for p in root.glob("sub-*/**/*eeg/*eeg.*")}
    for stem in map(Path, stems):
        rows = table(find_sidecar(stem, "channels.tsv"))
        names = [row["name"] for row in rows if not row["type"].startswith("MEG")]
        names = names[:: 15 if stem.name.endswith("ieeg") else 1]  # contacts are slow
        bids.brainvision(mne.create_info(names, 1e3, "eeg"), stem.parent)
        (stem.parent / "blank.vhdr").rename(f"{stem}.vhdr")
        for empty in (".edf", ".set"):
            Path(f"{stem}{empty}").unlink(missing_ok=True)
    return root


def study(root, *more):
    """Return the rows, each with its sensors in the head frame and in the model's."""
    toy = Path(toy_template()["subjects_dir"], "toy_template")
    template = shutil.copytree(toy, root.parent / "fsaverage5", dirs_exist_ok=True)
    line = "--template", template, "--grid", 30, "--resolution", 20, "--order", 1
    main(["study", *map(str, (root, root.parent / "out", "--no-report", *line, *more))])
    rows = table(root.parent / "out/study.tsv")
    for row in (row for row in rows if row["status"] == "done"):
        forward = mne.read_forward_solution(root.parent / "out" / row["forward"])
        row["head"] = {c["ch_name"]: c["loc"][:3] for c in forward["info"]["chs"]}
        to_mri = np.linalg.inv(forward["mri_head_t"]["trans"])
        row["mri"] = {name: apply_trans(to_mri, at) for name, at in row["head"].items()}
    return rows


def assert_same(found, true):
    assert_allclose([*found.values()], [true[name] for name in found], atol=1e-5)


def test_a_cap_of_unknown_axes_and_channels_of_unknown_type(data, tmp_path):
    root = with_signals(data, "eeg_face13", tmp_path)
    true = positions(next(root.rglob("*electrodes.tsv")))
    rows = study(root)
    assert [(row["n_channels"], row["warnings"]) for row in rows] == [
        ("128", "n/a")
    ] * 2
    assert_same(rows[1]["head"], {name: ALS @ at for name, at in true.items()})


def test_inherited_sidecars_a_wrong_unit_and_bare_names(data, tmp_path):
    root = with_signals(data, "eeg_ds003645s_hed_demo", tmp_path)
    digitised, named = study(root)
    true = positions(next(root.rglob("*electrodes.tsv")))
    assert_same(digitised["head"], {name: at / 100 for name, at in true.items()})
    assert (digitised["n_channels"], named["n_channels"]) == ("70", "64")
    assert digitised["warnings"] == named["warnings"] == "n/a"
    assert named["head"]["BrainVision RDA_C3"][0] < -0.04
    path = root / digitised["recording"]
    (root / "eeg.json").write_text('{"HeadCircumference": 55}')
    assert head_circumference(path) == 0.55


def test_contacts_take_the_table_that_suits_the_head(data, tmp_path):
    root = with_signals(data, "ieeg_motorMiller2007", tmp_path)
    acpc, talairach = map(positions, sorted(root.rglob("*electrodes.tsv")))
    (row,) = study(root)
    ours, theirs = (
        pdist([own[n] for n in row["mri"]]) for own in (row["mri"], talairach)
    )
    assert_allclose(1e3 * ours / theirs, 1.09, atol=0.04)  # its brain is the smaller
    bids.write_subject(root / "derivatives/freesurfer/sub-bp_ses-mri")
    for name in root.rglob("T1.mgz"):
        image = nibabel.load(name)
        affine = image.header.get_vox2ras_tkr() + np.pad(
            [[0], [18], [0]], [(0, 1), (3, 0)]
        )
        nibabel.MGHImage(image.get_fdata(dtype="f4"), affine).to_filename(name)
    (row,) = study(root)
    assert_same(row["mri"], {n: (at - [0, 18, 0]) / 1e3 for n, at in acpc.items()})


def test_a_native_space_called_other_is_its_image_s(data, tmp_path):
    root = with_signals(data, "ieeg_visual_multimodal", tmp_path)
    line = "--task", "spatialobject"
    assert "person's own image" in study(root, *line, "--no-t1")[0]["error"]
    bids.write_subject(subject := root / "derivatives/freesurfer/sub-som682")
    assert "som3t01_T1w.nii.gz" in study(root, *line)[0]["error"]  # which is empty
    affine = nibabel.load(subject / "mri/T1.mgz").header.get_vox2ras_tkr()
    for name in subject / "mri/T1.mgz", next(root.rglob("*som3t01_T1w.nii.gz")):
        nibabel.save(nibabel.Nifti1Image(np.ones((16,) * 3, "u1"), affine), name)
    (row,) = study(root, *line)
    true = positions(next(root.rglob("*electrodes.tsv")))
    assert_same(row["mri"], {name: at / 1e3 for name, at in true.items()})


def test_ctf_s_landmarks_are_not_its_coils(data, tmp_path):
    root = with_signals(data, "ds000246", tmp_path)
    folder = next(root.rglob("*.ds"))
    shutil.rmtree(folder)
    info = mne.io.read_info(data / "meg/ctf_comp_raw.fif")
    kept = mne.pick_types(info, meg=True, ref_meg=False)[::40]
    info = mne.pick_info(info, [*mne.pick_types(info, ref_meg=True), *kept])
    mne.io.write_info(path := folder.with_suffix(".fif"), info)
    next(root.rglob("*channels.tsv")).unlink()  # of another scanner
    found = points_of_info(read_recording(path).info)
    given = json.loads(next(root.rglob("*coordsystem.json")).read_text())
    marks = [given["AnatomicalLandmarkCoordinates"][k] for k in ("LPA", "NAS", "RPA")]
    assert_allclose(
        found.fiducials,
        apply_trans(info["ctf_head_t"], np.divide(marks, 100)),
        atol=1e-6,
    )
    assert len(found.shape) == 243
    (row,) = study(root)
    assert row["warnings"] == "n/a" and float(row["fit_median_mm"]) < 3


def test_4d_keeps_its_head_position_and_no_format_is_skipped(data, tmp_path):
    folder = tmp_path / "bids/sub-01/meg"
    run = shutil.copytree(data / "meg/4d", folder / "sub-01_task-a_meg")
    (folder / "sub-01_task-b_meg.kdf").write_text("KRISS")
    (folder / "sub-01_task-c_meg.fif").symlink_to("not fetched")
    assert len(find_recordings(tmp_path / "bids", [], [], [])) == 3
    true = mne.io.read_raw_bti(run / "c,rfDC", run / "config", run / "hs_file").info
    found = read_recording(run).info
    assert found["dev_head_t"] == true["dev_head_t"] and found["dig"] == true["dig"]
    with pytest.raises(ValueError, match="Cannot read sub-01_task-b_meg.kdf"):
        read_recording(folder / "sub-01_task-b_meg.kdf")


def test_landmarks_and_subject_of_an_mri_session(data, sample, tmp_path):
    root = with_signals(data, "ds000117", tmp_path)
    mne.io.write_info(
        path := next(root.rglob("*_meg.fif")), sample.info, overwrite=True
    )
    folder = root / "derivatives/freesurfer/sub-01/ses-mri/anat"
    shutil.copytree(sample.subjects_dir / "sample/mri", folder / "mri")
    assert find_subject(root / "derivatives/freesurfer", "sub-01", "meg") == folder
    t1, image = nibabel.load(folder / "mri/T1.mgz"), next(root.rglob("*T1w.nii.gz"))
    nibabel.Nifti1Image(np.asarray(t1.dataobj), t1.affine).to_filename(image)
    recording = read_recording(path)
    assert recording.info["dig"][3:] == sample.info["dig"][3:]
    found = inputs_of(recording, True, None, True, True).keywords(folder)["fiducials"]
    voxels = [[140, 74, 16], [43, 111, 95], [143, 74, 173]]
    assert_allclose(
        1e3 * found, apply_trans(t1.header.get_vox2ras_tkr(), voxels), atol=0.01
    )
    image.unlink()
    image.symlink_to("not fetched")
    with pytest.raises(FileNotFoundError, match="T1w.nii.gz"):
        inputs_of(recording, True, None, True, True).keywords(folder)
