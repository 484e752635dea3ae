"""Real MEG systems on a sphere, against MNE's formula for it."""

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose

import mne_fem
from mne_fem.sensors.coils import Coils
from mne_fem.validation import layouts, relative_error
from tests.spheres import INFO, sphere


def _fitting_ball(info, gap):
    """Return the centre and the radius of a ball that comes this close to a coil."""
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    coils = apply_trans(info["dev_head_t"], [info["chs"][i]["loc"][:3] for i in picks])
    center = np.linalg.lstsq(np.c_[2 * coils, np.ones(len(coils))], (coils**2).sum(1))[
        0
    ][:3]
    return center, np.linalg.norm(coils - center, axis=1).min() - gap


def _error(info, ball, **options):
    """Return the largest error of tangential dipoles down to 2 mm inside the brain."""
    center, radius = ball
    radii = radius * np.array([0.87, 0.93, 1])
    model = mne_fem.make_sphere_model(radii, [0.3, 0.006, 0.3], center=center)
    axes = layouts.random_axes(60, np.random.default_rng(0))
    depths = np.linspace(0.3 * radius, radii[0] - 0.002, 60)
    src = layouts.point_sources(center + depths[:, None] * axes[:, 0])
    fem = {key: options.pop(key) for key in ["source_model"] if key in options}
    ours = mne_fem.make_forward_solution(
        info, None, src, model, eeg=False, **options, **fem
    )
    formula = mne.make_sphere_model(center, None)
    theirs = mne.make_forward_solution(info, None, src, formula, eeg=False, **options)
    assert ours.ch_names == theirs.ch_names
    gains = (f["sol"]["data"].reshape(f["nchan"], -1, 3) for f in (ours, theirs))
    return relative_error(
        *(np.einsum("cnk,nk->cn", g, axes[:, 1]) for g in gains)
    ).max()


def _thinned(raw, step):
    """Keep the reference channels, and every so-manieth of the others."""
    picks = mne.pick_types(raw.info, meg=True, ref_meg=False, exclude=[])
    return raw.drop_channels([raw.ch_names[i] for i in np.delete(picks, np.s_[::step])])


@pytest.fixture
def ctf(data):
    return _thinned(mne.io.read_raw_fif(data / "meg/ctf_comp_raw.fif", preload=True), 9)


@pytest.mark.parametrize("grade", range(4))
def test_ctf_at_every_grade_with_bad_channels(ctf, grade):
    info = ctf.apply_gradient_compensation(grade).info
    references = mne.pick_types(info, meg=False, ref_meg=True)
    info["bads"] = [info.ch_names[references[3]], info.ch_names[references[-1] + 2]]
    assert _error(info, _fitting_ball(info, 0.02)) < 0.005


@pytest.mark.parametrize("how", ["dropped", "ignored"])
def test_ctf_without_its_references(ctf, how):
    if how == "dropped":
        ctf.pick(mne.pick_types(ctf.info, meg=True, ref_meg=False))
        with pytest.raises(ValueError, match="grade 3.*ignore_ref=True"):
            mne_fem.make_transfer(ctf.info, None, sphere(25))
    assert _error(ctf.info, _fitting_ball(ctf.info, 0.02), ignore_ref=True) < 0.005


def test_kit_and_4d_need_their_head_position(data):
    kit = mne.io.read_raw_kit(data / "meg/test.sqd")
    bti = mne.io.read_raw_bti(data / "meg/4d/c,rfDC", data / "meg/4d/config", None)
    for raw, reader in (kit, "read_raw_kit"), (bti, "read_raw_bti"):
        with pytest.raises(ValueError, match=f"where the head was.*{reader}"):
            mne_fem.make_transfer(raw.info, None, sphere(25), ignore_ref=True)


def test_kit_needs_ignore_ref_as_in_mne(data):
    names = ("test.sqd", "test_mrk.sqd", "test_elp.txt", "test_hsp.txt")
    info = _thinned(
        mne.io.read_raw_kit(*(data / "meg" / name for name in names)), 5
    ).info
    with pytest.raises(NotImplementedError, match="ignore_ref=True"):
        mne_fem.make_transfer(info, None, sphere(25))
    assert _error(info, _fitting_ball(info, 0.02), ignore_ref=True) < 0.005


def test_real_opms_without_a_position_are_named(data):
    info = mne.io.read_info(data / "meg/fil_opm-info.fif")
    info = mne.pick_info(info, mne.pick_types(info, meg=True, exclude=[]))
    placed = np.array([np.isfinite(ch["loc"]).all() for ch in info["chs"]])
    with pytest.raises(RuntimeError, match=info.ch_names[np.argmin(placed)]):
        mne_fem.make_transfer(info, None, sphere(25))
    info = mne.pick_info(info, np.flatnonzero(placed))
    assert _error(info, _fitting_ball(info, 0.003)) < 0.005


@pytest.mark.parametrize("source_model", ["multipole", "localized_subtraction"])
@pytest.mark.parametrize("gap", [0.002, 0.005])
def test_three_axis_opms_close_to_the_scalp(gap, source_model):
    coils, types = layouts.vector_magnetometers((0.09 + gap) * layouts.spiral(21))
    types[:] = mne.io.constants.FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    info = layouts.sensor_info(np.empty((0, 3)), coils, types)
    assert _error(info, (np.zeros(3), 0.09), source_model=source_model) < 0.005


def test_a_coil_of_the_users_own(tmp_path):
    rows = "1 0 0 0 0 0 1\n-0.5 0.004 0 0.02 0 0.6 0.8\n"
    path = tmp_path / "coil_def.dat"
    path.write_text(
        "".join(f'2 9999 {level} 2 0.01 0.02 "Odd"\n{rows}' for level in range(3))
    )
    coils, types = layouts.vector_magnetometers(0.12 * layouts.spiral(10))
    info = layouts.sensor_info(np.empty((0, 3)), coils, np.full_like(types, 9999))
    with pytest.raises(RuntimeError, match="coil definition not found"):
        mne_fem.make_transfer(info, None, sphere(25))
    with mne.use_coil_def(path):
        assert _error(info, (np.zeros(3), 0.09)) < 0.005


def test_on_inside_can_warn_or_ignore():
    info = INFO.copy()
    info["chs"][0]["loc"][:3] = [0, 0, 0.09]
    with pytest.warns(RuntimeWarning, match="1 MEG sensor inside"):
        warned = mne_fem.make_transfer(info, None, sphere(25), on_inside="warn")
    ignored = mne_fem.make_transfer(info, None, sphere(25), on_inside="ignore")
    assert_allclose(warned.gain([0, 0, 0.03]), ignored.gain([0, 0, 0.03]))


def test_vector_potential_is_biot_and_savart():
    rng = np.random.default_rng(0)
    coils = Coils(np.array([1, 3, 2]), 1 + rng.random((6, 3)), rng.normal(size=(6, 3)))
    point, current = rng.random((2, 3))
    offsets = coils.points - point
    fields = (
        1e-7
        * np.cross(current, offsets)
        / np.linalg.norm(offsets, axis=1)[:, None] ** 3
    )
    expected = np.add.reduceat((fields * coils.normals).sum(axis=1), [0, 1, 4])
    found = current @ coils.vector_potential(slice(0, 3), point[None])[0]
    assert_allclose(found, np.pad(expected, (0, 29)), rtol=1e-4)
