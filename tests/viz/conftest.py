"""Small heads to draw."""

import matplotlib.pyplot as plt
import pytest

from mne_fem import Tissue, make_sphere_model


@pytest.fixture(scope="session")
def ball():
    """Three layers off the origin, one with a name that is also markup."""
    layers = [0.3, 0.01, Tissue(r"_<b>$\skin$", 0.3)]
    return make_sphere_model(
        (0.07, 0.08, 0.09), layers, center=(0.01, -0.02, 0.03), resolution=12
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
