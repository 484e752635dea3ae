"""On a sphere that MNE fits to a head, the electrodes are not on the sphere."""

import warnings

import mne
import numpy as np
import pytest

import mne_fem
from mne_fem.validation import eeg_sphere, layouts
from tests.real_data import source_errors
from tests.spheres import dipoles


def test_only_the_electrodes_places_set_mne_apart(sample):
    ball = mne.make_sphere_model("auto", "auto", sample.info)
    info = mne.pick_info(sample.info, mne.pick_types(sample.info, eeg=True)[::2])
    src = layouts.point_sources(points := ball["r0"] + dipoles(0.06))
    with pytest.warns(RuntimeWarning, match="off the sphere.*will differ"):
        ours = mne_fem.make_forward_solution(info, None, src, ball)["sol"]["data"]
    astray = mne.make_forward_solution(info, None, src, ball)["sol"]["data"]
    for channel in info["chs"]:
        ends = channel["loc"][:6].reshape(2, 3)
        ends -= ball["r0"]
        ends *= ball.radius / np.linalg.norm(ends, axis=1, keepdims=True)
        ends += ball["r0"]
    moved = mne.make_forward_solution(info, None, src, ball)["sol"]["data"]
    ends = np.array([channel["loc"][:6] for channel in info["chs"]]).reshape(-1, 3)
    radii, values = ([layer[k] for layer in ball["layers"]] for k in ("rad", "sigma"))
    exact = eeg_sphere(ends, points, radii, values, center=ball["r0"])
    exact = exact[::2] - exact[1::2]
    assert source_errors(ours, exact).max() < 0.002
    assert source_errors(moved, exact).max() < 0.01
    assert np.median(source_errors(astray, exact)) > 0.05
    with warnings.catch_warnings(action="error"):
        mne_fem.make_transfer(info, None, ball, order=1)
