"""Calibrating a conductivity on data from the exact solutions in a sphere."""

from functools import cache

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

import mne_fem
from mne_fem.uncertainty.conductivity.misfit import Fit, _conclude
from mne_fem.validation import eeg_sphere, meg_sphere
from tests.spheres import COILS, ELECTRODES, INFO

RADII, TRUE = (0.078, 0.085, 0.092), 0.008
POSITION, MOMENT = np.array([0.03, -0.02, 0.045]), np.array([2e-8, 3e-8, 1e-8])
COV = mne.make_ad_hoc_cov(INFO, std=dict(mag=1e-13, eeg=3e-6))


@cache
def head(skull):
    if skull != TRUE:
        return head(TRUE).with_conductivity({"skull": skull})
    return mne_fem.make_sphere_model(RADII, (0.33, TRUE, 0.33), resolution=22)


def field(position=POSITION, moment=MOMENT):
    normals = np.tile(np.eye(3), (len(COILS), 1))
    meg = meg_sphere(np.repeat(COILS, 3, axis=0), normals, position[None])
    eeg = eeg_sphere(ELECTRODES, position[None], RADII, (0.33, TRUE, 0.33))
    return np.vstack([meg, eeg]) @ moment[:, None]


def evoked(data, nave=400):
    return mne.EvokedArray(data, INFO, nave=nave)


@pytest.mark.parametrize("start", [TRUE / 3, 3 * TRUE])
def test_the_skull_is_found_from_a_factor_of_three_off(start):
    response = evoked(field() * [0.1, 1, 0.5])
    fit = mne_fem.fit_conductivity(response, COV, None, head(start))
    assert fit.conductivity == pytest.approx(TRUE, rel=0.03) and not fit.doubts
    assert TRUE / 1.5 < fit.interval[0] < TRUE < fit.interval[1] < 1.5 * TRUE
    assert np.linalg.norm(fit.dipole.pos[0] - POSITION) < 5e-4
    assert fit.dipole.times[0] == pytest.approx(1e-3) and fit.dipole.gof[0] > 99.9
    moment = fit.dipole.amplitude[0] * fit.dipole.ori[0]
    np.testing.assert_allclose(moment, MOMENT, atol=1e-9)
    values = [tissue.conductivity for tissue in fit.model.tissues]
    assert values == pytest.approx([0.33, fit.conductivity, 0.33])
    assert fit.curve[fit.curve[:, 1].argmin(), 0] == fit.conductivity
    assert "95 % interval" in repr(fit) and "<td>skull" in fit._repr_html_()
    assert fit.plot(show=False).axes[0].get_title().startswith("skull: 0.00")
    plt.close("all")


def two_sources():
    return evoked(field() + field(-POSITION, MOMENT[::-1]))


@pytest.mark.parametrize(
    "make, options, message",
    [
        (lambda: evoked(field()).pick("meg"), {}, "MEG alone"),
        (lambda: evoked(field(), 100).pick("eeg"), {}, "data allow|makes up"),
        (lambda: evoked(field()), dict(bounds=(0.012, 0.05)), "edge of the range"),
        (two_sources, {}, "One dipole fits poorly"),
        (lambda: evoked(field() / 100, 1), {}, "No source stands out"),
    ],
)
def test_data_that_cannot_tell_give_no_number(make, options, message):
    with pytest.warns(RuntimeWarning, match=message):
        fit = mne_fem.fit_conductivity(make(), COV, None, head(TRUE), **options)
    assert np.isnan(fit.conductivity) and fit.model is None
    assert fit.interval[0] < TRUE and fit.interval[1] > 3 * fit.interval[0]
    assert "not determined" in repr(fit) and "Doubt" in fit._repr_html_()
    # The plot shades the interval, and has limits only where the number has them.
    axes = fit.plot(show=False).axes[0]
    corners = axes.patches[0].get_patch_transform().transform_path
    shaded = corners(axes.patches[0].get_path()).get_extents().intervalx
    np.testing.assert_allclose(shaded, np.clip(fit.interval, *fit.curve[[0, -1], 0]))
    labels = axes.get_legend_handles_labels()[1]
    assert labels[-1] in repr(fit) and "inf" not in repr(fit)
    if message in ("MEG alone", "One dipole fits poorly"):
        assert labels == ["solved", "no value is excluded"]
    plt.close("all")


def test_the_interval_covers_the_truth_under_correlated_noise():
    """In a linear model the profile is exact, and so must the coverage be."""
    rng, nodes = np.random.default_rng(0), np.linspace(-1, 1, 5)
    slope = rng.normal(size=100)
    slope *= 30 / np.linalg.norm(slope)
    root = np.eye(100) + np.outer(slope, slope) / 900  # twice the noise along the slope
    covered = []
    for noise in rng.normal(size=(300, 100)) @ root:
        fits = {x: Fit(None, None, noise - x * slope) for x in nodes}
        low, high = _conclude(fits, noise + 10, root @ root).interval
        covered.append(low < 0 < high)
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        (dict(evoked=INFO), TypeError, "must be an mne.Evoked"),
        (dict(tissue="bone"), ValueError, "no tissue 'bone'"),
        (dict(bounds=(0.03, 0.002)), ValueError, "bounds must be a lowest"),
        (dict(time=20), ValueError, "in seconds"),
        (dict(min_dist=-1), ValueError, "min_dist"),
        (dict(evoked=evoked(np.zeros((62, 1)))), ValueError, "all zero"),
        (dict(evoked=evoked(np.ones((62, 1))).pick(range(6))), ValueError, "rank 6"),
    ],
)
def test_bad_input(arguments, error, message):
    given = dict(evoked=evoked(field()), cov=COV, trans=None, model=head(TRUE))
    with pytest.raises(error, match=message):
        mne_fem.fit_conductivity(**given | arguments)
