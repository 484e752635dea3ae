"""The complete electrode model against exact fields and scikit-fem."""

import pickle

import mne
import nibabel
import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import spsolve
from skfem.models import laplace

import mne_fem
from mne_fem import ElectrodeGroup
from mne_fem._runtime.arrays import unit_vectors
from mne_fem.cli import main
from mne_fem.core.discretization import discretize
from mne_fem.forward import pipeline
from mne_fem.forward.options import Options
from mne_fem.sensors.complete_electrode import (
    SCALP,
    CompleteElectrodeSpace,
    SizedElectrodes,
)
from mne_fem.uncertainty.jobs import make_forward_job, with_discretization
from mne_fem.validation import eeg_sphere, layouts
from tests import hardware
from tests.boxes import box_space
from tests.hardware import SIGMA, errors, named_info, series_over_disc, uniform_ball
from tests.real_data import source_errors
from tests.spheres import CONDUCTIVITY, ELECTRODES, INFO, RADII, dipoles, sphere

AXIS, CENTER = np.array([2, 1, 2]) / 3, np.array([0.003, 0.001, 0.002])
LINE = CENTER + 3.5e-3 * np.array([0, 2, -1, 1, -2])[:, None] * AXIS
SQUARE = (
    CENTER + 0.01 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) @ null_space([AXIS]).T
)
AROUND = np.vstack([1e-3 * d * layouts.spiral(30) for d in (1.2, 2, 4)])
SHAFT = ElectrodeGroup("A", 0.8e-3, length=2e-3)


def solved(info, groups, model=None, **options):
    model = model or uniform_ball(25)
    return mne_fem.make_transfer(info, None, model, electrodes=groups, **options)


def two_discs(kind, n, impedance):
    """Return the unit cube with a disc on its top and one on a side."""
    centers, axes = np.array([[0.45, 0.5, 1], [1, 0.6, 0.4]]), np.eye(3)[[2, 0]]
    numbers = np.array([[0.3, 0.25], [0, 0], [impedance, 2 * impedance]], float)
    electrodes = SizedElectrodes(np.full(2, SCALP), centers, axes, *numbers)
    return box_space(kind, n, space=CompleteElectrodeSpace, electrodes=electrodes)


@pytest.mark.parametrize("order", [1, 2])
def test_against_scikit_fem_with_the_electrodes_potentials_as_unknowns(order):
    space = two_discs(("tetrahedra", order), 5, 0.1)
    electrodes, mesh = space.electrodes, space.geometry.mesh
    peer = skfem.MeshTet(mesh.vertices.T.copy(), mesh.cells.T.copy())
    element = (skfem.ElementTetP1, skfem.ElementTetP2)[order - 1]()
    # The discs' rims cross the faces, which so need many points.
    fine = skfem.Basis(
        skfem.MeshTri.init_refdom().refined(4), skfem.ElementTriP0(), intorder=2
    )
    rule = np.reshape(fine.global_coordinates(), (2, -1)), fine.dx.ravel()
    basis = skfem.Basis(peer, element)
    faces = skfem.FacetBasis(peer, element, quadrature=rule)
    inner, sides, corner = laplace.assemble(basis), [], []
    bare = inner.copy()
    for center, radius, ohms in zip(
        electrodes.centers, electrodes.radii, electrodes.impedances, strict=True
    ):
        offsets = np.asarray(faces.global_coordinates()) - center[:, None, None]
        g = (np.linalg.norm(offsets, axis=0) < radius) / (ohms * np.pi * radius**2)
        inner += skfem.BilinearForm(lambda u, v, w: w.g * u * v).assemble(faces, g=g)
        sides.append(-skfem.LinearForm(lambda v, w: w.g * v).assemble(faces, g=g))
        corner.append(-sides[-1].sum())
    sides = sparse.csr_array(np.array(sides))
    whole = sparse.block_array([[inner, sides.T], [sides, sparse.diags_array(corner)]])

    def potentials(matrix, nodes):
        loads = np.zeros(matrix.shape[0])
        for sign, pole in ((1, [0.2, 0.4, 0.8]), (-1, [0.8, 0.6, 0.8])):
            loads[np.linalg.norm(nodes - pole, axis=1).argmin()] = sign
        return np.append(0, spsolve(sparse.csc_array(matrix)[1:, 1:], loads[1:]))

    theirs = np.diff(potentials(whole, basis.doflocs.T)[-2:])
    unshunted = np.diff(-sides @ potentials(bare, basis.doflocs.T) / corner)
    ours = electrodes.direct(space, None) @ potentials(
        space.stiffness(), space.geometry.nodes
    )
    assert np.diff(ours) == pytest.approx(theirs, rel=0.002)
    assert unshunted != pytest.approx(theirs, rel=0.1)


