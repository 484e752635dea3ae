"""The solver leaves the same error in a lead field, whatever the head and sensors."""

import mne
import numpy as np
import pytest

import mne_fem
from mne_fem.core import stopping
from mne_fem.core.discretization import discretize
from mne_fem.validation import eeg_sphere, layouts
from tests.folded_heads import folded_model, gain_of
from tests.real_data import source_errors
from tests.spheres import INFO, dipoles
from tests.uncertainty.heads import lopsided, with_contacts

SAME = mne.Transform("head", "mri")


@pytest.mark.parametrize("skull", [0.3, 0.006, 1e-4])
@pytest.mark.parametrize("kind", ["meg", "eeg", "pair"])
def test_the_solvers_error_is_about_the_tolerance(kind, skull, monkeypatch):
    model, points = lopsided().with_conductivity({"skull": skull}), dipoles(0.055, 60)
    info = with_contacts() if kind == "pair" else INFO
    options = dict(meg=kind == "meg", eeg=kind != "meg")

    def gain():
        found = mne_fem.make_transfer(info, SAME, model, **options).gain(points)
        return found[-1:] if kind == "pair" else found

    usual = gain()
    monkeypatch.setattr(stopping, "_RTOL", 1e-7)
    errors = source_errors(usual, gain())
    assert 3e-7 < np.median(errors) < 1e-4 and errors.max() < 2e-3


def test_the_wider_tolerance_with_a_cortex_keeps_the_same_bound(monkeypatch):
    usual = gain_of(folded_model(4.0), meg=False)
    monkeypatch.setattr(stopping, "_RTOL", 1e-6)
    tight = gain_of(folded_model(4.0), meg=False)
    errors = source_errors(*(g - g.mean(0) for g in (usual, tight)))
    assert 3e-7 < np.median(errors) < 2e-4 and errors.max() < 2e-3


def test_the_tolerance_falls_with_the_cells_of_a_fine_mesh(monkeypatch):
    monkeypatch.setattr(stopping, "_FINE_SIZE", 100)
    heads = lopsided()._head, lopsided().refined(8)._head
    coarse, fine = (stopping.relative_tolerance(discretize(head)) for head in heads)
    assert fine == pytest.approx(coarse / 8, 0.05)
    assert stopping.relative_tolerance(discretize(heads[1], order=1)) == stopping._RTOL


def test_a_finer_sphere_is_better():
    radii, sigma = [0.029, 0.033, 0.04], [0.33, 0.01, 0.43]
    electrodes, points = 0.04 * layouts.spiral(16), dipoles(0.02, 30)
    exact = eeg_sphere(electrodes, points, radii, sigma).reshape(16, -1)
    coils = layouts.vector_magnetometers(0.05 * layouts.spiral(2))
    info, found = layouts.sensor_info(electrodes, *coils), []
    for resolution in 6, 4, 3:
        model = mne_fem.make_sphere_model(radii, sigma, resolution=resolution)
        gain = mne_fem.make_transfer(info, SAME, model, meg=False)
        errors = source_errors(*(g - g.mean(0) for g in (gain.gain(points), exact)))
        found.append([np.median(errors), errors.max()])
    assert (np.array(found[1:]) < 0.7 * np.array(found[:-1])).all()
