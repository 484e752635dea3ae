"""A source model that is used where it does not hold says so."""

import warnings

import numpy as np
import pytest

import mne_fem
from mne_fem.validation import layouts
from tests.spheres import INFO, dipoles, sphere, worst_errors


def test_projected_subtraction_holds_in_the_depth_and_warns_at_an_interface():
    transfer = mne_fem.make_transfer(
        INFO, None, sphere(), source_model="projected_subtraction"
    )
    deep, shallow = dipoles(0.03), dipoles(0.076)
    with warnings.catch_warnings(action="error"):
        assert worst_errors(transfer.gain(deep), deep).max() < 4
    with pytest.warns(RuntimeWarning, match="'projected_subtraction' does not hold"):
        forward = transfer.make_forward(layouts.point_sources(shallow))
    assert worst_errors(forward["sol"]["data"], shallow).max() > 5


def test_the_warning_counts_the_sources_and_says_where_they_are():
    points = np.vstack([dipoles(0.03, 5), dipoles(0.076, 7)])
    job = INFO, None, layouts.point_sources(points), sphere()
    with pytest.warns(RuntimeWarning, match=r"7 of the 12 sources.*2\.\d mm inside"):
        mne_fem.make_forward_solution(*job, source_model="projected_subtraction")
    with warnings.catch_warnings(action="error"):
        mne_fem.make_forward_solution(*job, source_model="localized_subtraction")
