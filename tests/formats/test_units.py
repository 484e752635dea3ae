import numpy as np
import pytest

from mne_fem.formats.units import unit_scale


@pytest.mark.parametrize("size", [0.07, 0.11, 0.2, 0.35])  # preterm to head and neck
@pytest.mark.parametrize("scale", [1, 1e-2, 1e-3])
def test_the_size_tells_the_unit(size, scale):
    points = np.array([[0, 0, 0], [0.7, 1, 0.8]]) * size / scale + 127
    assert unit_scale(points, "auto", "it") == scale


@pytest.mark.parametrize("size", [0.01, 2, 50, 2000])
def test_an_unclear_unit_is_asked_for(size):
    points = np.array([[0, 0, 0], [size] * 3])
    with pytest.raises(ValueError, match='unit of the head.*Pass unit="m"'):
        unit_scale(points, "auto", "the head")
    assert unit_scale(points, "mm", "the head") == 1e-3
