"""The head of a subject that `make_subject` wrote, and what it remembers."""

import shutil
from unittest.mock import patch

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans
from nibabel.processing import resample_from_to
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import mne_fem
from mne_fem.builders.mri import skull
from mne_fem.checks.morphometry import tissue_volumes
from mne_fem.formats import stored
from mne_fem.formats import subject as files
from mne_fem.geometry.surface import Surface
from mne_fem.head.model import as_model, of_subject
from mne_fem.subject import from_scan


class Segmenting(Exception):
    """The T1 was to be segmented again."""


@pytest.fixture(autouse=True)
def no_segmenting(monkeypatch):
    def refuse(*_):
        raise Segmenting

    monkeypatch.setattr(skull, "segment_t1", refuse)


def copy_of(person, tmp_path):
    return shutil.copytree(person.folder, tmp_path / person.name)


def touch_image(path):
    """Change a file, as an edit would. Gzip reads past the padding."""
    path.write_bytes(path.read_bytes() + bytes(8))


def test_the_head_survives_a_file_without_its_folder(person, tmp_path):
    folder = copy_of(person, tmp_path)
    resolution = 5 if person.name == "scanned" else None
    model = mne_fem.make_subject_model(person.name, tmp_path, resolution=resolution)
    names = [tissue.name for tissue in model.tissues]
    assert names[-3:] == ["csf", "skull", "scalp"]
    assert ("grey" in names) == (person.name == "scanned")
    assert "FreeSurfer" not in mne_fem.describe(model)
    assert "template toy" in mne_fem.describe(model)
    model.save(tmp_path / "head.h5")
    shutil.rmtree(folder)
    model = mne_fem.read_model(tmp_path / "head.h5")

    expected = mne.vertex_to_mni(person.src[0]["vertno"], 0, **person.where)
    left = person.points[: len(expected)]
    assert_allclose(model.to_mni(left), expected, atol=1e-3)
    in_head = apply_trans(np.linalg.inv(person.trans["trans"]), left[0])
    assert_allclose(model.to_mni(in_head, person.trans), expected[0], atol=1e-3)
    own = mne.make_bem_model(**person.where)
    for found, written in zip(model.bem_surfaces(), own, strict=True):
        assert found["id"] == written["id"]
        gaps = Surface(written["rr"], written["tris"]).nearest(found["rr"]).distances
        assert np.median(gaps) < 5e-4


def test_a_fitted_subject_is_the_fitted_template(fitted, root):
    template, trans, _ = fitted.template
    model = mne_fem.make_subject_model("fitted", root)
    assert model.tissues == template.tissues and model.subject == "fitted"
    assert_array_equal(model._head.mesh.vertices, template._head.mesh.vertices)
    assert_array_equal(model._head.mesh.cells, template._head.mesh.cells)
    saved = mne.read_trans(fitted.folder / "fitted-trans.fif")
    assert_allclose(saved["trans"], trans["trans"], atol=1e-6)

    coarse = mne_fem.make_subject_model(
        "fitted", root, resolution=16, conductivity={"brain": 0.2}
    )
    assert [tissue.conductivity for tissue in coarse.tissues] == [0.2, 1.79, 0.01, 0.43]
    assert len(coarse._head.mesh.cells) < len(model._head.mesh.cells)
    volumes = [np.cumsum(tissue_volumes(m._head)[0]) for m in (coarse, model)]
    assert_allclose(*volumes, rtol=0.01)
    assert (
        len(
            mne_fem.make_subject_model(
                "fitted", root, conductivity=[0.3], resolution=16
            ).tissues
        )
        == 1
    )
    with pytest.raises(ValueError, match="shows no person's skull"):
        mne_fem.make_subject_model("fitted", root, skull="t1")


def test_a_template_undoes_its_stretch_for_mni_and_applies_it_to_the_mri(fitted, root):
    model, _, src = fitted.template
    white = mne.read_surface(root / "toy/surf/lh.white")[0]
    assert norm(1e3 * src[0]["rr"] - white, axis=1).mean() > 4
    again = as_model(of_subject(model._head, "toy", root))  # as --subjects-dir does
    for own in (model, again):
        assert_allclose(own.to_mni(src[0]["rr"]), white, atol=1e-3)

    def picture(model, name):
        image = root / name / "mri" / "T1.mgz"
        figure = mne_fem.viz.plot_slices(model, image=image, show=False)
        return np.ravel([axes.images[0].get_array() for axes in figure.axes])

    subject = mne_fem.make_subject_model("fitted", root)
    assert np.corrcoef(picture(model, "toy"), picture(subject, "fitted"))[0, 1] > 0.99


def test_a_carried_cortex_never_bounds_a_tissue(person, root, tmp_path):
    assert files.find_cortex(person.folder) is None
    with pytest.raises(ValueError, match="folds are not this head's"):
        mne_fem.make_subject_model(**person.where, cortex=True)
    # Written anew, as mne.scale_mri does, the surfaces are known by their spheres.
    surf = shutil.copytree(person.folder / "surf", tmp_path / "surf")
    for path in [*surf.glob("*.white"), *surf.glob("*.pial")]:
        mne.write_surface(path, *mne.read_surface(path), overwrite=True)
    assert files.find_cortex(tmp_path) is None
    shutil.copytree(root / "toy/surf", surf, dirs_exist_ok=True)  # as by recon-all
    assert files.find_cortex(tmp_path) is not None


