"""A bipolar channel's row is the difference of its two contacts' rows."""

from functools import cache

import h5py
import mne
import numpy as np
import pytest
from mne.io.constants import FIFF

import mne_fem
from mne_fem.cli import main
from mne_fem.formats.hdf5 import read_json, write_json
from mne_fem.forward.electrodes.wiring import read_wiring
from mne_fem.validation import eeg_sphere, layouts
from tests.spheres import CONDUCTIVITY, RADII, dipoles, sphere

SHAFT = {f"L-A {i + 1}": (0.03 + 0.0035 * i, 0.004, 0.02) for i in range(6)}
CAP = dict(zip("ABCDEFGHIJ", RADII[-1] * layouts.spiral(10), strict=True))
POINTS = np.vstack([dipoles(0.06, 8), [[0.035, 0.007, 0.021], [0.026, 0.004, 0.02]]])


def recording(positions, kinds="seeg"):
    info = mne.create_info(list(positions), 1000.0, kinds)
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    return mne.EvokedArray(np.zeros((len(positions), 1)), info)


def chain(evoked, **options):
    names = evoked.ch_names
    return mne.set_bipolar_reference(evoked, names[:-1], names[1:], **options)


def exact(positions):
    return eeg_sphere(np.array(list(positions)), POINTS, RADII, CONDUCTIVITY)


def error(gain, truth):
    """Return the largest relative error of a source, over all the channels."""
    sizes = np.linalg.norm(
        np.reshape([gain - truth, truth], (2, len(gain), -1, 3)), axis=(1, 3)
    )
    return (sizes[0] / sizes[1]).max()


def pairs_of(info, montage=None):
    leads = read_wiring(info, montage, np.eye(4), np.eye(4)).leads
    return [(a.name, c and c.name) for a, c in leads.values()]


@cache
def shaft_transfer():
    plain = recording(SHAFT)
    info = chain(plain).info
    return mne_fem.make_transfer(info, None, sphere(10), montage=plain.get_montage())


def test_pairs_on_a_shaft_match_the_series():
    truth = -np.diff(exact(SHAFT.values()), axis=0)
    assert error(shaft_transfer().gain(POINTS), truth) < 0.01


def test_scalp_pairs_lose_the_recordings_reference():
    plain = recording(CAP, "eeg")
    for channel in plain.info["chs"]:
        channel["loc"][3:6] = 0, RADII[-1], 0
    info = chain(plain, drop_refs=False).info
    src = layouts.point_sources(POINTS)
    gain = mne_fem.make_forward_solution(info, None, src, sphere())["sol"]["data"]
    rows = exact(CAP.values()) - exact([(0, RADII[-1], 0)])
    assert error(gain[:10], rows) < 0.01
    assert error(gain[10:], -np.diff(rows, axis=0)) < 0.01


def test_pairs_and_references_between_scalp_and_depth():
    first, second, *_ = SHAFT
    both = {first: SHAFT[first], second: SHAFT[second], "A": CAP["A"], "B": CAP["B"]}
    plain = recording(both, ["seeg", "seeg", "eeg", "eeg"])
    plain.info["chs"][1]["loc"][3:6] = CAP["C"]
    paired = mne.set_bipolar_reference(plain, [first, "A"], ["B", first])
    transfer = mne_fem.make_transfer(
        paired.info, None, sphere(), montage=plain.get_montage()
    )
    one, two, a, b, c = exact([*both.values(), CAP["C"]])
    truth = {f"A-{first}": a - one, second: two - c, f"{first}-B": one - b}
    assert transfer.ch_names == list(truth)
    assert error(transfer.gain(POINTS), np.array(list(truth.values()))) < 0.01


