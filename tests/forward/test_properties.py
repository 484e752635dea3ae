"""Invariances that any correct forward model has."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.head.head import Head
from mne_fem.head.model import as_model
from mne_fem.validation import layouts
from tests.real_data import source_errors
from tests.spheres import COILS, ELECTRODES, INFO, dipoles, sphere

POINTS = dipoles(0.06)
SHELLS = (0.33, 1.79, (0.004, 0.04), 0.43)
OPTIONS = pytest.mark.parametrize(
    "options",
    [{}, dict(source_model="localized_subtraction"), dict(method="dg")],
    ids=["multipole", "localized", "dg"],
)


def _gain(model, info=INFO, trans=None, points=POINTS, **options):
    return mne_fem.make_transfer(info, trans, model, **options).gain(points)


def _assert_same(gain, expected, factors=(1, 1)):
    for rows, factor in zip((slice(30), slice(30, None)), factors, strict=True):
        assert source_errors(gain[rows], factor * expected[rows]).max() < 1e-3


def _mapped(model, matrix, shift=0):
    mesh = model._head.mesh
    moved = {
        k: getattr(mesh, k) @ matrix.T + shift for k in ("vertices", "curved_points")
    }
    normals = model._head.normals @ matrix.T / np.cbrt(np.linalg.det(matrix))
    return as_model(Head(replace(mesh, **moved), model.tissues, normals=normals))


@OPTIONS
@pytest.mark.parametrize("seed", range(2))
def test_rigid_motion_of_the_head_changes_nothing(options, seed):
    rng, model, matrix = np.random.default_rng(seed), sphere(25, SHELLS), np.eye(4)
    matrix[:3] = np.c_[Rotation.random(None, rng).as_matrix(), rng.normal(0, 0.1, 3)]
    moved = _mapped(model, matrix[:3, :3], matrix[:3, 3])
    trans = mne.Transform("head", "mri", matrix)
    _assert_same(_gain(moved, trans=trans, **options), _gain(model, **options))


@OPTIONS
@pytest.mark.parametrize("scale", [0.4, 1.7])
def test_fields_fall_with_the_square_of_the_size(options, scale):
    model = sphere(25, SHELLS)
    info = layouts.sensor_info(
        scale * ELECTRODES, *layouts.vector_magnetometers(scale * COILS)
    )
    gain = _gain(
        _mapped(model, scale * np.eye(3)), info, points=scale * POINTS, **options
    )
    _assert_same(gain, _gain(model, **options), [scale**-2] * 2)


@OPTIONS
@pytest.mark.parametrize("scale", [1e-3, 40])
def test_conductivity_scales_eeg_and_leaves_meg(options, scale):
    model = sphere(25, SHELLS)
    values = {t.name: np.multiply(scale, t.conductivity) for t in model.tissues}
    _assert_same(
        _gain(model.with_conductivity(values), **options),
        _gain(model, **options),
        (1, 1 / scale),
    )


@OPTIONS
def test_a_row_does_not_depend_on_the_other_channels(options):
    picks = np.random.default_rng(0).permutation(len(INFO.ch_names))[:25]
    subset = mne_fem.make_transfer(
        mne.pick_info(INFO, picks), None, sphere(25), **options
    )
    rows = [INFO.ch_names.index(name) for name in subset.ch_names]
    expected = _gain(sphere(25), **options)[rows]
    scale = np.abs(expected).max(axis=1, keepdims=True)
    assert_allclose(subset.gain(POINTS) / scale, expected / scale, atol=1e-5)


@OPTIONS
def test_threads_and_the_global_random_state_do_not_matter(options):
    src, gains = layouts.point_sources(dipoles(0.06, 700)), []
    for n_jobs in (1, 3):
        np.random.seed(n_jobs)  # noqa: NPY002
        forward = mne_fem.make_forward_solution(
            INFO, None, src, sphere(25), n_jobs=n_jobs, **options
        )
        assert np.random.rand() == np.random.RandomState(n_jobs).rand()  # noqa: NPY002
        gains.append(forward["sol"]["data"])
    assert_array_equal(*gains)
