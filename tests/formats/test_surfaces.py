import re

import h5py
import mne
import nibabel
import numpy as np
import pytest
import pyvista
from scipy.io import savemat

from mne_fem.formats.surfaces.loading import load_surfaces
from mne_fem.geometry.triangles import enclosed_volume
from mne_fem.meshing.surfaces.compartments import find_compartments
from tests.blobs import ball, volume

VERTICES, TRIANGLES = ball(80.0, 42, (1, 2, 3))


def lines(rows, first=None):
    rows = [row.tolist() for row in rows]
    rows = rows if first is None else [[i, *row] for i, row in enumerate(rows, first)]
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def write(path):
    kind = path.name
    if kind == "freesurfer.tri":
        path.write_text(f"42\n{lines(VERTICES, 1)}80\n{lines(TRIANGLES + 1, 1)}")
    elif kind == "openmeeg.tri":
        points = lines(np.hstack([VERTICES, VERTICES / 80]))
        path.write_text(f"- 42\n{points}- 80 80 80\n{lines(TRIANGLES)}")
    elif kind == "lh.pial":
        mne.write_surface(path, VERTICES, TRIANGLES, file_format="freesurfer")
    elif kind == "x.surf.gii":
        arrays = [
            nibabel.gifti.GiftiDataArray(VERTICES.astype("f4"), "pointset"),
            nibabel.gifti.GiftiDataArray(TRIANGLES.astype("i4"), "triangle"),
        ]
        nibabel.GiftiImage(darrays=arrays).to_filename(path)
    elif kind == "tess_head.mat":
        savemat(path, {"Vertices": VERTICES / 1e3, "Faces": TRIANGLES + 1.0})
    elif kind == "tess_v73.mat":
        with h5py.File(path, "w", userblock_size=512) as file:
            file["Vertices"], file["Faces"] = VERTICES.T / 1e3, TRIANGLES.T + 1.0
    else:
        mesh = pyvista.PolyData.from_regular_faces(VERTICES, TRIANGLES)
        mesh.save(path, binary=kind.startswith("binary"))
    return path


def read_volume(path):
    return enclosed_volume(find_compartments(load_surfaces(path, "auto")).walls[0])


EXPECTED = pytest.approx(1e-9 * volume((VERTICES, TRIANGLES)), rel=1e-5)
TEXT = [
    "freesurfer.tri",
    "openmeeg.tri",
    "x.surf.gii",
    "a.obj",
    "a.stl",
    "a.ply",
    "a.vtk",
]
BINARY = [
    "lh.pial",
    "tess_head.mat",
    "tess_v73.mat",
    "binary.STL",
    "binary.ply",
    "binary.vtp",
]


@pytest.mark.parametrize("name", BINARY)
def test_binary_files(tmp_path, name):
    (folder := tmp_path / "données du sujet").mkdir()
    assert read_volume(write(tmp_path / name).rename(folder / name)) == EXPECTED


@pytest.mark.parametrize("name", TEXT)
def test_text_files_with_any_line_ends_and_marks(tmp_path, name):
    path = write(tmp_path / name)
    text = path.read_text()
    forms = [("\r", "utf-8-sig"), ("\r\n", "utf-16"), ("\n", "utf-8")]
    for ending, encoding in forms if name.endswith(("tri", "gii")) else forms[:1]:
        path.write_text(text, encoding, newline=ending)
        assert read_volume(path) == EXPECTED


def test_real_files(data):
    bem = data / "subjects" / "sample" / "bem"
    fif = load_surfaces(bem / "sample-5120-5120-5120-bem.fif", "auto")
    assert [s.name for s in fif] == ["inner_skull", "outer_skull", "outer_skin"]
    for name in ("inner_skull.surf", "inner_skull.tri"):
        assert read_volume(bem / name) == pytest.approx(
            enclosed_volume(fif[0]), rel=1e-4
        )
    paths = [data / "surfaces" / f"{name}.tri" for name in ("skull", "head", "brain")]
    assert find_compartments(load_surfaces(paths, "auto")).parents == [1, -1, 0]


HUGE = 2_000_000_000


@pytest.mark.parametrize(
    ("name", "count", "claim"),
    [
        ("freesurfer.tri", b"^42", b"%d" % HUGE),
        ("a.ply", b"vertex 42", b"vertex %d" % HUGE),
        ("a.vtk", b"POINTS 42", b"POINTS %d" % HUGE),
        ("x.surf.gii", b'Dim0="42"', b'Dim0="%d"' % HUGE),
        ("lh.pial", b"\0\0\0[*]", HUGE.to_bytes(4, "big")),
        ("binary.stl", b"P\0\0\0", HUGE.to_bytes(4, "little")),
    ],
)
def test_a_header_that_claims_too_much(tmp_path, name, count, claim):
    path = write(tmp_path / name)
    path.write_bytes(re.sub(count, lambda _: claim, path.read_bytes(), count=1))
    with pytest.raises(ValueError, match="claims 2,000,000,000 .* the limit is"):
        load_surfaces(path, "auto")


@pytest.mark.parametrize("name", ["lh.pial", "tess_head.mat", "binary.stl", "a.ply"])
def test_a_file_cut_short(tmp_path, name, capfd):
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match=f"Cannot read a surface from .*{name}"):
        load_surfaces(path, "auto")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "name", ["freesurfer.tri", "openmeeg.tri", "lh.pial", "x.surf.gii"]
)
def test_mutated_files_are_read_or_refused_by_name(tmp_path, name):
    rng, path, refused = np.random.default_rng(0), write(tmp_path / name), 0
    original = path.read_bytes()
    words = [b"", b"-", b"nan", b"1e400", b"\n", b"9" * 30, b"\xff\xfe", b" 7 ", b"\0"]
    for _ in range(150):
        at = int(len(original) * rng.random() ** 3)
        word = words[rng.integers(len(words))]
        path.write_bytes(original[:at] + word + original[at + rng.integers(9) :])
        try:
            read_volume(path)
        except ValueError as error:
            assert name in str(error)
            refused += 1
    assert refused > 30
