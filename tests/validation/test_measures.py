"""The error measures on cases that can be worked by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fem.validation import mag, rdm, relative_error


def test_scaled_opposite_orthogonal_and_silent_columns():
    reference = np.array([[3, 3, 3, 0], [4, 4, 4, 0]])
    values = np.array([[6, -3, 4, 1], [8, -4, -3, 1]])
    assert_allclose(relative_error(values, reference), [1, 2, 2**0.5, np.nan])
    assert_allclose(rdm(values, reference), [0, 2, 2**0.5, np.nan])
    assert_allclose(mag(values, reference), [2, 1, 1, np.nan])


def test_shapes_are_not_broadcast():
    with pytest.raises(ValueError, match="one shape"):
        rdm(np.ones((3, 1)), np.ones((3, 2)))