def test_a_saved_transfer_keeps_its_pairs_and_an_old_one_refuses_them(tmp_path):
    def as_in_format_1(transfer):
        transfer.save(name := tmp_path / "a-transfer.h5", overwrite=True)
        gain = mne_fem.read_transfer(name).gain(POINTS)
        np.testing.assert_array_equal(gain, transfer.gain(POINTS))
        with h5py.File(name, "r+") as root:
            description = read_json(root, "description")
            del root["description"], description["bipolar"]
            write_json(root, "description", description)
        return mne_fem.read_transfer(name)

    with pytest.raises(ValueError, match="L-A 1-L-A 2.*are wrong"):
        as_in_format_1(shaft_transfer())
    raw = mne.set_bipolar_reference(recording(SHAFT), "L-A 1", "L-A 2", drop_refs=False)
    both = mne_fem.make_transfer(raw.info, None, sphere(25))
    with pytest.warns(RuntimeWarning, match="L-A 1-L-A 2.*left out"):
        rest = as_in_format_1(both)
    assert rest.ch_names == rest.info.ch_names == list(SHAFT)
    np.testing.assert_array_equal(rest.gain(POINTS), both.gain(POINTS)[:-1])


@pytest.mark.parametrize("drop_refs", [True, False])
def test_a_fit_finds_the_dipole_whatever_the_reference(drop_refs):
    plain, moment = recording(CAP, "eeg"), np.array([1e-8, 2e-8, 0])
    plain.data[:, 0] = exact(CAP.values())[:, :3] @ moment + 1e-5
    evoked = chain(plain, drop_refs=drop_refs)
    transfer = mne_fem.make_transfer(
        evoked.info, None, sphere(), montage=plain.get_montage()
    )
    dipole, residual = mne_fem.fit_dipole(
        evoked, mne.make_ad_hoc_cov(evoked.info), transfer
    )
    assert np.linalg.norm(dipole.pos[0] - POINTS[0]) < 5e-4
    np.testing.assert_allclose(dipole.amplitude, np.linalg.norm(moment), rtol=0.02)
    assert not drop_refs or not residual.info["projs"]
    assert np.abs(residual.data).max() < 0.01 * np.ptp(plain.data)


def test_fits_close_to_shafts_do_not_stop_on_the_wrong_side():
    starts = [(0.02, 0, 0), (0.02, 0.015, 0.01), (0.025, -0.01, 0.02)]
    steps = 3.5e-3 * np.array([(1, 0.1, 0), (1, 0.2, 0.2), (0.9, -0.2, 0.4)])
    contacts = (
        (starts + np.arange(8)[:, None, None] * steps).swapaxes(0, 1).reshape(-1, 3)
    )
    names = np.array([[f"{shaft}{i}" for i in range(8)] for shaft in "ABC"])
    plain = recording(dict(zip(names.ravel().tolist(), contacts, strict=True)))
    anodes, cathodes = names[:, :-1].ravel().tolist(), names[:, 1:].ravel().tolist()
    info = mne.set_bipolar_reference(plain, anodes, cathodes).info
    points = contacts + np.linspace(0.002, 0.008, 24)[:, None] * layouts.spiral(24)
    gain = eeg_sphere(contacts, points, RADII, CONDUCTIVITY).reshape(3, 8, -1, 3)
    moments = 1e-8 * np.random.default_rng(0).normal(size=(24, 3))
    data = -np.diff((gain * moments).sum(axis=3), axis=1).reshape(21, -1)
    transfer = mne_fem.make_transfer(info, None, sphere(), montage=plain.get_montage())
    cov = mne.Covariance(1e-12 * np.eye(21), info.ch_names, [], [], 100)
    dipole, _ = mne_fem.fit_dipole(mne.EvokedArray(data, info), cov, transfer)
    assert dipole.gof.min() > 99.99
    assert np.percentile(np.linalg.norm(dipole.pos - points, axis=1), 75) < 5e-4


def test_mne_inverts_pairs_given_an_average_projector():
    src = layouts.point_sources(POINTS)
    forward = shaft_transfer().make_forward(src)
    evoked = chain(recording(SHAFT))
    evoked.data[:, 0] = -np.diff(exact(SHAFT.values())[:, 3 * 8]) * 1e-8
    evoked.set_eeg_reference(projection=True)
    cov = mne.Covariance(1e-12 * np.eye(5), evoked.ch_names, [], [], 100)
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, forward, cov, depth=None
    )
    stc = mne.minimum_norm.apply_inverse(evoked, inverse, 1e-2, "MNE")
    assert stc.data.argmax() == 8


