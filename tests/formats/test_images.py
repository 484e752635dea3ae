"""Headers that contradict themselves, or the call."""

from contextlib import nullcontext

import nibabel
import numpy as np
import pytest
from nibabel.affines import from_matvec
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from mne_fem import make_volume_model
from mne_fem.formats.frames import to_model
from mne_fem.formats.images import read_image, scanner_to_mri
from tests.voxel_spheres import sphere_image, sphere_tissues

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

VALUES = np.ones((200, 6, 5), "u1")
AFFINE = from_matvec(Rotation.from_rotvec([0.3, -0.2, 0.1]).as_matrix(), [-90, 7, 30])


def both(qform, code=1):
    image = nibabel.Nifti1Image(VALUES, None)
    image.set_qform(qform, 1)
    image.set_sform(AFFINE, code)
    return image


def test_the_sform_is_used_unless_the_qform_mirrors_it():
    image = both(AFFINE @ from_matvec(np.eye(3), [0, 0, 4]))
    assert_allclose(read_image(image, "it")[1], AFFINE, atol=1e-5)
    image = both(AFFINE @ np.diag([-1, 1, 1, 1]))
    with pytest.raises(ValueError, match="swap left and right"):
        read_image(image, "it")
    image.set_qform(None)
    assert_allclose(read_image(image, "it")[1], AFFINE, atol=1e-5)
    image.set_sform(AFFINE, 0)
    with pytest.raises(ValueError, match="no orientation"):
        read_image(image, "it")


def test_a_template_s_frame_is_not_the_subject_s(subject):
    for code in (1, 2):
        scanner_to_mri(**subject, source=both(AFFINE, code))
    scanner_to_mri(None, None, both(AFFINE, 4))
    for code, frame in ((3, "tal"), (4, "mni"), (5, "template")):
        with pytest.raises(ValueError, match=f"is in {frame} coordinates"):
            scanner_to_mri(**subject, source=both(AFFINE, code))


def test_an_image_on_the_subject_s_grid_is_the_subject_s_whatever_its_mark(subject):
    scan = nibabel.load(subject["subjects_dir"] / "s/mri/T1.mgz")
    image = nibabel.as_closest_canonical(nibabel.Nifti1Image(scan.dataobj, scan.affine))
    image.set_sform(image.affine, "mni")
    shift = scanner_to_mri(**subject, source=image)[:3, 3]
    assert_allclose(shift, [-0.005, 0.03, -0.012])


@pytest.mark.parametrize(
    ("scale", "pitch", "aligned"),
    [(1.01, 0, {"mni", "acpc"}), (1.12, 0.03, {"acpc"}), (1.12, 0.3, set())],
)
def test_talairach_tells_whether_a_subject_s_mri_is_aligned(
    subject, scale, pitch, aligned
):
    (folder := subject["subjects_dir"] / "s/mri/transforms").mkdir()
    rows = from_matvec(scale * Rotation.from_euler("x", pitch).as_matrix(), [0, 1, 1])
    text = "\n".join(" ".join(map(str, row)) for row in rows[:3])
    (folder / "talairach.xfm").write_text(f"Linear_Transform =\n{text};\n")
    for frame in ("mni", "acpc", "conform"):
        with nullcontext() if frame in aligned else pytest.raises(ValueError):
            to_model(frame, **subject)


def test_analyze_has_an_orientation_only_in_spm_s_mat_file(tmp_path):
    nibabel.Spm2AnalyzeImage(VALUES, AFFINE).to_filename(path := tmp_path / "a.img")
    assert_allclose(read_image(path, "it")[1], AFFINE)
    path.with_suffix(".mat").unlink()
    with pytest.raises(ValueError, match="no orientation .Analyze"):
        read_image(path, "it")
    read_image(nibabel.AnalyzeImage(VALUES, AFFINE), "it")


def test_a_segmentation_in_mni_coordinates(subject):
    image = sphere_image(12)
    image.set_sform(image.affine, 4)
    options = dict(resolution=12, node_shift=0.0, seal_leaks=False, **subject)
    with pytest.raises(ValueError, match="mni coordinates"):
        make_volume_model(image, sphere_tissues(), **options)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4"])
def test_an_mgz_file_reads_as_in_nibabel_and_a_cut_one_is_refused(dtype, tmp_path):
    values = np.random.default_rng(0).integers(0, 200, (20, 6, 5)).astype(dtype)
    nibabel.save(nibabel.MGHImage(values, AFFINE), path := tmp_path / "aseg.mgz")
    found, affine = read_image(path, "the aseg")
    assert np.array_equal(found, values)
    assert np.array_equal(affine, nibabel.load(path).affine)
    whole = path.read_bytes()
    for content in whole[: len(whole) // 2], whole[:20], b"", b"no image":
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"Cannot read .*aseg\.mgz"):
            read_image(path, "the aseg")
