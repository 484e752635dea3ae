"""The validation passes a good solver, and notices a wrong one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fem.validation import sphere, validate_sphere

QUICK = {"resolution": 14, "n_dipoles": 5, "eccentricities": (0.3, 0.7, 0.99)}


def test_a_known_fault_is_measured_by_the_right_checks(monkeypatch):
    def too_strong_eeg(info, *args, **options):
        forward = solve(info, *args, **options)
        forward["sol"]["data"][np.array(info.get_channel_types()) == "eeg"] *= 1.2
        return forward

    solve = sphere.make_forward_solution
    monkeypatch.setattr(sphere, "make_forward_solution", too_strong_eeg)
    result = validate_sphere(**QUICK, tolerances={"meg_exact": 0.1})
    assert result.errors["eeg_exact"].shape == (3, 5, 2)
    assert_allclose(result.eccentricities["eeg_mne"], (0.3, 0.7))
    for reference in ("exact", "mne"):
        assert_allclose(result.errors[f"eeg_{reference}"][:2], 0.2, atol=0.01)
        assert result.errors[f"meg_{reference}"][:2].max() < 0.005
    assert not result.passed
    assert repr(result).count("FAILED") == 5
    result.tolerances.update(eeg_exact=0.4, eeg_mne=0.4)
    assert result.passed
    result.errors["meg_mne"][0, 0, 0] = np.nan
    assert not result.passed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eccentricities": [0.5, 1]}, "between 0 and 1"),
        ({"n_dipoles": 0}, "positive integer"),
        ({"tolerances": {"eeg_mne": -1}}, "must be a positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        validate_sphere(**options)
