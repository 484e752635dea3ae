"""A folded cortex among smooth shells, and all that a model does with one."""

import mne
import nibabel
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.builders.shells import surface_head
from mne_fem.geometry.surface import Surface
from mne_fem.head.model import as_model
from mne_fem.head.refinement import refine_head
from mne_fem.meshing.surfaces.compartments import find_compartments
from tests.blobs import ball, volume
from tests.contacts import contact_info
from tests.folded_heads import (
    SHELLS,
    TISSUES,
    cortex,
    folded_info,
    folded_model,
    folded_sources,
    gain_of,
    millilitres,
)
from tests.real_data import IDENTITY, errors, source_errors

# For EEG and MEG: about 1.4 times the error of resolution=2, which is 0.8 and 2.2 % and
# falls to 0.5 and 1.2 % at 1.5. In a head this small, a coil's field turns within a few
# cells, so MEG has the larger error.
LIMITS = np.array([0.012, 0.03])


def fitted(tissues=TISSUES, extra=()):
    """Return the same head with tetrahedra on each of its triangles, and no map."""
    pairs = [*cortex(), *SHELLS, *extra]
    layout = find_compartments([Surface(v / 1e3, t) for v, t in pairs])
    head, near = surface_head(layout, tissues, 0.002), KDTree(folded_sources())
    return as_model(refine_head(head, lambda x: 0.6 * near.query(x)[0].clip(2e-3)))


def median_errors(gain, exact):
    return [np.median(e) for e in errors(folded_info(), gain, exact).values()]


@pytest.fixture(scope="module")
def reference():
    return fitted()


@pytest.fixture(scope="module")
def exact(reference):
    return gain_of(reference)


@pytest.fixture(scope="module")
def transfer():
    return mne_fem.make_transfer(folded_info(), IDENTITY, folded_model())


def test_volumes_are_those_of_the_surfaces():
    enclosed = [volume(pair) / 1e3 for pair in (*cortex(), *SHELLS)]
    assert folded_model()._head.partial_volumes.resolved
    np.testing.assert_allclose(np.cumsum(millilitres(folded_model())), enclosed, 3e-3)


def test_the_lead_field_converges_to_that_of_a_fitted_mesh(transfer, exact):
    coarse = median_errors(gain_of(folded_model(4.0)), exact)
    fine = median_errors(transfer.gain(folded_sources()), exact)
    assert (fine < LIMITS).all()
    assert (np.divide(coarse, fine) > 1.8).all()


def test_anisotropic_white_matter_is_that_of_a_fitted_mesh(reference, exact):
    values = np.tile([1.7, 0.3, 0, 0.5, 0, 0.2], (9, 9, 9, 1))
    affine = nibabel.affines.from_matvec(10 * np.eye(3), [-40, -40, -40])
    scan = nibabel.Nifti1Image(values, affine)
    gain, truth = (
        gain_of(m.with_dti(scan, "fsl", subject=False))
        for m in (folded_model(), reference)
    )
    assert (median_errors(gain, truth) < LIMITS).all()
    assert min(median_errors(exact, truth)) > 0.05


def test_a_region_in_the_brain_is_that_of_a_fitted_mesh(exact):
    cyst, wall = mne_fem.Tissue("cyst", 1.79), ball(11.5, 600)
    model = folded_model().with_region(wall, cyst, within="white")
    brain = model._head.partial_volumes.maps[0]
    assert 1e9 * brain.volumes[-1] == pytest.approx(volume(wall), rel=0.01)
    truth = gain_of(fitted([*TISSUES, cyst], [wall]))
    assert (median_errors(gain_of(model), truth) < LIMITS).all()
    assert median_errors(exact, truth)[0] > 0.2


def test_a_sheet_and_a_shaft_act_as_in_a_fitted_mesh(reference):
    shaft = np.outer([0.013, 0.017], [0.6, 0.8, 0])
    info = contact_info(np.vstack([[0, 0, 0.023], shaft]), ["ecog", "seeg", "seeg"])
    groups = [
        mne_fem.ElectrodeGroup("ecog", 2.3e-3, margin=0.007, facing=(0, 0, -1)),
        mne_fem.ElectrodeGroup("seeg", 1.3e-3, length=2e-3),
    ]
    points = folded_sources(600)
    under = np.linalg.norm(points - [0, 0, 0.017], axis=1) < 0.006
    points = points[under & (points[:, 2] < 0.0215)]
    gain, truth, bare = (
        gain_of(model, info, points, electrodes=hardware)
        for model, hardware in (
            (folded_model(), groups),
            (reference, groups),
            (reference, None),
        )
    )
    # The error is that of resolution=2, within 6 mm of the hardware: 3.1 %, and 1.9 %
    # at 1.5. Leaving the hardware out is over 10 %.
    assert np.median(source_errors(gain, truth)) < 0.04
    assert np.median(source_errors(bare, truth)) > 0.1


def test_a_hole_in_the_skull_is_cut_and_leaves_the_brain_alone():
    def hole(points):
        return np.linalg.norm(points - [0, 0, 0.028], axis=1) < 0.008

    before = folded_model(4.0)
    after = before.with_region(hole, "csf", within="skull", resolution=2)
    change = millilitres(after) - millilitres(before)
    np.testing.assert_allclose(change, [0, 0, 0.79, -0.79, 0], atol=0.05)


def test_scaling_all_conductivities_scales_eeg_and_leaves_meg():
    model = folded_model(4.0)
    doubled = model.with_conductivity([2 * t.conductivity for t in TISSUES])
    scale = np.where(np.array(folded_info().get_channel_types()) == "eeg", 2, 1)
    assert max(median_errors(scale[:, None] * gain_of(doubled), gain_of(model))) < 1e-3


