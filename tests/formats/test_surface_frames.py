"""Surfaces that say which frame they are in, as FreeSurfer's writers do."""

import mne
import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from nibabel.gifti import GiftiCoordSystem, GiftiDataArray
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.builders.overlays import as_indicator, scanner_to_model
from mne_fem.formats.surfaces.loading import load_surfaces
from tests.blobs import ball

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

VERTICES, TRIANGLES = ball(80.0, 42, (1, 2, 3))  # in surface RAS
CENTER = np.array([5.0, -30, 12])
COSINES = np.array([[-1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
TO_SCANNER = from_matvec(np.eye(3), CENTER)
METADATA = {
    f"VolGeom{row}_{axis}": str(value)
    for row, values in zip("XYZC", [*COSINES, CENTER], strict=True)
    for axis, value in zip("RAS", values, strict=True)
}
UNKNOWN, SCANNER, TALAIRACH = 0, 1, 3


def freesurfer(path, vertices, real, cosines=COSINES, valid=1):
    info = {"head": [2, 0, 20], "valid": valid, "filename": "orig.mgz"}
    info |= {"volume": [256] * 3, "voxelsize": [1] * 3, "cras": CENTER}
    info |= dict(zip(("xras", "yras", "zras"), cosines, strict=True))
    nibabel.freesurfer.write_geometry(path, vertices, TRIANGLES, "made", info)
    unset, flag = (np.array([2, n, 20], ">i4").tobytes() for n in (0, real))
    path.write_bytes(path.read_bytes().replace(unset, flag))
    return path


def gifti(path, vertices, spaces, matrix, metadata):
    system = GiftiCoordSystem(*spaces, matrix)
    arrays = [
        GiftiDataArray(
            vertices.astype("f4"), "pointset", coordsys=system, meta=metadata
        ),
        GiftiDataArray(TRIANGLES.astype("i4"), "triangle"),
    ]
    nibabel.GiftiImage(darrays=arrays).to_filename(path)
    return path


def read(path, **subject):
    return 1e3 * load_surfaces(path, "auto", **subject)[0].vertices


@pytest.mark.parametrize("real", [0, 1])
def test_use_real_ras(tmp_path, subject, real):
    path = freesurfer(tmp_path / "lh.pial", VERTICES + real * CENTER, real)
    assert_allclose(read(path), VERTICES, atol=1e-4)
    assert_allclose(read(path, **subject), VERTICES, atol=1e-4)


def test_an_oblique_volume_agrees_with_nibabel(tmp_path):
    cosines = COSINES @ Rotation.from_rotvec([0.1, -0.2, 0.05]).as_matrix()
    header = nibabel.freesurfer.mghformat.MGHHeader()
    header["dims"], header["Mdc"], header["Pxyz_c"] = (
        (256, 256, 256, 1),
        cosines,
        CENTER,
    )
    to_scanner = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    path = freesurfer(tmp_path / "x", apply_affine(to_scanner, VERTICES), 1, cosines)
    assert_allclose(read(path), VERTICES, atol=1e-3)


@pytest.mark.parametrize(
    ("shift", "spaces", "matrix", "metadata"),
    [
        (0, (UNKNOWN, SCANNER), TO_SCANNER, METADATA),  # mris_convert
        (1, (SCANNER, UNKNOWN), np.linalg.inv(TO_SCANNER), METADATA),  # --to-scanner
        (1, (SCANNER, UNKNOWN), np.linalg.inv(TO_SCANNER), {}),
        (1, (SCANNER, SCANNER), np.eye(4), METADATA),
        (0, (UNKNOWN, TALAIRACH), np.diag([1.1, 1, 1.2, 1]), METADATA),  # older
        (0, (UNKNOWN, TALAIRACH), np.diag([1.1, 1, 1.2, 1]), {}),
        (0, (TALAIRACH, TALAIRACH), np.eye(4), {}),
        (0, (UNKNOWN, UNKNOWN), np.zeros((4, 4)), {}),
    ],
)
def test_gifti_in_surface_ras(tmp_path, shift, spaces, matrix, metadata):
    path = gifti(
        tmp_path / "x.gii", VERTICES + shift * CENTER, spaces, matrix, metadata
    )
    assert_allclose(read(path), VERTICES, atol=1e-4)


def in_scanner_ras(folder):
    """Return files that do not know the way to surface RAS."""
    moved = VERTICES + CENTER
    return [
        gifti(folder / "a.gii", moved, (SCANNER, SCANNER), np.eye(4), {}),
        gifti(folder / "b.gii", VERTICES, (UNKNOWN, SCANNER), TO_SCANNER, {}),
        freesurfer(folder / "c", moved, 1, valid=0),
        freesurfer(folder / "d", moved, 1, np.eye(3)),  # of no conformed volume
    ]


def test_scanner_ras_needs_the_subject(tmp_path, subject):
    other = freesurfer(tmp_path / "skull", 0.5 * VERTICES, 0)
    for path in in_scanner_ras(tmp_path):
        with pytest.warns(RuntimeWarning, match="in scanner RAS.*pass subject="):
            assert_allclose(read(path), VERTICES + CENTER, atol=1e-4)
        with pytest.raises(ValueError, match="different coordinate systems.*subject="):
            read([path, other])
        assert_allclose(read([path, other], **subject), VERTICES, atol=1e-4)


def test_a_surface_of_no_frame_is_checked_against_the_subject_s_brain(data):
    where = {"subject": "sample", "subjects_dir": data / "subjects"}
    vertices, triangles = mne.read_surface(
        data / "subjects/sample/bem/inner_skull.surf"
    )
    assert_allclose(read((vertices, triangles), **where), vertices)
    center = nibabel.load(data / "subjects/sample/mri/T1.mgz").header["Pxyz_c"]
    with pytest.raises(ValueError, match="better as scanner RAS"):
        read((vertices + center, triangles), **where)


def test_a_matrix_between_unknown_spaces_is_refused(tmp_path):
    path = gifti(tmp_path / "x.gii", VERTICES, (UNKNOWN, UNKNOWN), TO_SCANNER, {})
    with pytest.raises(ValueError, match="x.gii: it has a matrix between two unknown"):
        read(path)


def test_an_image_over_surfaces_needs_their_subject(subject):
    model = mne_fem.make_surface_model((VERTICES, TRIANGLES), [0.3], resolution=40)
    path = subject["subjects_dir"] / "s/mri/T1.mgz"
    image = nibabel.Nifti1Image(np.ones((4, 4, 4)), np.eye(4))
    with pytest.raises(ValueError, match="pass subject=.*pass subject=False"):
        scanner_to_model(model._head, None, None, image)
    assert_allclose(scanner_to_model(model._head, False, None, image)[:3, 3], 0)
    shift = scanner_to_model(model._head, None, None, path)[:3, 3]
    assert_allclose(shift, -1e-3 * CENTER)


def test_a_model_and_a_region_are_converted_alike(tmp_path, subject):
    path = in_scanner_ras(tmp_path)[0]
    model = mne_fem.make_surface_model(path, [0.3], resolution=40, **subject)
    assert model.subject == "s"
    assert_allclose(
        1e3 * model._head.mesh.vertices.max(axis=0), VERTICES.max(axis=0), atol=1e-3
    )
    for region in (path, freesurfer(tmp_path / "real", VERTICES + CENTER, 1)):
        contains = as_indicator(region, model._head, None, None)
        assert (
            contains(0.9e-3 * VERTICES).all() and not contains(1.1e-3 * VERTICES).any()
        )
