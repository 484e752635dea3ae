"""Dipoles as a Forward and an estimate, against MNE's and the exact solutions."""

from functools import cache

import mne
import numpy as np
import pytest

import mne_fem
from mne_fem.validation import eeg_sphere
from tests.spheres import CONDUCTIVITY, ELECTRODES, INFO, RADII, dipoles, sphere

TRANS = mne.Transform("head", "mri", mne.transforms.rotation(0.3, 0.2, 0.1))
AXES = np.array([[0.6, 0.8, 0], [0, 0, 1], [0, -1, 0]])


def three(times=(0.1, 0.2, 0.3), radius=0.05, axes=AXES):
    return mne.Dipole(times, dipoles(radius, 3), [1e-8, 2e-8, 3e-8], axes, [100] * 3)


@cache
def transfer():
    return mne_fem.make_transfer(INFO, TRANS, sphere())


def test_it_is_mnes_result():
    ball = mne.make_sphere_model((0, 0, 0), RADII[-1])
    theirs, their_stc = mne.make_forward_dipole(three(), ball, INFO)
    ours, stc = mne_fem.make_forward_dipole(three(), ball, INFO)
    for rows in (slice(30), slice(30, None)):
        a, b = ours["sol"]["data"][rows], theirs["sol"]["data"][rows]
        assert np.linalg.norm(a - b) < 0.005 * np.linalg.norm(b)
    for key in ("source_rr", "source_nn", "source_ori", "surf_ori", "coord_frame"):
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-12)
    np.testing.assert_array_equal(stc.data, their_stc.data)
    np.testing.assert_allclose(stc.times, their_stc.times)
    bare = mne.make_sphere_model((0, 0, 0), None)
    meg, _ = mne_fem.make_forward_dipole(three(), bare, INFO, eeg=False)
    np.testing.assert_allclose(meg["sol"]["data"], theirs["sol"]["data"][:30])


@pytest.mark.parametrize("solved", [False, True])
def test_each_dipole_shows_at_its_own_time(solved):
    given = three(times=(0.2, 0.1, 0.2))
    info = mne.pick_info(INFO, range(40, 62))
    head = transfer() if solved else sphere()
    forward, stc = mne_fem.make_forward_dipole(
        [given[:1], given[1:]], head, info, TRANS
    )
    gain = eeg_sphere(ELECTRODES[10:], given.pos, RADII, CONDUCTIVITY).reshape(-1, 3, 3)
    a, b, c = np.einsum("cdk,dk,d->dc", gain, given.ori, given.amplitude)
    data = mne.apply_forward(forward, stc, info).data
    np.testing.assert_allclose(data.T, [b, a + c], atol=0.005 * np.abs(c).max())


def test_uneven_times_give_a_list():
    with pytest.warns(RuntimeWarning, match="unevenly"):
        _, stcs = mne_fem.make_forward_dipole(three((0.1, 0.2, 0.4)), transfer())
    assert [(s.tmin, s.data.argmax()) for s in stcs] == [(0.1, 0), (0.2, 1), (0.4, 2)]


def test_what_does_not_belong_is_refused():
    moved, referenced, renamed = (INFO.copy() for _ in range(3))
    moved["dev_head_t"]["trans"][0, 3] = 0.01
    referenced["chs"][-1]["loc"][3:6] = ELECTRODES[0]
    mne.rename_channels(renamed, {"EEG 061": "other"})
    for changes, text in [
        (dict(dipole=three(radius=0.089)), "outside the source tissue"),
        (dict(dipole=three(axes=AXES * [[1], [0], [1]])), "dipoles 1 .* no orient"),
        (dict(info=moved), "head position"),
        (dict(info=referenced), "reference of EEG 061"),
        (dict(info=renamed), "lacks the channels other"),
        (dict(trans=mne.Transform("head", "mri")), "trans differs"),
        (dict(order=1), "Give order to make_transfer"),
    ]:
        with pytest.raises(ValueError, match=text):
            mne_fem.make_forward_dipole(
                **dict(dipole=three(), bem=transfer()) | changes
            )