def test_models_and_transfers_are_saved_whole(transfer, tmp_path):
    model = folded_model(4.0).with_conductivity({"white": np.diag([0.1, 0.2, 0.3])})
    model.save(tmp_path / "head.h5")
    again = mne_fem.read_model(tmp_path / "head.h5")
    np.testing.assert_array_equal(gain_of(again), gain_of(model))
    transfer.save(tmp_path / "transfer.h5")
    read, points = mne_fem.read_transfer(tmp_path / "transfer.h5"), folded_sources()
    np.testing.assert_array_equal(read.gain(points), transfer.gain(points))


def test_a_dipole_is_found_where_a_fitted_mesh_put_it(transfer, exact):
    info = folded_info()
    data = exact[:, 9:12] @ [[1e-9], [2e-9], [-1e-9]]
    evoked = mne.EvokedArray(data, info).set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(info, std={"eeg": 1e-7, "mag": 1e-15})
    dipole = mne_fem.fit_dipole(evoked, cov, transfer, min_dist=0.5)[0]
    assert np.linalg.norm(dipole.pos[0] - folded_sources()[3]) < 1.5e-3


@pytest.mark.parametrize(
    "options", [{"method": "dg"}, {"source_model": "localized_subtraction"}]
)
def test_methods_that_need_one_tissue_a_cell_are_refused(options):
    with pytest.raises(ValueError, match="cannot follow a cortex.*hexahedra"):
        gain_of(folded_model(2.0), **options)


@pytest.mark.parametrize("name", ["venant", "partial_integration"])
def test_other_loads_on_nodes_are_corrected_too(name, exact):
    gain = gain_of(folded_model(), source_model=name)
    assert (median_errors(gain, exact) < LIMITS).all()


def test_surfaces_in_any_order_may_cross_a_little_and_more_with_repair():
    (white, triangles), pial = cortex()
    named = dict(
        zip(
            ("scalp", "grey", "skull", "white", "csf"),
            (0.3, 0.33, 0.006, 0.14, 1.79),
            strict=True,
        )
    )

    def make(shift, **options):
        moved = white + [0, 0, shift], triangles[:, ::-1]
        surfaces = [SHELLS[2], pial, SHELLS[1], moved, SHELLS[0]]
        return mne_fem.make_surface_model(
            surfaces, named, resolution=4, unit="mm", **options
        )

    assert millilitres(make(2))[3] == pytest.approx(volume(cortex()[0]) / 1e3, rel=0.02)
    with pytest.raises(ValueError, match="lie outside.*repair=True"):
        make(6)
    mended = millilitres(make(6, repair=True))
    assert mended[3] == pytest.approx(volume(cortex()[0]) / 1e3, rel=0.02)


@pytest.fixture(scope="module")
def real_surfaces(data):
    """A patient's left cortex, decimated until it crosses itself, and the shells."""
    folder = data / "subjects/sample_ecog"
    cortex = (mne.read_surface(folder / f"surf/lh.{n}") for n in ("white", "pial"))
    shells = mne.read_bem_surfaces(folder / "bem/sample_ecog-5120-5120-5120-bem.fif")
    return [
        *(mne.decimate_surface(*pair, 20_000) for pair in cortex),
        *((1e3 * shell["rr"], shell["tris"]) for shell in shells[::-1]),
    ]


@pytest.mark.filterwarnings("ignore:.*self-intersections")
@pytest.mark.parametrize("seed", range(3))
def test_real_surfaces_mesh_however_they_are_moved_and_scaled(real_surfaces, seed):
    rng = np.random.default_rng(seed)
    turn, shift = Rotation.random(random_state=rng), rng.uniform(-50, 50, 3)
    scale, count = rng.uniform(0.6, 1.1), rng.choice([600, 1500, 4000])
    pairs = real_surfaces[:2] + [
        mne.decimate_surface(*p, count) for p in real_surfaces[2:]
    ]
    pairs = [(scale * turn.apply(v) + shift, t) for v, t in pairs]
    model = mne_fem.make_surface_model(
        pairs, TISSUES, resolution=5 * scale, unit="mm", repair=True
    )
    enclosed = [abs(volume(pair)) / 1e3 for pair in pairs]
    np.testing.assert_allclose(np.cumsum(millilitres(model)), enclosed, rtol=0.02)


def test_a_small_compartment_beside_a_cortex_keeps_its_volume():
    shells, lump = [ball(r, 700) for r in (26, 30, 44)], ball(4, 300, (0, 0, 37))
    tissues = [*TISSUES, mne_fem.Tissue("lump", 1.5)]
    model = mne_fem.make_surface_model([*cortex(), *shells, lump], tissues, unit="mm")
    assert millilitres(model)[-1] == pytest.approx(volume(lump) / 1e3, rel=0.12)
    speck = ball(0.8, 100, (0.7, 0.4, 37))
    with pytest.raises(ValueError, match="ml of 'lump'.*with_region"):
        mne_fem.make_surface_model(
            [*cortex(), *shells, speck], tissues, unit="mm", resolution=3
        )


def test_slices_show_the_map_and_not_the_cells():
    from mne_fem.viz.grid import tissue_image

    cut = tissue_image(folded_model(4.0)._head, 2, 0.001)
    white, triangles = cortex()[0]
    inside = Surface(white / 1e3, triangles).contains(cut.points)
    assert np.mean(((cut["tissue"] == 0) != inside)[cut["tissue"] >= 0]) < 0.007
    assert len(mne_fem.viz.plot_slices(folded_model(4.0), show=False).axes) == 3
