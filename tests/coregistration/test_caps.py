"""Caps against the sphere's exact positions, and against the system's definition."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from mne.channels import make_standard_montage
from mne.transforms import apply_trans
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.formats.template import fsaverage_scalp
from mne_fem.forward.coregistration.arcs import names_of
from mne_fem.forward.coregistration.placing import place_montage
from mne_fem.forward.coregistration.tables import tables
from mne_fem.head.head import head_of
from mne_fem.head.model import as_model
from tests.templates import own_size
from tests.voxel_spheres import voxel_sphere

SCALP, MARKS = fsaverage_scalp()


@pytest.fixture(scope="module")
def model():
    return own_size()[0]


def table(name, **options):
    if name not in mne.channels.get_builtin_montages():
        pytest.skip(f"This MNE has no {name}.")
    return make_standard_montage(name, **options)


def positions(montage):
    return montage.get_positions()["ch_pos"]


def apart(ours, theirs):
    """Return the distances between the electrodes that both have, mm."""
    ours, theirs = (m if isinstance(m, dict) else positions(m) for m in (ours, theirs))
    return 1e3 * np.array(
        [np.linalg.norm(ours[n] - theirs[n]) for n in ours if n in theirs]
    )


def turned(model, matrix):
    head = head_of(model)
    mesh = replace(head.mesh, vertices=head.mesh.vertices @ matrix.T)
    return as_model(replace(head, mesh=mesh))


def test_a_sphere_gets_the_exact_positions():
    exact = table("spherical_1005", head_size=0.092)
    smooth = mne_fem.make_sphere_model([0.092], [0.3], resolution=15)
    distances = apart(place_montage("10-05", smooth), exact)
    assert len(distances) > 340 and distances.max() < 0.4
    assert np.median(apart(place_montage("10-05", voxel_sphere(4)), exact)) < 2


def test_each_system_holds_the_coarser_ones():
    coarse, middle, fine = (names_of(system) for system in ("10-20", "10-10", "10-05"))
    assert set(coarse) < set(middle) < set(fine) and len(fine) == len(set(fine))
    assert set(table("spherical_1005").ch_names) <= set(fine)
    assert set(table("spherical_1010").ch_names) <= set(middle)


def test_arcs_are_divided_evenly_on_a_real_scalp(model):
    placed = positions(place_montage("10-05", model, fiducials=MARKS))
    for arc in ("Fpz AFz Fz FCz Cz CPz Pz POz Oz", "T7 C5 C3 C1 Cz C2 C4 C6 T8"):
        steps = np.linalg.norm(
            np.diff([placed[n] for n in arc.split()], axis=0), axis=1
        )
        assert np.ptp(steps) < 0.03 * steps.mean()
    assert SCALP.nearest(np.array([*placed.values()])).distances.mean() < 1e-3
    assert np.median(apart(placed, table("fsaverage_1005"))) < 6.5


def test_the_cap_turns_with_the_head_and_keeps_its_frame(model):
    turn = Rotation.from_rotvec([1.0, -2.0, 0.5]).as_matrix()
    placed = place_montage("10-20", model, fiducials=MARKS)
    found = place_montage("10-20", turned(model, turn), fiducials=MARKS @ turn.T)
    assert apart({n: p @ turn for n, p in positions(found).items()}, placed).max() < 0.7
    bare = as_model(replace(head_of(model), provenance={}, subjects_dir=None))
    with pytest.raises(ValueError, match="Give its fiducials"):
        place_montage("10-20", turned(bare, turn))
    for axes in np.eye(3), np.array([[0, 1, 0], [0, 0, -1], [-1, 0, 0]]):
        found = positions(place_montage("10-20", turned(bare, axes)))
        assert apart({n: p @ axes for n, p in found.items()}, placed).max() < 3
    trans = mne.channels.compute_native_head_t(placed)
    in_head = place_montage("10-20", model, trans=trans)
    expected = {n: apply_trans(trans, p) for n, p in positions(placed).items()}
    assert apart(in_head, expected).max() < 1


def test_a_fitted_cap_agrees_with_the_arcs(model):
    cap = make_standard_montage("biosemi64")
    by_arcs = positions(place_montage(cap, model, fiducials=MARKS))
    for hidden in cap.ch_names, cap.ch_names[5::7]:
        own = cap.copy()
        own.rename_channels({name: f"x{name}" for name in hidden})
        found = positions(place_montage(own, model, fiducials=MARKS))
        distances = apart({name: found[f"x{name}"] for name in hidden}, by_arcs)
        assert np.median(distances) < 1.5 and distances.max() < 7


def test_names_that_only_look_like_the_systems_are_fitted(model):
    placed = positions(place_montage("biosemi128", model, fiducials=MARKS))
    system = positions(place_montage(["cz", "C3"], model, fiducials=MARKS))
    assert np.linalg.norm(placed["A1"] - system["cz"]) < 1e-3
    assert placed["C3"][0] > 0 > system["C3"][0]
    net = np.array([*positions(place_montage("GSN-HydroCel-257", model)).values()])
    assert SCALP.nearest(net).distances.max() < 0.005
    gaps = np.sort(np.linalg.norm(net[:, None] - net, axis=2), axis=1)[:, 1]
    assert gaps.min() > 0.008  # none has slid onto another


def test_ears_and_mastoids_go_by_their_names(model):
    names = "Fp1 Fp2 T3 T4 Cz A1 A2 M1 M2".split()  # noqa: SIM905
    whole = next(t.name for t in tables() if "m1" in t.positions)
    assert apart(place_montage(names, model), place_montage(whole, model)).max() < 1


def test_bad_input_is_named(model):
    far = mne.Transform("head", "mri")
    far["trans"][2, 3] = 0.3
    bare = mne.channels.make_dig_montage(
        {f"X{i}": at for i, at in enumerate(SCALP.vertices[::40])}
    )
    for montage, options, words in [
        (["Cz", "EOG"], {}, "no position: EOG"),
        ([], {}, "no electrodes"),
        (bare, {}, "Add its nasion"),
        ("10-20", dict(fiducials=1e3 * MARKS), "in metres"),
        ("10-20", dict(fiducials=MARKS[::-1]), "not swapped"),
        ("10-20", dict(fiducials=MARKS[[0, 0, 2]]), "one line"),
        ("10-20", dict(fiducials={"nasion": MARKS[1]}), "lpa, nasion and rpa"),
        ("10-20", dict(fiducials=MARKS, inion=[0, 0, 0]), "The inion"),
        ("10-20", dict(trans=far), "outside the model"),
    ]:
        with pytest.raises(ValueError, match=words):
            place_montage(montage, model, **options)
