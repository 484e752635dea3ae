"""MNE takes both kinds of subject as FreeSurfer's, and finds things where they are."""

from unittest.mock import MagicMock

import matplotlib.figure  # noqa: F401 (which MNE's 3D window would have loaded)
import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from mne_fem.geometry.surface import Surface

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def estimate(person):
    vertices = [space["vertno"] for space in person.src]
    return mne.SourceEstimate(person.mni[:, 1:2], vertices, 0, 1, person.name)


def test_the_cortex_is_the_templates_in_this_head(person):
    true = apply_trans(person.affine, person.mni / 1e3)
    assert 1e3 * norm(person.points - true, axis=1).mean() < person.slack


def test_the_images_are_conformed_and_lie_under_the_cortex(person):
    images = {n: nibabel.load(person.folder / f"mri/{n}.mgz") for n in ("T1", "aseg")}
    t1 = images["T1"]
    assert t1.shape == (256,) * 3 and t1.get_data_dtype() == np.uint8
    assert nibabel.aff2axcodes(t1.affine) == tuple("LIA")
    assert_array_equal(t1.affine, images["aseg"].affine)
    # White matter, ventricle and air in the template, on the left and on the right.
    points = [[-35, -20, 30], [35, -20, 30], [-14, -15, 18], [14, -15, 18], [0, 0, 120]]
    points = 1e3 * apply_trans(person.affine, np.divide(points, 1e3))
    voxels = apply_trans(np.linalg.inv(t1.header.get_vox2ras_tkr()), points)
    values, labels = (
        np.asarray(image.dataobj)[*voxels.round().astype(int).T]
        for image in images.values()
    )
    assert labels.tolist() == [2, 41, 4, 43, 0]
    assert_allclose(values, [110, 110, 25, 25, 0], atol=2)


def test_bem_and_volume_sources(person):
    bem = mne.make_bem_model(**person.where)
    assert Surface(bem[2]["rr"], bem[2]["tris"]).contains(person.points).all()
    src = mne.setup_volume_source_space(
        pos=12,
        surface=person.folder / "bem/inner_skull.surf",
        mri="aseg.mgz",
        volume_label="Left-Cerebellum-Cortex",
        add_interpolator=False,
        **person.where,
    )
    points = src[0]["rr"][src[0]["vertno"]]
    middle = 1e3 * apply_trans(np.linalg.inv(person.affine), points).mean(axis=0)
    assert len(points) > 5 and (middle < [-10, -45, -25]).all()


def test_coregistration_has_the_scalp_and_the_fiducials(person):
    coreg = mne.coreg.Coregistration(person.info, **person.where)
    # Fitting would compile MNE's kernels, so judge its inputs at the true position.
    true = np.linalg.inv(person.trans["trans"])
    marks = apply_trans(true, [point["r"] for point in coreg.fiducials.dig])
    digitised = [point["r"] for point in person.info["dig"][:3]]
    assert norm(marks - digitised, axis=1).max() < 6e-3
    coreg.set_rotation(mne.transforms.rotation_angles(true))
    coreg.set_translation(true[:3, 3])
    assert_allclose(coreg.trans["trans"], person.trans["trans"], atol=1e-6)
    assert np.median(coreg.compute_dig_mri_distances()) < 2e-3


def test_dipoles_have_mni_coordinates_and_parcels(person):
    where = person.mni[:, 2] > 0  # the toy's cortex is thin there
    positions = apply_trans(np.linalg.inv(person.trans["trans"]), person.points[where])
    ones = np.ones(where.sum())
    dipoles = mne.Dipole(ones, positions, ones, positions, ones)
    found = dipoles.to_mni(person.name, person.trans, person.folder.parent)
    assert norm(found - person.mni[where], axis=1).mean() < person.slack

    labels = mne.read_labels_from_annot(**person.where)
    assert len(labels) == 14
    names = [
        f"ctx-{label.hemi}-{label.name[:-3]}"
        for space, hemi in zip(person.src, ("lh", "rh"), strict=True)
        for vertex in space["vertno"]
        for label in labels
        if label.hemi == hemi and vertex in label.vertices
    ]
    in_volume = np.array(dipoles.to_volume_labels(person.trans, **person.where))
    cortical = np.char.startswith(in_volume, "ctx")
    assert cortical.mean() > 0.2
    assert np.mean((in_volume == np.array(names)[where])[cortical]) > 0.9


def test_a_morph_to_the_template_keeps_each_vertex(person):
    stc = estimate(person)
    morph = mne.compute_source_morph(
        stc,
        subject_to="toy",
        spacing=stc.vertices,
        smooth="nearest",
        subjects_dir=person.folder.parent,
    )
    assert_allclose(morph.apply(stc).data, stc.data, atol=1e-3)


@pytest.fixture
def renderer(monkeypatch):
    """A stand-in for MNE's 3D window, which would need a display."""
    backend = MagicMock()
    monkeypatch.setattr("mne.viz.backends.renderer.backend", backend)
    monkeypatch.setattr("mne.viz.backends.renderer.MNE_3D_BACKEND", "pyvistaqt")
    found = backend._Renderer.return_value
    for name in ("surface", "sphere", "quiver3d", "polydata", "mesh"):
        getattr(found, name).return_value = MagicMock(), MagicMock()
    return found


def test_plot_alignment_finds_the_surfaces(person, renderer):
    names = ["head-dense", "outer_skull", "inner_skull", "pial"]
    mne.viz.plot_alignment(
        surfaces=names, coord_frame="mri", mri_fiducials=True, **person.where
    )
    drawn = [call.kwargs["surface"]["rr"] for call in renderer.surface.call_args_list]
    tops = sorted(points[:, 2].max() for points in drawn)
    assert len(tops) == 5 and (np.diff(tops[1:]) > 1e-3).all()


def test_an_estimate_is_drawn_on_the_inflated_cortex(person, renderer):
    brain = estimate(person).plot(
        subjects_dir=person.folder.parent,
        time_viewer=False,
        colorbar=False,
        smoothing_steps="nearest",
        clim=dict(kind="value", pos_lims=[0, 30, 60]),
    )
    assert brain.geo["lh"].surf == "inflated"
    assert len(brain.geo["lh"].coords) == person.src[0]["np"]
