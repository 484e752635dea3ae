"""SimNIBS's subject folders, tables of positions and labels."""

import meshio
import mne
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_fem
from mne_fem.builders.presets import resolve_tissues
from mne_fem.cli import main
from mne_fem.formats.simnibs import read_positions
from tests.boxes import box

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CAP = """Electrode,60.5,70.25,150,Cz
ReferenceElectrode,0,20,100,0,1,0,Ref é
Fiducial,75,0,50,Iz
"""
FIDUCIALS = "Fiducial,70,150,50,Nz\nFiducial,0,75,45,LPA\nFiducial,150,80,50,RPA\n"


@pytest.fixture
def folder(tmp_path):
    folder, cube = tmp_path / "m2m_bob", box("tetrahedra", 2)
    (folder / "eeg_positions").mkdir(parents=True)
    (folder / "eeg_positions/EEG10-10_UI_Jurak_2007.csv").write_text(CAP, "utf-8")
    (folder / "eeg_positions/Fiducials.csv").write_text(FIDUCIALS, "utf-8")
    tags = [np.array([1002]), 2 + cube.labels]
    cells = [("triangle", cube.cells[:1, :3]), ("tetra", cube.cells)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    mesh = meshio.Mesh(150 * cube.vertices, cells, cell_data=data)
    mesh.write(folder / "bob.msh", "gmsh22")
    return folder


@pytest.mark.parametrize("converted", [False, True])
def test_trans_puts_the_electrodes_back_on_the_head(folder, subject, converted):
    shift = np.array([5, -30, 12]) * converted
    model, montage, trans = mne_fem.read_simnibs(folder, **subject if converted else {})
    assert [(t.name, t.conductivity) for t in model.tissues] == [
        ("grey", 0.275),
        ("csf", 1.654),
    ]
    assert_allclose(1e3 * model._head.mesh.vertices.min(axis=0), -shift, atol=1e-9)
    info = mne.create_info(["Ref é", "Cz"], 1000, "eeg").set_montage(montage)
    placed = mne.transforms.apply_trans(trans, [ch["loc"][:3] for ch in info["chs"]])
    assert (trans.from_str, trans.to_str) == ("head", "MRI (surface RAS)")
    assert_allclose(1e3 * placed + shift, [[0, 20, 100], [60.5, 70.25, 150]], atol=1e-4)


def test_older_and_renamed_folders(folder, subject):
    renamed = folder.rename(folder.with_name("m2m_copy"))
    assert main(["model", "--simnibs", str(renamed), "-o", f"{folder}.h5"]) == 0
    (renamed / "bob.msh").rename(folder.with_name("copy.msh"))
    with pytest.raises(ValueError, match="conform coordinates"):
        mne_fem.read_simnibs(renamed, **subject)
    scan = nibabel.load(subject["subjects_dir"] / "s/mri/T1.mgz")
    nibabel.save(scan, renamed / "T1fs_conform.nii.gz")
    assert mne_fem.read_simnibs(renamed, **subject)[0].subject == "s"
    folder.with_name("copy.msh").unlink()
    with pytest.raises(FileNotFoundError, match="should have copy.msh"):
        mne_fem.read_simnibs(renamed)


def test_what_is_missing_is_named(folder):
    with pytest.raises(FileNotFoundError, match="no cap 'x'.*has EEG10-10_UI_Jurak"):
        mne_fem.read_simnibs(folder, cap="x")
    with pytest.raises(FileNotFoundError, match="no final_tissues.nii.gz"):
        mne_fem.read_simnibs(folder, voxels=True)
    with pytest.raises(NotADirectoryError, match="bob.msh is no folder"):
        mne_fem.read_simnibs(folder / "bob.msh")
    (folder / "eeg_positions/Fiducials.csv").unlink()
    with pytest.raises(ValueError, match="all of Nz, LPA and RPA"):
        mne_fem.read_simnibs(folder)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CAP.replace("\n", "\r\n"), "utf-8-sig"),
        (CAP.replace(",", "\t"), "utf-16"),
        (CAP.replace(",", ";").replace(".", ","), "cp1252"),
        ("My cap\n\nType,X,Y,Z,Name\n" + CAP.replace("\n", ",,\n,,,\n"), "utf-8"),
    ],
)
def test_a_table_as_spreadsheets_save_it(tmp_path, text, encoding):
    (path := tmp_path / "cap.csv").write_bytes(text.encode(encoding))
    found = {name: list(at) for name, at in read_positions(path).electrodes.items()}
    assert found == {"Cz": [60.5, 70.25, 150], "Ref é": [0, 20, 100]}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Electrode,1,2,3,Cz", "'Cz' a second position"),
        ("Electrode,1,2,Fz", "three coordinates and a name"),
        ("Electrode,1,2,nan,Fz", "three coordinates and a name"),
        ("Electrod,1,2,3,Fz", "starts with 'Electrod'"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, message):
    (path := tmp_path / "cap.csv").write_text(CAP + line, "utf-8")
    with pytest.raises(ValueError, match=f"Line 4 of .*cap.csv.*{message}"):
        read_positions(path)


def test_ernie_s_cap(data):
    cap = read_positions(data / "segmentations/EEG10-10_UI_Jurak_2007.csv")
    assert len(cap.electrodes) == 76 and len(cap.fiducials) == 3
    assert cap.electrodes["T7"][0] < -70 and cap.fiducials["nasion"][1] > 110


def test_charm_agrees_with_freesurfer_s_names():
    names = {number: name for name, number in mne.read_freesurfer_lut()[0].items()}
    brain = [2, 3, 4, 5, 7, 8, 10, 11, 12, 13, 14, 15, 17, 18, 24, 26, 31]
    brain += [41, 42, 43, 44, 46, 47, 49, 50, 51, 52, 53, 54, 58, 63, 72]
    found, numbers = resolve_tissues("charm", brain, zero_is_air=True)
    for label, number in zip(brain, numbers, strict=True):
        fluid = any(word in names[label] for word in ("Vent", "CSF", "plexus"))
        expected = "csf" if fluid else "white" if "White" in names[label] else "grey"
        assert found[number].name == expected, names[label]


def test_charm_outside_the_brain():
    expected = {0: "air", 3: "grey", 501: "air", 502: "blood", 506: "eyes"}
    expected |= {507: "scalp", 508: "muscle", 511: "scalp", 515: "compact_bone"}
    expected |= {516: "spongy_bone", 517: "air", 520: "csf", 530: "white"}
    found, numbers = resolve_tissues("charm", list(expected), zero_is_air=True)
    names = [tissue.name for tissue in found] + ["air"]
    assert [names[number] for number in numbers] == list(expected.values())
    with pytest.raises(ValueError, match='the preset "charm"'):
        resolve_tissues("simnibs", list(expected), zero_is_air=True)