@pytest.mark.parametrize("kind", [("tetrahedra", 2), ("hexahedra", 1)])
def test_the_metal_closes_the_current_that_coils_see(kind):
    """A uniform vector potential is a gradient, and reads only sources of current."""
    space = two_discs(kind, 3, 0.1)
    currents, field = space.currents(), np.array([1.0, -2.0, 0.5])
    reading = currents.chain[0] @ np.tile(field, len(currents.nodes))
    sources = space.stiffness() @ (space.geometry.nodes @ field)
    np.testing.assert_allclose(reading, -sources, atol=1e-12)


def test_scalp_discs_average_the_series_and_shrink_to_points():
    feet, points = ELECTRODES[::4], dipoles(0.07, 6)
    points[0] = feet[0] * 0.07 / RADII[-1]
    info = named_info(feet, "eeg")
    exact = np.array(
        [series_over_disc(f, 0.015, points, RADII, CONDUCTIVITY) for f in feet]
    )
    wide = solved(info, ElectrodeGroup("eeg", 0.03, impedance=1e6), sphere()).gain(
        points
    )
    tiny = solved(info, ElectrodeGroup("eeg", 2e-4), sphere()).gain(points)
    plain = solved(info, None, sphere()).gain(points)
    assert source_errors(wide, exact).max() < 0.005
    assert source_errors(plain, exact).max() > 0.05
    assert source_errors(tiny, plain).max() < 0.001


def test_discs_on_a_scalp_of_voxels_cover_their_area():
    places = 0.004 * (np.moveaxis(np.indices((31,) * 3), 0, -1) - 15)
    image = nibabel.Nifti1Image(
        (np.linalg.norm(places, axis=3) < 0.056).astype(np.uint8),
        mne.transforms.translation(-60, -60, -60) @ np.diag([4, 4, 4, 1]),
    )
    model = mne_fem.make_volume_model(
        image, {1: mne_fem.Tissue("brain", SIGMA, True)}, resolution=4, node_shift="fit"
    )
    feet, points = 0.056 * layouts.spiral(12), dipoles(0.03, 5)
    info, cap = named_info(feet, "eeg"), ElectrodeGroup("A", 0.012, impedance=5e3)
    space = pipeline.set_up(
        info, None, model, Options(electrodes=cap)
    ).discretization.space
    np.testing.assert_allclose(
        [p.area for p in space.footprints], space.electrodes.areas, 0.02
    )
    exact = np.array(
        [series_over_disc(f, 0.006, points, [0.056], [SIGMA]) for f in feet]
    )
    assert source_errors(solved(info, cap, model).gain(points), exact).max() < 0.03
    with pytest.raises(ValueError, match="hexahedra"):
        solved(named_info(LINE, "seeg"), SHAFT, model)


def test_a_cylinder_on_its_shaft_and_the_point_that_it_becomes():
    transfer = solved(named_info(LINE, "seeg"), SHAFT)
    offsets = AROUND[np.linalg.norm(np.cross(AROUND, AXIS), axis=1) > 0.7e-3]
    exact = hardware.band_on_tube(offsets, AXIS, 0.4e-3, 2e-3)
    found = errors(transfer.gain(CENTER + offsets)[0], exact)
    assert np.median(found) < 0.01 and found.max() < 0.03
    point = eeg_sphere([CENTER], CENTER + offsets, [0.09], [SIGMA])
    assert errors(point, exact).max() > 0.2
    far = dipoles(0.04)
    point = eeg_sphere([CENTER], far, [0.09], [SIGMA])
    assert errors(transfer.gain(far)[0], point).max() < 0.015


def test_a_contact_at_a_kink_keeps_its_whole_band():
    bent = (
        3.5e-3 * np.array([[-4, 0, 0], [-1, 0, 0], [0, 0, 0], [0.6, 0.8, 0]]) + CENTER
    )
    options = Options(electrodes=SHAFT, order=1)
    setup = pipeline.set_up(named_info(bent, "seeg"), None, uniform_ball(25), options)
    space = setup.discretization.space
    halfway = np.arccos(0.6) / 2
    expected = space.electrodes.areas / [1, 1, np.cos(halfway), 1]
    np.testing.assert_allclose([p.area for p in space.footprints], expected, 0.04)


