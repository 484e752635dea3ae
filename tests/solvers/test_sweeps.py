import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fem._runtime.lanes import WIDE
from mne_fem.solvers import blocks, fused, products, sweeps
from mne_fem.solvers.cholesky import IncompleteCholesky
from tests.boxes import box_space

SPACE = box_space(("tetrahedra", 2), 2, jitter=0.2)
MATRIX = SPACE.stiffness()
DENSE = MATRIX.toarray()


@pytest.fixture
def vectors():
    shape = (3, SPACE.size, WIDE)
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def test_products_match_numpy(vectors):
    (x, b, y), dots, matrix = vectors, np.empty((1, WIDE)), blocks.compress(MATRIX)
    assert_allclose(blocks.multiply(matrix, x), DENSE @ x, atol=1e-4)
    sweeps.apply(sweeps.split(MATRIX), x, y, dots)
    assert_allclose(y, DENSE @ x, atol=1e-4)
    assert_allclose(dots[0], (x * y).sum(axis=0), rtol=1e-5)
    sweeps.true_residual(sweeps.split(MATRIX), x, b, y)
    assert_allclose(y, b - DENSE @ x, atol=1e-5)
    blocks.dot(x, b, dots)
    assert_allclose(dots[0], (x * b).sum(axis=0), atol=1e-4)


def test_sweeps_are_triangular_solves(vectors):
    (x, b, _), a = vectors, sweeps.split(MATRIX)
    sweeps.substitute(a.upper, a.inverse, b, x, True)
    assert_allclose(x, np.linalg.solve(np.triu(DENSE), b), atol=1e-3)
    sweeps.substitute(a.lower, a.inverse, b, x, False)
    assert_allclose(x, np.linalg.solve(np.tril(DENSE), b), atol=1e-3)


def test_the_factored_cycle_is_smoothing_correcting_and_smoothing(vectors):
    (x, b, _), a, step = vectors, sweeps.split(MATRIX), SPACE.prolongations()[0]
    w = products.product(a.lower, blocks.compress(step), step.shape[1])
    coarse = products.galerkin(w, a.diagonal, step).toarray()
    assert_allclose(coarse, step.T @ DENSE @ step, atol=1e-5)
    inverse = np.linalg.inv(coarse + np.eye(len(coarse)))

    expected = np.linalg.solve(np.tril(DENSE), b)
    expected += step @ inverse @ step.T @ (b - DENSE @ expected)
    expected += np.linalg.solve(np.triu(DENSE), b - DENSE @ expected)
    c, energy = blocks.new_block(len(coarse)), np.zeros((1, WIDE))
    fused.sweep_first(a.lower, a.diagonal, a.inverse, w, b, x, c, energy)
    assert_allclose(energy[0], a.diagonal @ x**2, rtol=1e-5)
    fused.sweep_last(a.upper, a.diagonal, a.inverse, w, (inverse @ c).astype("f4"), x)
    assert_allclose(x, expected, atol=1e-3)


def test_incomplete_cholesky_reproduces_the_matrix_on_its_pattern():
    matrix = box_space(("hexahedra", 1), 2).stiffness()
    n = matrix.shape[0]
    inverse = np.empty((n, WIDE))
    IncompleteCholesky(matrix)(np.eye(n, WIDE), inverse)
    stored = matrix.tocoo().coords
    assert_allclose(np.linalg.inv(inverse[:, :n])[stored], matrix.data, atol=1e-5)
