"""Comparing forward solutions whose difference is known."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fem.validation import compare_forwards, layouts

AXES = layouts.random_axes(12, np.random.default_rng(0))


def solve(sources=slice(None), scale=1.0):
    info = layouts.sensor_info(0.09 * layouts.spiral(20), *layouts.vectorview())
    pos = {"rr": 0.05 * AXES[sources, 0], "nn": AXES[sources, 1]}
    sigmas = scale * np.array([0.33, 1.0, 0.004, 0.33])
    sphere = mne.make_sphere_model((0, 0, 0), 0.09, sigmas=sigmas)
    src = mne.setup_volume_source_space(pos=pos)
    return mne.make_forward_solution(info, None, src, sphere)


@pytest.fixture(scope="module")
def forward():
    return solve()


def test_doubling_conductivities_halves_eeg_and_leaves_meg(forward):
    found = compare_forwards(solve(scale=2), forward)
    assert_allclose(found.mag["eeg"], 0.5, rtol=1e-3)
    assert_allclose(found.relative_error["eeg"], 0.5, rtol=1e-3)
    assert found.rdm["eeg"].max() < 1e-3
    assert found.relative_error["meg"].max() < 1e-9
    assert "50.00" in repr(found).splitlines()[5]


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize("change", [{"surf_ori": True}, {"force_fixed": True}])
def test_order_subsets_orientation_and_reference_do_not_count(forward, change, swap):
    other = mne.convert_forward_solution(solve([7, 2, 3]), **change)
    other["sol"]["data"][306:] -= other["sol"]["data"][306].copy()
    other = mne.pick_channels_forward(other, other.ch_names[::-2], ordered=True)
    before = other["sol"]["data"].copy()
    found = compare_forwards(*(other, forward)[:: -1 if swap else 1])
    assert [len(found.ch_names[kind]) for kind in ("meg", "eeg")] == [153, 10]
    assert len(found.rr) == 3
    assert max(errors.max() for errors in found.relative_error.values()) < 1e-6
    assert_allclose(other["sol"]["data"], before, rtol=0)


def test_gradiometers_weigh_as_two_centimetres(forward):
    other, grad = forward.copy(), mne.pick_types(forward["info"], meg="grad")
    other["sol"]["data"][grad] = 0
    squares = (forward["sol"]["data"][:306, :3] ** 2).sum(axis=1)
    squares[grad] *= 0.02**2
    found = compare_forwards(other, forward).relative_error["meg"][0]
    assert_allclose(found**2, squares[grad].sum() / squares.sum())


def test_nothing_in_common(forward):
    with pytest.raises(ValueError, match="share no source"):
        compare_forwards(solve([0]), solve([1]))
    eeg, meg = (mne.pick_types_forward(forward, x, not x) for x in (False, True))
    with pytest.raises(ValueError, match="share no channel"):
        compare_forwards(eeg, meg)
    with pytest.raises(TypeError, match="read_forward_solution"):
        compare_forwards("a-fwd.fif", forward)
