"""Sarvas's formula against MNE and against the law of Biot and Savart."""

import mne
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

from mne_fem.validation import meg_sphere, relative_error

DIPOLES = np.random.default_rng(0).uniform(-0.04, 0.04, (7, 3))


def test_radial_field_is_that_of_the_primary_current():
    normals = np.random.default_rng(1).normal(size=(20, 3))
    normals /= norm(normals, axis=1, keepdims=True)
    offsets = 0.11 * normals[:, None] - DIPOLES
    primary = (
        np.cross(offsets, normals[:, None]) / norm(offsets, axis=2)[..., None] ** 3
    )
    found = meg_sphere(0.11 * normals, normals, DIPOLES)
    assert_allclose(found, 1e-7 * primary.reshape(20, -1), rtol=1e-9)


def test_agrees_with_mne():
    info = mne.channels.read_meg_canonical_info("neuromag")
    info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
    info["dev_head_t"] = mne.Transform("meg", "head")
    for channel in info["chs"]:
        channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    center = (0.003, 0.01, -0.005)
    src = mne.setup_volume_source_space(pos={"rr": DIPOLES, "nn": DIPOLES})
    theirs = mne.make_forward_solution(
        info, None, src, mne.make_sphere_model(center, None)
    )
    loc = np.array([channel["loc"] for channel in info["chs"]])
    ours = meg_sphere(loc[:, :3], loc[:, 9:], DIPOLES, center=center)
    assert relative_error(ours, theirs["sol"]["data"]).max() < 1e-4


def test_sensors_among_the_sources_are_refused():
    with pytest.raises(ValueError, match="must lie outside"):
        meg_sphere([0, 0, 0.01], [0, 0, 1], DIPOLES)