@pytest.mark.parametrize("impedance, limit", [(np.inf, 0.015), (0, 0.025)])
def test_a_disc_on_a_sheet_doubles_and_shields(impedance, limit):
    group = ElectrodeGroup("A", 2.3e-3, impedance=impedance, margin=0.02, facing=-AXIS)
    transfer = solved(named_info([CENTER], "ecog"), group)
    offsets = AROUND[AROUND @ AXIS < -0.5e-3]
    front, back = (transfer.gain(CENTER + side * offsets) for side in (1, -1))
    exact, other = (
        hardware.disc_on_plane(offsets, AXIS, 1.15e-3, shorted)
        for shorted in (impedance == 0, impedance != 0)
    )
    assert errors(front, exact).max() < limit < errors(front, other).max() / 4
    assert np.linalg.norm(back) < 0.01 * np.linalg.norm(front)
    under = [CENTER - 0.006 * AXIS]
    free = eeg_sphere([CENTER], under, [0.09], [SIGMA])
    assert transfer.gain(under) @ AXIS == pytest.approx(2 * free @ AXIS, rel=0.05)


def test_a_grid_on_a_curved_brain_cuts_off_the_csf():
    """Right under a wide grid, the brain might as well end at its surface."""
    flat = 0.012 * (np.indices((3, 3)).reshape(2, -1).T - 1) @ null_space([AXIS]).T
    contacts = unit_vectors(flat + RADII[0] * AXIS) * RADII[0]
    grid = ElectrodeGroup("ecog", 2.3e-3, margin=0.015)
    transfer = solved(named_info(contacts, "ecog"), grid, sphere())
    points = contacts[4] + AROUND[(AROUND @ AXIS < -1e-3)]
    exact = series_over_disc(contacts[4], 1.15e-3, points, RADII[:1], CONDUCTIVITY[:1])
    assert errors(transfer.gain(points)[4], exact).max() < 0.01


def test_a_sheet_may_cut_the_top_off_a_head():
    contact = 0.0897 * AXIS
    disc = ElectrodeGroup("A", 2.3e-3, margin=0.015)
    transfer = solved(named_info([contact], "ecog"), disc)
    mesh = transfer.model._head.mesh
    assert (mesh.vertices @ AXIS).max() < 0.0899
    offsets = AROUND[:60][AROUND[:60] @ AXIS < -1e-3]
    exact = hardware.disc_on_plane(offsets, AXIS, 1.15e-3, False)
    assert errors(transfer.gain(contact + offsets), exact).max() < 0.02


def test_cortex_behind_a_sheet_gets_a_warning():
    disc = ElectrodeGroup("A", 2.3e-3, facing=-AXIS)
    transfer = solved(named_info([CENTER], "ecog"), disc, order=1)
    src = layouts.point_sources(CENTER + np.outer([-0.003, 0.003, 0.02], AXIS))
    src[0]["type"] = "surf"
    with pytest.warns(RuntimeWarning, match="1 points of the cortex lie right behind"):
        transfer.make_forward(src)


def test_other_conductivities_and_finer_meshes_keep_the_shunt():
    info, src = (
        named_info(ELECTRODES[::8], "eeg"),
        layouts.point_sources(dipoles(0.05, 4)),
    )
    cap = dict(electrodes=ElectrodeGroup("eeg", 0.05, impedance=30), order=1)
    job = make_forward_job(info, None, sphere(), cap)
    other = with_discretization(job, discretize(job.discretization.head, order=1))
    assert (
        abs(
            other.discretization.space.stiffness()
            - job.discretization.space.stiffness()
        ).max()
        == 0
    )
    slope = mne_fem.make_conductivity_jacobian(
        info, None, src, sphere(), "scalp", **cap
    )
    up, down = (
        mne_fem.make_forward_solution(
            info,
            None,
            src,
            sphere().with_conductivity(dict(scalp=0.43 * np.exp(step))),
            **cap,
        )["sol"]["data"]
        for step in (0.1, -0.1)
    )
    assert source_errors(slope["scalp"]["sol"]["data"], (up - down) / 0.2).max() < 0.01


