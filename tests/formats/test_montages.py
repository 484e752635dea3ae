"""Files of positions, as people save them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fem.formats.montages import read_montage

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
        ("a.csv", table("{name},{},{},{}", scale=0.1)),
        ("a.csv", CSV.replace(",x,y,z", ",x_m,y_m,z_m")),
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
        ("L1,-12,-13,-4\nL2,-12.5,-12,-2\nR1,12,-13,-4\n", "in cm or in mm"),
        ("name,theta,radius\nCz,0,0\n", "it has angles"),
        ("", "no row"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, content, message):
    (tmp_path / "a.csv").write_text(content, "utf-8")
    with pytest.raises(ValueError, match=message):
        read_montage(tmp_path / "a.csv")


def test_angles_go_by_their_header(tmp_path):
    (tmp_path / "a.txt").write_text("Phi;Site;Theta\n0;T7;-90\n90;Fz;45\n")
    found = read_montage(tmp_path / "a.txt").get_positions()["ch_pos"]
    assert_allclose(found["T7"], [-0.095, 0, 0], atol=1e-9)
    assert_allclose(found["Fz"], 0.095 * np.sqrt([0, 0.5, 0.5]), atol=1e-9)