def test_stored_labels_do_not_outlive_their_inputs(scanned, tmp_path):
    folder = copy_of(scanned, tmp_path)
    touch_image(folder / "mri/head.nii.gz")
    assert stored.find_stored_labels(folder) == folder / "mri/head.nii.gz"
    touch_image(folder / "mri/T1.mgz")
    with pytest.raises(ValueError, match="aseg.mgz for a T1 that has since been"):
        mne_fem.make_subject_model("scanned", tmp_path)
    shutil.copy(scanned.folder / "mri/T1.mgz", folder / "mri")
    touch_image(folder / "mri/aseg.mgz")
    with pytest.raises(Segmenting), pytest.warns(match="To keep its edits"):
        skull.skull_of_t1(folder)
    assert stored.find_current_aseg(folder) == folder / "mri/aseg.mgz"
    assert stored.made_from(folder) == {}


def test_a_scan_replaces_a_fitted_template(fitted, tmp_path):
    folder = copy_of(fitted, tmp_path)
    touch_image(folder / "mri/aseg.mgz")
    with pytest.raises(ValueError, match="no longer the template's"):
        mne_fem.make_subject_model("fitted", tmp_path)
    touch_image(folder / "mri/T1.mgz")
    with pytest.raises(Segmenting):
        mne_fem.make_subject_model("fitted", tmp_path, aseg=False)
    with pytest.raises(ValueError, match="surf for a T1 that has since been replaced"):
        mne_fem.make_subject_model("fitted", tmp_path, aseg=False, skull="bem")


def test_a_given_aseg_keeps_its_labels_and_a_conformed_t1_its_frame(scanned, root):
    t1, parcels = (
        nibabel.load(scanned.folder / f"mri/{n}.mgz") for n in ("T1", "aparc+aseg")
    )
    affine = mne.transforms.rotation(0.05, 0, 0) @ t1.affine  # oblique, and still LIA
    labels = np.asarray(parcels.dataobj)
    labels[labels == 1028] = 1003
    given = dict(
        t1=nibabel.MGHImage(np.asarray(t1.dataobj), affine),
        aseg=nibabel.Nifti1Image(labels, affine),
    )
    with (
        patch.object(from_scan, "label_scan", return_value=scanned.scan) as label_scan,
        patch.object(from_scan, "_write_scalp"),
    ):
        folder = mne_fem.make_subject("given", root, template="toy", **given)
    cropped = resample_from_to(label_scan.call_args.args[1], given["aseg"], order=0)
    assert np.array_equal(cropped.dataobj, labels)
    aseg, parcels = (
        nibabel.load(folder / f"mri/{n}.mgz") for n in ("aseg", "aparc+aseg")
    )
    assert_allclose(aseg.affine, affine, atol=1e-4)
    assert np.array_equal(np.asarray(parcels.dataobj), labels)
    labels[labels > 2000] = 42
    labels[labels > 1000] = 3
    assert np.array_equal(np.asarray(aseg.dataobj), labels)


def test_bad_points_and_heads_for_mni(fitted):
    model = fitted.template[0]
    with pytest.raises(ValueError, match="must be in m"):
        model.to_mni([10, -20, 45])
    with pytest.raises(ValueError, match="shape"):
        model.to_mni(np.zeros((3, 4)))
    with pytest.raises(TypeError, match="Pass its pos"):
        model.to_mni(mne.Dipole([0], [[0, 0, 0]], [1], [[0, 0, 1]], [1]))
    with pytest.raises(ValueError, match="no MNI coordinates"):
        mne_fem.datasets.load_example()[3].to_mni([0, 0, 0])


def test_bem_surfaces_of_shells_give_mne_the_same_head():
    *_, bem = mne_fem.datasets.load_fsaverage(n_vertices=200, spacing=40)
    found = mne_fem.datasets.load_example()[3].bem_surfaces()
    for own, given in zip(found, bem, strict=True):
        assert (own["id"], own["sigma"]) == (given["id"], given["sigma"])
        gaps = Surface(given["rr"], given["tris"]).nearest(own["rr"]).distances
        assert gaps.max() < 1e-3 and np.median(gaps) < 1e-4
    center, radii = [0.01, 0, 0.04], [0.07, 0.08, 0.09]
    ball = mne_fem.make_sphere_model(
        radii, [0.3, 0.01, 0.3], center=center, resolution=30
    )
    for own, radius in zip(ball.bem_surfaces(), radii[::-1], strict=True):
        assert_allclose(norm(own["rr"] - center, axis=1), radius)
    assert (
        len(mne_fem.make_sphere_model([0.09], [0.3], resolution=40).bem_surfaces()) == 1
    )