def test_sized_pairs_points_and_coils_together_and_saved(tmp_path):
    """A contact that is only in the montage is still part of its shaft."""
    info = named_info([*LINE[[0, 3]], [0, -0.03, 0]], "seeg")
    mne.rename_channels(info, {"A3": "point"})
    plain = mne.EvokedArray(np.zeros((3, 1)), info)
    montage = mne.channels.make_dig_montage(
        dict(A1=LINE[0], A2=LINE[3], A3=LINE[1], point=[0, -0.03, 0]),
        coord_frame="head",
    )
    evoked = mne.set_bipolar_reference(plain, ["A1", "A2"], ["A2", "point"])
    others = mne.pick_info(INFO, [0, 1, 2, 40])
    evoked = mne.EvokedArray(np.zeros((4, 1)), others).add_channels([evoked], True)
    groups = [
        ElectrodeGroup("A", 1.3e-3, length=1.5e-3, impedance=1e3),
        ElectrodeGroup("eeg", 0.01),
    ]
    transfer = solved(evoked.info, groups, sphere(), montage=montage)
    discretization = transfer._solved.matrix.discretization
    assert (
        len(discretization.electrodes)
        == 4
        == len(pickle.loads(pickle.dumps(discretization)).electrodes)
    )
    points = dipoles(0.055, 5)
    gain = transfer.gain(points)
    truth = solved(evoked.info, None, sphere(), montage=montage).gain(points)
    assert (abs(gain - truth).max(axis=1) < 0.03 * abs(truth).max(axis=1)).all()
    transfer.save(tmp_path / "a-transfer.h5")
    read = mne_fem.read_transfer(tmp_path / "a-transfer.h5")
    np.testing.assert_array_equal(read.gain(points), gain)
    assert len(read._solved.matrix.discretization.electrodes) == 4


@pytest.mark.parametrize(
    "positions, kind, groups, text",
    [
        (LINE, "seeg", ElectrodeGroup("B", 1e-3), "names B, but .* A1, A2"),
        (LINE, "seeg", ElectrodeGroup(["A1", "A9"], 1e-3), "names A9,"),
        (LINE, "seeg", [SHAFT, SHAFT], "in two groups"),
        (LINE, "seeg", ElectrodeGroup("A", 1e-3), "from the skull.*its length"),
        (LINE, "seeg", ElectrodeGroup("A", 1e-3, length=4e-3), "3.5 mm apart"),
        (LINE, "seeg", ElectrodeGroup("A", 1e-3, facing=AXIS), "smooth surface"),
        (LINE, "seeg", ElectrodeGroup(["A2", "A3"], 1e-3, length=1e-3), "A1, A4 have"),
        (LINE[:1], "seeg", SHAFT, "two contacts or more"),
        (SQUARE, "seeg", SHAFT, "Cannot model A1.*not in a line"),
        (SQUARE, "ecog", ElectrodeGroup("A", 0.011, facing=AXIS), "overlap: A1 and"),
        (0.09 * np.eye(3), "eeg", SHAFT, "options of another kind"),
        (0.09 * np.eye(3), ["eeg", "eeg", "ecog"], SHAFT, "either all EEG or"),
        (
            np.vstack([SQUARE, SQUARE + [0.03, 0, -0.03] * np.array(1.5)]),
            "ecog",
            ElectrodeGroup("A", 2e-3, facing=AXIS),
            "fall into pieces",
        ),
    ],
)
def test_hardware_that_cannot_be_is_refused(positions, kind, groups, text):
    with pytest.raises(ValueError, match=text):
        solved(named_info(positions, kind), groups)


def test_other_bad_options():
    for options in (dict(method="dg"), dict(source_model="localized_subtraction")):
        with pytest.raises(ValueError, match="Electrodes with a size need"):
            solved(named_info(LINE, "seeg"), SHAFT, **options)
    with pytest.raises(TypeError, match="ElectrodeGroup"):
        solved(named_info(LINE, "seeg"), {"A": 1e-3})
    for options, text in [
        (dict(diameter=2.3), "got 2.3 m"),
        (dict(impedance=np.nan), "impedance"),
        (dict(margin=1e-3), "at least the diameter"),
        (dict(facing=(0, 0, 0)), "direction"),
    ]:
        with pytest.raises(ValueError, match=text):
            ElectrodeGroup(**dict(contacts="A", diameter=2e-3) | options)


def test_the_command_takes_groups_in_millimetres(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mne.io.write_info("a.fif", info := named_info(ELECTRODES[:3], "eeg"))
    mne.Transform("head", "mri").save("a-trans.fif")
    sphere().save("a-fem.h5")
    command = "forward --meas a.fif --trans a-trans.fif --bem a-fem.h5 --order 1 "
    command += "--grid 40 -o a-fwd.fif --electrodes A1,A3 impedance=200"
    assert main(command.split()) == 1 and "diameter=MM" in capsys.readouterr().err
    assert main([*command.split(), "diameter=30"]) == 0
    forward = mne.read_forward_solution("a-fwd.fif")
    group = ElectrodeGroup(["A1", "A3"], 0.03, impedance=200)
    gain = solved(info, group, sphere(), order=1).gain(forward["source_rr"])
    assert source_errors(forward["sol"]["data"], gain).max() < 1e-3
