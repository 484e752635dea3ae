"""Morphology, resampling and the optimal surface, against SciPy."""

import numpy as np
import pytest
from scipy import ndimage, optimize, sparse

from mne_fem._runtime.arrays import unit_vectors
from mne_fem.anatomy.brain import into_brain
from mne_fem.anatomy.components import connected, largest
from mne_fem.anatomy.graph_search import optimal_surface
from mne_fem.anatomy.intensity import normalise
from mne_fem.anatomy.morphology import dilate, distance, smooth
from mne_fem.anatomy.resampling import resample_labels
from mne_fem.anatomy.scalp import missing_parts
from mne_fem.validation.layouts import spiral


@pytest.mark.parametrize("reach", [1, 5, 10, 11, 17])
def test_distances_are_scipys_up_to_the_reach(reach):
    mask = np.random.default_rng(reach).random((40, 33, 37)) < 2e-4
    exact = ndimage.distance_transform_edt(~mask)
    np.testing.assert_allclose(distance(mask, reach), exact.clip(max=reach + 1), 1e-6)
    np.testing.assert_array_equal(dilate(mask, reach + 0.5), exact <= reach + 0.5)


@pytest.mark.parametrize("share", [0, 0.25, 0.55, 1])
@pytest.mark.parametrize("shape", [(21, 17, 19), (40, 33)])
def test_components_are_scipys(shape, share):
    rng = np.random.default_rng(0)
    mask, seeds = rng.random(shape) < share, rng.random(shape) < 0.02
    pieces = ndimage.label(mask)[0]
    seeded = mask & np.isin(pieces, pieces[seeds])
    np.testing.assert_array_equal(connected(mask, seeds), seeded)
    most = np.bincount(pieces[mask], minlength=1).argmax()
    np.testing.assert_array_equal(largest(mask), mask & (pieces == most))


def test_vertices_that_stray_from_the_cranium_go_to_the_nearest_brain():
    radii = np.linalg.norm(np.indices((41, 41, 41)) - 20, axis=0)
    points = 20 + np.linspace(1, 26, 400)[:, None] * spiral(400)
    moved = into_brain(points, radii < 12, radii < 15)
    before, after = (np.linalg.norm(p - 20, axis=1) for p in (points, moved))
    np.testing.assert_array_equal(moved[before < 14], points[before < 14])
    np.testing.assert_allclose(after[before > 16], 12, atol=0.6)
    assert np.abs(unit_vectors(moved - 20) - spiral(400)).max() < 0.2


def test_a_blur_is_scipys():
    values = np.random.default_rng(0).random((9, 14, 11))
    exact = ndimage.gaussian_filter(values, 1.3, mode="nearest", truncate=3)
    np.testing.assert_allclose(smooth(values, 1.3), exact, 1e-5)


def test_a_resampled_label_has_the_greatest_trilinear_weight():
    rng = np.random.default_rng(0)
    labels, affine = rng.integers(0, 4, (9, 8, 7)), np.eye(4)
    affine[:3] += 0.2 * rng.normal(size=(3, 4))
    options = dict(output_shape=(10, 10, 10), order=1, mode="grid-constant")
    weights = [
        ndimage.affine_transform(1.0 * (labels == k), affine, cval=k == 0, **options)
        for k in range(4)
    ]
    found = resample_labels(labels, affine, (10, 10, 10))
    np.testing.assert_array_equal(found, np.argmax(weights, axis=0))


@pytest.mark.parametrize("seed", range(4))
def test_the_surface_is_the_minimum_cut(seed):
    n, size, weight = 36, 8, 0.1
    cost = np.random.default_rng(seed).random((n, size))
    grid = np.arange(n).reshape(6, 6)
    pairs = np.vstack([np.c_[g[:-1].ravel(), g[1:].ravel()] for g in (grid, grid.T)])
    # As a linear program in x[i, k] = (height i > k), and the differences of pairs.
    one = sparse.eye_array(n).tocsr()
    across = sparse.kron(one[pairs[:, 0]] - one[pairs[:, 1]], np.eye(size - 1))
    along = sparse.kron(one, np.diff(np.eye(size - 1), axis=0))
    slack = -sparse.eye_array(across.shape[0])
    rules = sparse.block_array([[across, slack], [-across, slack], [along, None]])
    prices = np.append(np.diff(cost), np.full(across.shape[0], weight))
    least = optimize.linprog(prices, rules, np.zeros(rules.shape[0]), bounds=(0, 1)).fun
    best = optimal_surface(cost, pairs, weight)
    found = cost[range(n), best].sum() + weight * np.abs(np.diff(best[pairs])).sum()
    assert found == pytest.approx(least + cost[:, 0].sum(), rel=1e-5)


def test_a_bias_field_is_divided_out():
    x, y, z = np.indices((40, 40, 40)) / 20 - 1
    white = np.sin(9 * x) * np.sin(7 * y) > 0
    true = np.where(white, 1, 0.6)
    found = normalise(700 * true * np.exp(0.3 * x - 0.2 * y * z), white, ~white)
    np.testing.assert_allclose(found, true, rtol=0.02)


def test_only_a_missing_face_or_neck_is_added():
    x, y, z = np.indices((70, 70, 90)) - np.reshape([35, 35, 60], (3, 1, 1, 1))
    brain = x**2 + y**2 + z**2 < 24**2
    head = x**2 + y**2 + z.clip(0) ** 2 < 28**2
    assert not missing_parts(head, brain)
    for name, kept in (("neck", z > -28), ("face", (y < -3) | (z > -12) | brain)):
        added = missing_parts(head & kept, brain)
        assert list(added) == [name]
        lost = head & ~kept & (z > -42) & (np.hypot(x, y) < 23)
        assert added[name][lost].all() and not added[name][~head].any()
