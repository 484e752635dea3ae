"""Files of positions, as people save them, and what ``--montage`` does with them."""

import json

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fem.study.montages import read_montage
from mne_fem.study.recordings import with_cap, without_unplaced

pytestmark = pytest.mark.filterwarnings("error")
CAP = {"Fp1": (-26.5, 83.25, 19), "Cz": (0.5, 1.25, 102), "Ö2": (27.5, -85.75, 5)}


def table(line, header=None, scale=1.0):
    rows = [line.format(*np.multiply(at, scale), name=n) for n, at in CAP.items()]
    return "\n".join([header] * bool(header) + rows) + "\n"


CSV = table("{name},{},{},{}", "name,x,y,z")
TSV = CSV.replace(",", "\t")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", CSV + "\n"),
        ("a.CSV", CSV.replace("\n", "\r\n").encode("utf-8-sig")),
        ("a.txt", TSV.encode("utf-16")),
        ("a.csv", CSV.replace(",", ";").replace(".", ",").encode("cp1252")),
        ("a.csv", "sep=;\nCap of 3 May;;;\n;;;\n" + CSV.replace(",", ";") + ";;;\n"),
        ("a.csv", table('"{name}","{}","{}","{}"', "name,x,y,z").replace(".", ",")),
        ("a.tsv", TSV + "ECG\tn/a\tn/a\tn/a\n"),
        ("a.tsv", table("{2}\t7\t{name}\t{0}\t{1}", "Z\tsize\tLabel\tX\tY")),
        (
            "a.csv",
            table("1,{name},{},{},{}", "no,Electrode name,x (cm),y (cm),z (cm)", 0.1),
        ),
        ("a.csv", table("{name},{},{},{}", scale=1e-3)),
        ("a.csv", table("Electrode,{},{},{},{name}")),
        ("a.xyz", table("1   {}  {}  {}  {name}")),
        ("a.sfp", table("{name} {} {} {}", "# EGI", 0.1)),
        ("a.txt", table("{} {} {} {name}")),
        ("a.txt", table("{name} {} {} {}").replace(".", ",")),
        ("a.txt", "Saved 12/03/2020 10:15\n" + table('"{name}" | {} | {} | {}')),
    ],
)
def test_every_form_gives_the_same_positions(tmp_path, name, content):
    content = content.encode() if isinstance(content, str) else content
    (tmp_path / name).write_bytes(content)
    found = read_montage(tmp_path / name).get_positions()["ch_pos"]
    assert list(found) == list(CAP)
    assert_allclose(1e3 * np.array(list(found.values())), list(CAP.values()))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace(".", ","), "line 2 has 7 columns.*Decimal commas"),
        (CSV.replace("1.25", "n/a"), "line 3 should have a name and 3 numbers"),
        (CSV + "Cz,1,2,3\n", "line 5 gives Cz a second position"),
        (CSV.replace(",x,y,z", ",x_m,y_m,z_m"), "said to be in m"),
        ("name,theta,radius\nCz,0,0\n", "it has angles"),
        ("", "no row"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, content, message):
    (tmp_path / "a.csv").write_text(content, "utf-8")
    with pytest.raises(ValueError, match=message):
        read_montage(tmp_path / "a.csv")


def test_a_guessed_unit_is_stated(tmp_path):
    (tmp_path / "a.csv").write_text(table("{name},{},{},{}", scale=0.1), "utf-8")
    with pytest.warns(RuntimeWarning, match="read in cm"):
        assert read_montage(tmp_path / "a.csv").dig[1]["r"][2] == pytest.approx(0.102)


def test_angles_go_by_their_header(tmp_path):
    (tmp_path / "a.txt").write_text("Phi;Site;Theta\n0;T7;-90\n90;Fz;45\n")
    found = read_montage(tmp_path / "a.txt").get_positions()["ch_pos"]
    assert_allclose(found["T7"], [-0.095, 0, 0], atol=1e-9)
    assert_allclose(found["Fz"], 0.095 * np.sqrt([0, 0.5, 0.5]), atol=1e-9)


def biosemi():
    montage = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(montage.ch_names, 100.0, "eeg")
    return info.copy(), info.set_montage(montage).get_montage().get_positions()


def write_bids(folder, points, system, unit, landmarks=None):
    rows = [f"{name}\t{x}\t{y}\t{z}" for name, (x, y, z) in points.items()]
    (name := folder / "sub-1_electrodes.tsv").write_text(
        "\n".join(["name\tx\ty\tz", *rows])
    )
    sidecar = {"EEGCoordinateSystem": system, "EEGCoordinateUnits": unit}
    sidecar["AnatomicalLandmarkCoordinates"] = landmarks or {}
    (folder / "sub-1_coordsystem.json").write_text(json.dumps(sidecar))
    return read_montage(name)


@pytest.mark.parametrize("system", ["CTF", "Other"])
def test_any_frame_ends_in_head_coordinates(tmp_path, system):
    info, true = biosemi()
    to_file = 100 * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    shift = np.array([3, -40, 12]) * (system == "Other")
    points = {name: to_file @ at + shift for name, at in true["ch_pos"].items()}
    marks = {k: list(to_file @ true[k] + shift) for k in ("nasion", "lpa", "rpa")}
    montage = write_bids(tmp_path, points, system, "cm", system == "Other" and marks)
    found = [channel["loc"][:3] for channel in with_cap(info, montage, "a").info["chs"]]
    assert_allclose(found, list(true["ch_pos"].values()), atol=1e-8)


@pytest.mark.parametrize(
    ("system", "flip", "message"),
    [("CTF", 1, "turned by 9"), ("CapTrak", -1, "mirrored")],
)
def test_a_mislabelled_system_is_refused(tmp_path, system, flip, message):
    info, true = biosemi()
    points = {name: at * [flip, 1, 1] for name, at in true["ch_pos"].items()}
    with pytest.raises(ValueError, match=message):
        with_cap(info, write_bids(tmp_path, points, system, "m"), "a")


def test_names_match_as_amplifiers_spell_them():
    info = mne.create_info(["EEG FP1-Ref", "Cz..", "oz", "ECG"], 100.0, "eeg")
    recording = with_cap(info, mne.channels.make_standard_montage("biosemi32"), "a")
    with pytest.warns(RuntimeWarning, match="get no row: ECG"):
        found = [c["loc"][:3] for c in without_unplaced(recording).info["chs"]]
    assert_allclose(found, [biosemi()[1]["ch_pos"][n] for n in ("Fp1", "Cz", "Oz")])
    with pytest.raises(ValueError, match="no position for any channel. It names E1"):
        with_cap(
            info,
            mne.channels.make_standard_montage("GSN-HydroCel-32").rename_channels(
                {"Cz": "REF1"}
            ),
            "a",
        )


def test_a_clinical_pair_finds_its_contacts_in_any_case():
    info = mne.create_info(["FP1-F7", "F7-T7"], 100.0, "eeg")
    recording = with_cap(info, mne.channels.make_standard_montage("biosemi32"), "a")
    assert without_unplaced(recording).info.ch_names == info.ch_names
    found = recording.montage.get_positions()["ch_pos"]
    assert_allclose(found["FP1"], biosemi()[1]["ch_pos"]["Fp1"])
