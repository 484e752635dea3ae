"""MEG beside an implant that conducts a million times as well as tissue."""

import numpy as np
import pytest

import mne_fem
from mne_fem import Tissue
from mne_fem.validation import layouts, meg_sphere
from tests.real_data import source_errors

COILS, POINTS = 0.055 * layouts.spiral(8), 0.022 * layouts.spiral(20)
INFO = layouts.sensor_info(np.empty((0, 3)), *layouts.vector_magnetometers(COILS))
BRAIN, SKULL, SCALP = (
    Tissue("brain", 0.33, True),
    Tissue("skull", 0.01),
    Tissue("scalp", 0.43),
)


@pytest.mark.parametrize("metal", [6e5, 6e7])
def test_a_metal_shell_leaves_the_field_of_a_sphere(metal):
    tissues = [BRAIN, SKULL, Tissue("plate", metal), SCALP]
    radii = [0.029, 0.032, 0.034, 0.04]
    model = mne_fem.make_sphere_model(radii, tissues, resolution=7)
    gain = mne_fem.make_transfer(INFO, None, model).gain(POINTS)
    exact = meg_sphere(COILS.repeat(3, 0), np.tile(np.eye(3), (8, 1)), POINTS)
    assert source_errors(gain, exact).max() < 0.01


@pytest.mark.parametrize("options", [{}, {"order": 1}, {"method": "dg"}])
def test_the_field_levels_off_as_a_plate_conducts_more(options):
    tissues = [BRAIN, SKULL, SCALP]
    model = mne_fem.make_sphere_model([0.029, 0.033, 0.04], tissues, resolution=8)
    model = model.with_region(
        lambda rr: rr[:, 2] > 0.02, Tissue("plate", 1e3), within="skull", resolution=8
    )
    gains = [
        mne_fem.make_transfer(
            INFO, None, model.with_conductivity({"plate": value}), **options
        ).gain(POINTS)
        for value in (6e7, 1e3)
    ]
    assert source_errors(*gains).max() < 0.01