def test_names_with_hyphens_and_spaces_in_any_pairing():
    rng = np.random.default_rng(0)
    for pattern in ("A{}", "L-A {}", "{}-1", "x-y-{}'", "B {}") * 4:
        names = [pattern.format(i) for i in range(6)]
        plain = recording(
            dict(zip(names, rng.uniform(0.01, 0.04, (6, 3)), strict=True))
        )
        pairs = sorted({tuple(rng.permutation(names)[:2].tolist()) for _ in range(5)})
        paired = mne.set_bipolar_reference(plain, *map(list, zip(*pairs, strict=True)))
        assert pairs_of(paired.info, plain.get_montage())[-len(pairs) :] == pairs


def test_a_cathode_is_found_as_the_anode_of_another_pair():
    paired = mne.set_bipolar_reference(recording(CAP, "eeg"), [*"ABC"], [*"BCA"])
    assert pairs_of(paired.info)[-3:] == [("A", "B"), ("B", "C"), ("C", "A")]


def test_a_montage_is_moved_to_the_head_as_by_set_montage():
    fiducials = dict(lpa=(-0.07, 0, 0.01), nasion=(0.01, 0.1, 0), rpa=(0.07, 0, 0.02))
    montage = mne.channels.make_dig_montage(SHAFT, **fiducials, coord_frame="mri")
    plain = recording(SHAFT).set_montage(montage)
    leads = read_wiring(chain(plain).info, montage, np.eye(4), np.eye(4)).leads
    last = plain.info["chs"][-1]["loc"][:3]
    np.testing.assert_allclose(leads["L-A 5-L-A 6"].cathode.position, last)


def test_pairs_without_marks_or_positions_as_in_an_edf_file():
    info = mne.create_info(["Fp1-F7", "F7 - T7"], 100.0, "eeg")
    assert pairs_of(info, "easycap-M1") == [("Fp1", "F7"), ("F7", "T7")]
    with pytest.raises(RuntimeError, match="Fp1-F7.*pass montage="):
        pairs_of(info)


def test_a_lost_mark_is_noticed():
    plain = recording(SHAFT)
    info = chain(plain).set_channel_types({"L-A 1-L-A 2": "ecog"}).info
    assert pairs_of(info, plain.get_montage())[0] == ("L-A 1", "L-A 2")
    with pytest.raises(ValueError, match="A1-A2 are named like bipolar"):
        pairs_of(recording({"A1-A2": (0.01, 0, 0), "G-1": (0.02, 0, 0)}).info)


def test_a_channel_may_hold_its_own_cathode():
    locs = [dict(loc=np.r_[CAP[a], CAP[c], np.zeros(6)]) for a, c in ("AB", "CD")]
    evoked = mne.set_bipolar_reference(
        recording(CAP, "eeg"), [*"AC"], [*"BD"], ["x", "y"], locs
    )
    leads = read_wiring(evoked.info, None, np.eye(4), np.eye(4)).leads
    np.testing.assert_allclose(leads["y"].cathode.position, CAP["D"])


def test_an_inherited_reference_is_not_taken_for_the_cathode(sample):
    evoked = mne.read_evokeds(sample.evoked, 0, proj=False).del_proj()
    evoked = mne.set_bipolar_reference(evoked, "EEG 001", "EEG 002", "x")
    for info in (evoked.info, evoked.copy().pick(["x"]).info):
        with pytest.raises(ValueError, match="bipolar channels x: .*montage="):
            pairs_of(info)


