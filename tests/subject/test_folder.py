"""A subject is written whole or not at all, and no one else's file is lost."""

import shutil
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fem import make_subject
from mne_fem.cli import main
from mne_fem.subject import make
from mne_fem.subject.cortex import carry_cortex
from mne_fem.subject.volumes import TO_SURFACE

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def contents(folder):
    """Return all that is in a folder, hidden or not."""
    return {p: p.is_file() and p.read_bytes() for p in folder.rglob("*")}


@pytest.fixture
def write(root, tmp_path, monkeypatch):
    """`make_subject`, for a subject of two files that hold its circumference."""

    def write_fitted(folder, template, info, montage, size):
        write.given = info, montage
        for name in ("mri/T1.mgz", "bem/inner_skull.surf", *write.more):
            (folder / name).write_text(str(size))
        write.meanwhile()
        return np.eye(4)

    def write(size=0.5, **options):
        options |= dict(head_circumference=size, template=root / "toy")
        return make_subject("a", tmp_path, **options)

    write.meanwhile, write.more = lambda: None, []
    monkeypatch.setattr(make, "write_fitted", write_fitted)
    return write


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("when", ["writing", "renaming"])
def test_a_failure_changes_nothing(write, tmp_path, monkeypatch, error, earlier, when):
    if earlier:
        (write() / "mine.txt").write_text("notes")
    before, rename = contents(tmp_path), Path.rename

    def fail(path=None, target=None):
        if path is None or path.parent.name.startswith(".partial"):
            raise error
        return rename(path, target)

    if when == "writing":
        write.meanwhile = fail
    else:
        monkeypatch.setattr(Path, "rename", fail)
    with pytest.raises(error):
        write(0.6, overwrite=True)
    assert contents(tmp_path) == before


def test_overwriting_keeps_what_was_added(write, tmp_path):
    (tmp_path / "a").mkdir()  # an empty folder is no one's subject
    added = write() / "bem" / "a-src.fif"
    added.write_text("sources")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write()
    write(overwrite=True)
    with pytest.warns(RuntimeWarning, match="anatomy .* has changed.*bem/a-src.fif"):
        folder = write(0.6, overwrite=True)
    assert (
        added.read_text() == "sources" and (folder / "mri/T1.mgz").read_text() == "0.6"
    )
    assert [*tmp_path.iterdir()] == [folder]


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("name", ["bem/inner_skull.surf", "mri/orig.mgz", "surf/new"])
def test_a_file_of_another_program_is_never_replaced(write, name, late):
    path = write() / name
    write.more = ["surf/new"]
    if late:
        write.meanwhile = lambda: path.write_text("theirs")
    else:
        path.write_text("theirs")
    with pytest.raises(FileExistsError, match=name):
        write(0.6, overwrite=True)
    assert path.read_text() == "theirs"
    assert (path.parents[1] / "mri/T1.mgz").read_text() == "0.5"


def test_a_subject_of_another_program_is_never_replaced(write, tmp_path):
    (tmp_path / "a/mri").mkdir(parents=True)
    (tmp_path / "a/mri/T1.mgz").write_text("theirs")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="did not write it"):
        write(overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "subject, options, match",
    [
        ("a", {}, "Pass t1="),
        ("a", dict(aseg="aseg.mgz"), "needs its T1"),
        ("a", dict(t1="T1.nii", head_circumference=0.5), "t1= alone"),
        ("a", dict(t1="missing.nii"), "no file"),
        ("a", dict(head_circumference=56), "in m"),
        (
            "a",
            dict(t1=nibabel.Nifti1Image(np.ones((9, 9, 9, 2)), np.eye(4))),
            "2 volumes",
        ),
        ("a", dict(head_circumference=0.5, montage="10-20"), "Pass info="),
        ("a/b", dict(head_circumference=0.5), "not a path"),
        ("..", dict(head_circumference=0.5), "not a path"),
        ("fsaverage", dict(head_circumference=0.5), "another name"),
    ],
)
def test_bad_input_leaves_nothing(root, tmp_path, subject, options, match):
    with pytest.raises((ValueError, FileNotFoundError), match=match):
        make_subject(subject, tmp_path, template=root / "toy", **options)
    assert not contents(tmp_path)


def test_the_command(write, root, tmp_path, capsys):
    line = ["subject", "-s", "a", "-d", str(tmp_path), "--template", str(root / "toy")]
    assert main(line) == 1
    assert "--meas or --head-circumference" in capsys.readouterr().err
    assert main([*line, "--head-circumference", "0.5"]) == 0
    assert main([*line, "--head-circumference", "0.6"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([*line, "--head-circumference", "0.6", "--overwrite"]) == 0
    assert (tmp_path / "a/mri/T1.mgz").read_text() == "0.6"

    mne.io.write_info(tmp_path / "x.fif", mne.create_info(["Cz", "Pz"], 250.0, "eeg"))
    mne.channels.make_standard_montage("biosemi16").save(tmp_path / "cap-dig.fif")
    given = ["--meas", tmp_path / "x.fif", "--montage", tmp_path / "cap-dig.fif"]
    assert main([*line, *map(str, given), "--overwrite"]) == 0
    assert write.given[0].ch_names == ["Cz", "Pz"] and "Fp1" in write.given[1].ch_names


def test_labels_move_with_their_vertices_and_a_cortex_is_inflated(data, tmp_path):
    template = shutil.copytree(
        data / "subjects/fsaverage6",
        tmp_path / "template",
        copy_function=shutil.copyfile,
    )
    (template / "label").chmod(0o755)
    given = mne.read_labels_from_annot(
        "template", regexp="insula-lh", subjects_dir=tmp_path
    )
    given[0].save(template / "label/lh.insula.label")
    (template / "label/lh.voxels.label").write_text("#\n1\n-1 0 0 0 0\n")
    for name in ("surf", "label"):
        (tmp_path / "a" / name).mkdir(parents=True)
    with pytest.warns(RuntimeWarning, match="voxels.label is left out"):
        parcels = carry_cortex(
            template, tmp_path / "a", lambda p: 0.9 * p + 3, TO_SURFACE
        )
    found = mne.read_label(tmp_path / "a/label/lh.insula.label")
    assert_array_equal(found.vertices, given[0].vertices)
    assert_allclose(found.pos, 0.9 * given[0].pos + 3e-3, atol=1e-6)
    assert len(np.unique(parcels["rh"].indices)) == 34

    def facing_out(name):
        surface = mne.read_surface(tmp_path / "a/surf" / name, return_dict=True)[2]
        surface = mne.surface.complete_surface_info(surface, do_neighbor_tri=False)
        offsets = surface["rr"] - surface["rr"].mean(axis=0)
        return np.mean(np.sum(offsets * surface["nn"], axis=1) > 0)

    assert facing_out("lh.white") < 0.8 < 0.9 < facing_out("lh.inflated")
