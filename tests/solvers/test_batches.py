"""Blocks of any width give the same columns."""

import numpy as np
import pytest

import mne_fem
from mne_fem.solvers import batches
from mne_fem.validation import layouts
from tests.spheres import dipoles, sphere


@pytest.mark.parametrize(("count", "wide_ones"), [(44, 0), (133, 4)])
def test_narrow_blocks_change_nothing(count, wide_ones, monkeypatch):
    coils = layouts.vector_magnetometers(0.11 * layouts.spiral(4))
    info = layouts.sensor_info(0.092 * layouts.spiral(count), *coils)
    wide = mne_fem.make_transfer(info, None, sphere(25)).gain(dipoles(0.06))
    widths, solve = [], batches.solve
    monkeypatch.setattr(batches, "_LARGE", 0)
    monkeypatch.setattr(
        batches, "solve", lambda m, b, *a: widths.append(b.shape[-1]) or solve(m, b, *a)
    )
    narrow = mne_fem.make_transfer(info, None, sphere(25)).gain(dipoles(0.06))
    assert sorted(widths) == [16] * (2 if wide_ones else 4) + [32] * wide_ones
    assert (np.abs(narrow - wide) < 1e-4 * np.abs(wide).max(axis=1)[:, None]).all()


def test_narrow_blocks_change_no_estimate_or_derivative(monkeypatch):
    coils = layouts.vector_magnetometers(0.11 * layouts.spiral(14))
    info = layouts.sensor_info(0.092 * layouts.spiral(40), *coils)
    job = info, None, layouts.point_sources(dipoles(0.06, 20)), sphere(25)

    def results():
        slopes = mne_fem.make_conductivity_jacobian(*job, "skull")["skull"]
        return [*mne_fem.estimate_error(*job).median.values()], slopes["sol"]["data"]

    estimates, slopes = results()
    monkeypatch.setattr(batches, "_LARGE", 0)
    found = results()
    np.testing.assert_allclose(found[0], estimates, rtol=0.01)
    # By channel, since coils' values are many orders below electrodes'.
    changes, sizes = np.linalg.norm([found[1] - slopes, slopes], axis=2)
    assert (changes < 0.01 * sizes).all()