def test_what_cannot_be_known_is_refused():
    plain = recording(SHAFT)
    with pytest.raises(ValueError, match="L-A 5-L-A 6: .*montage=.*drop_refs"):
        mne_fem.make_transfer(chain(plain).info, None, sphere())
    with pytest.raises(ValueError, match="Cannot find both"):
        pairs_of(chain(chain(plain)).info, plain.get_montage())
    moved = recording({name: np.add(at, 0.002) for name, at in SHAFT.items()})
    with pytest.raises(ValueError, match=r"L-A 1-L-A 2 \(3.5 mm\)"):
        pairs_of(chain(plain).info, moved.get_montage())
    with pytest.raises(TypeError, match="montage must be"):
        pairs_of(plain.info, SHAFT)
    odd = recording(dict(zip(["A", "B-C", "A-B", "C"], SHAFT.values(), strict=False)))
    with pytest.raises(ValueError, match="more than one way: A-B-C"):
        pairs_of(mne.set_bipolar_reference(odd, "A", "B-C").info, odd.get_montage())
    twins = recording({"A": (0.01, 0, 0), "B": (0.01, 0, 0)})
    with pytest.raises(ValueError, match="A-B are at one place"):
        pairs_of(chain(twins, drop_refs=False).info)


def test_current_source_density_is_refused():
    sphere_fit = (0, 0, 0, RADII[-1])
    csd = mne.preprocessing.compute_current_source_density(
        recording(CAP, "eeg"), sphere_fit
    )
    with pytest.raises(RuntimeError, match="current source densities"):
        mne_fem.make_transfer(csd.info, None, sphere())
    for channel in csd.info["chs"]:
        channel["coil_type"] = FIFF.FIFFV_COIL_EEG
    with pytest.raises(RuntimeError, match="current source densities"):
        mne_fem.make_transfer(csd.info, None, sphere())


def test_marks_on_meg_channels():
    info = layouts.sensor_info([], *layouts.vector_magnetometers(0.11 * np.eye(3)[:1]))
    paired = chain(
        mne.EvokedArray(np.zeros((3, 1)), info).add_channels(
            [recording(CAP, "eeg")], force_update_info=True
        )
    )
    with pytest.raises(ValueError, match="MEG channels MAG 000-MAG 001.* are bipolar"):
        mne_fem.make_transfer(paired.info, None, sphere(), eeg=False)
    for channel in info["chs"]:
        channel["coil_type"] += 3 << 16
    with pytest.raises(ValueError, match="grade 3.*lost its reference channels"):
        mne_fem.make_transfer(info, None, sphere(), order=1)


def test_positions_marked_as_mri_coordinates_are_refused():
    info = recording(CAP, "eeg").info
    info["chs"][0]["coord_frame"] = FIFF.FIFFV_COORD_MRI
    trans = mne.Transform("head", "mri", mne.transforms.translation(0.001, 0, 0))
    with pytest.raises(ValueError, match="of A are marked as MRI"):
        mne_fem.make_transfer(info, trans, sphere(), order=1)


@pytest.mark.parametrize("montage", ["plain-ave.fif", "dig.fif", "mm.tsv"])
def test_the_command_takes_a_montage(tmp_path, monkeypatch, capsys, montage):
    monkeypatch.chdir(tmp_path)
    (plain := recording(CAP, "eeg")).save("plain-ave.fif")
    plain.get_montage().save("dig.fif", verbose="error")
    rows = [[name, *map(str, 1e3 * at)] for name, at in CAP.items()]
    lines = ["\t".join(row) for row in [["name", *"xyz"], *rows]]
    (tmp_path / "mm.tsv").write_text("\n".join(lines))
    chain(plain).save("pairs-ave.fif")
    layouts.point_sources(POINTS).save("a-src.fif")
    mne.Transform("head", "mri").save("a-trans.fif")
    sphere().save("a-fem.h5")
    command = "forward --meas pairs-ave.fif --trans a-trans.fif --src a-src.fif "
    command += "--bem a-fem.h5 -o a-fwd.fif"
    assert main(command.split()) == 1 and "--montage" in capsys.readouterr().err
    assert main([*command.split(), "--montage", montage]) == 0
    gain = mne.read_forward_solution("a-fwd.fif")["sol"]["data"]
    assert error(gain, -np.diff(exact(CAP.values()), axis=0)) < 0.01
