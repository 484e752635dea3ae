"""Forwards for many conductivities, against direct solutions and the series."""

import pickle
from functools import cache

import numpy as np
import pytest

import mne_fem
from mne_fem.uncertainty.conductivity.interpolation import SparseGrid, node
from mne_fem.validation import eeg_sphere, layouts
from tests.real_data import source_errors
from tests.spheres import ELECTRODES, INFO, RADII, dipoles, sphere
from tests.uncertainty.heads import EEG, MEG, lopsided, matrix

POINTS = np.vstack([dipoles(0.03, 20), dipoles(0.066, 20)])
SRC = layouts.point_sources(POINTS)
RANGES = {"skull": (0.002, 0.03), "scalp": (0.2, 0.6)}


@cache
def family():
    return mne_fem.make_forward_family(INFO, None, SRC, lopsided(), RANGES)


@pytest.mark.parametrize("seed", range(3))
def test_any_conductivities_agree_with_a_direct_solution(seed):
    rng = np.random.default_rng(seed)
    values = {name: np.exp(rng.uniform(*np.log(ends))) for name, ends in RANGES.items()}
    model = lopsided().with_conductivity(values)
    direct = mne_fem.make_forward_solution(INFO, None, SRC, model)
    found = family().make_forward(values)
    assert found.ch_names == direct.ch_names
    np.testing.assert_array_equal(found["source_rr"], direct["source_rr"])
    for rows in (EEG, MEG):
        assert source_errors(matrix(found)[rows], matrix(direct)[rows]).max() < 1e-3


def test_the_sphere_follows_the_series_with_its_own_tissue_varied():
    found = mne_fem.make_forward_family(
        INFO, None, SRC, sphere(16), {"brain": (0.2, 0.6)}, meg=False, tolerance=0.3
    )
    for brain in (0.2, 0.27, 0.6):
        exact = eeg_sphere(ELECTRODES, POINTS, RADII, (brain, 1.79, 0.01, 0.43))
        gain = matrix(found.make_forward({"brain": brain}))
        assert source_errors(gain, exact).max() < 0.015


def test_a_tissue_left_out_has_the_models_value_and_forwards_share_nothing():
    first = family().make_forward({"scalp": 0.3, "skull": 0.006})
    expected = matrix(first).copy()
    matrix(first)[:], first["src"][0]["rr"][:], first["info"]["bads"] = (
        0,
        0,
        ["EEG 040"],
    )
    second = pickle.loads(pickle.dumps(family())).make_forward({})
    np.testing.assert_array_equal(matrix(second), expected)
    np.testing.assert_array_equal(second["source_rr"], POINTS)
    assert second["info"]["bads"] == []
    assert 0 < family().error <= 0.1 and family().ranges == RANGES
    assert "skull 0.002 to 0.03" in repr(family()) and "<td>" in family()._repr_html_()


@pytest.mark.parametrize(
    "values, error, message",
    [
        ({"skull": 0.031}, ValueError, "from 0.002 to 0.03 S/m, got 0.031"),
        ({"scalp": 0.19}, ValueError, "from 0.2 to 0.6"),
        ({"skull": np.nan}, ValueError, "got nan"),
        ({"skull": (0.004, 0.01)}, ValueError, "must be a number"),
        ({"brain": 0.3}, ValueError, "varies only"),
        (0.01, TypeError, "by tissue name"),
    ],
)
def test_values_outside_the_ranges_are_refused(values, error, message):
    with pytest.raises(error, match=message):
        family().make_forward(values)


@pytest.mark.parametrize(
    "ranges, options, error, message",
    [
        ({}, {}, TypeError, "ranges must be a dict"),
        ({"skull": 0.01}, {}, ValueError, "The range of skull"),
        ({"skull": (0.03, 0.002)}, {}, ValueError, "a lowest and a higher"),
        ({"skull": (0, 0.002)}, {}, ValueError, "both positive"),
        ({"bone": (0.002, 0.03)}, {}, ValueError, "no tissue 'bone'"),
        (RANGES, dict(tolerance=1e-3), ValueError, "to 10 percent"),
    ],
)
def test_bad_input(ranges, options, error, message):
    with pytest.raises(error, match=message):
        mne_fem.make_forward_family(INFO, None, SRC, lopsided(), ranges, **options)


def test_sparse_interpolation_stops_near_the_error_that_it_foresees():
    def function(x):  # its poles are at an imaginary part of pi in the exponents
        return 1 / (1 + np.exp(1.4 * x[..., 0]) + np.exp(0.5 * x[..., 1]))

    terms, surpluses = SparseGrid(np.pi / np.array([1.4, 0.5])), []
    while sum((missing := terms.missing()).values()) > 1e-5:
        term = max(missing, key=missing.get)
        surpluses.append(function(node(term)) - terms.weights(node(term)) @ surpluses)
        terms.add(term, abs(surpluses[-1]))
    points = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    errors = [terms.weights(point) @ surpluses - function(point) for point in points]
    assert np.abs(errors).max() < 1e-4 and len(surpluses) < 60
