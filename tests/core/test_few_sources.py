"""A handful of dipoles is solved for directly, and gives what a transfer gives."""

import mne
import numpy as np
import pytest

import mne_fem
from mne_fem.validation import layouts
from tests.folded_heads import folded_model, folded_sources
from tests.real_data import errors
from tests.spheres import dipoles
from tests.uncertainty.heads import lopsided
from tests.voxel_spheres import voxel_sphere

TURN = mne.Transform("head", "mri", mne.transforms.rotation(0.1, -0.2, 0.3))


@pytest.mark.parametrize(
    ("make", "radius", "points", "options"),
    [
        (lopsided, 0.093, dipoles(0.06, 4), {}),
        (lambda: voxel_sphere(8), 0.092, dipoles(0.05, 1), {"method": "dg"}),
        (lambda: folded_model(4.0), 0.034, folded_sources(10), {}),
    ],
)
def test_it_is_the_transfers_lead_field(make, radius, points, options):
    coils = layouts.vector_magnetometers((radius + 0.025) * layouts.spiral(22))
    info, model = layouts.sensor_info(radius * layouts.spiral(9), *coils), make()
    src = layouts.point_sources(points)
    with mne.utils.catch_logging(verbose=True) as log:
        ours = mne_fem.make_forward_solution(info, TURN, src, model, **options)
    assert "solved for each of" in log.getvalue()
    other = mne_fem.make_transfer(info, TURN, model, **options).make_forward(src)
    found = errors(info, ours["sol"]["data"], other["sol"]["data"])
    assert np.max(list(found.values())) < 2e-3
