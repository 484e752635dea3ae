import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import spsolve

from mne_fem._runtime.lanes import WIDE
from mne_fem.solvers.blocks import Workspace
from mne_fem.solvers.pcg import PRECONDITIONERS, solve
from tests.boxes import KINDS, box_space


def _system(name, kind, n, tensors=(1.0, 0.01)):
    space = box_space(kind, n, tensors, jitter=0.2)
    matrix = space.stiffness()
    b = np.random.default_rng(0).normal(size=(space.size, WIDE))
    return PRECONDITIONERS[name](matrix, space.prolongations()), matrix, b - b.mean(0)


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize(("tolerance", "limit"), [(1e-4, 1e-3), (1e-9, 1e-6)])
def test_solution_matches_a_direct_solver(name, kind, tolerance, limit):
    system, matrix, b = _system(name, kind, 6 // kind[1] + 2)
    exact = np.vstack([np.zeros(WIDE), spsolve(matrix[1:, 1:].tocsc(), b[1:])])
    error = solve(system, b, tolerance).values - exact
    error -= error.mean(axis=0)
    energies = [(x * (matrix @ x)).sum(axis=0) for x in (error, exact)]
    assert (energies[0] < limit**2 * energies[1]).all()


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_multigrid_iterations_stay_level_while_jacobi_doubles(kind):
    def count(name, n):
        system, _, b = _system(name, kind, n // kind[1])
        return solve(system, b, 1e-5).iterations.max()

    assert count("amg", 24) <= min(count("amg", 12) + 3, 14)
    assert count("jacobi", 24) > 1.6 * count("jacobi", 12) > 2 * count("ic", 12)


def test_a_column_does_not_depend_on_the_others():
    system, _, b = _system("amg", KINDS[0], 8)
    alone = np.zeros_like(b)
    alone[:, 5] = b[:, 0]
    together, apart = (solve(system, block, 1e-4).values for block in (b, alone))
    assert_array_equal(together[:, 0], apart[:, 5])
    assert not apart[:, 0].any()


@pytest.mark.parametrize("fault", ["few iterations", "no solution", "not finite"])
def test_a_solve_that_fails_raises(fault):
    system, _, b = _system("amg", KINDS[0], 8)
    system.max_iterations = 2 if fault == "few iterations" else 100
    b[0, 3] += {"no solution": 50, "not finite": np.nan}.get(fault, 0)
    with pytest.raises(RuntimeError, match="did not converge"):
        solve(system, b, 1e-5)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_fused_iteration_is_the_plain_one(kind):
    system, _, b = _system("amg", kind, 10 // kind[1])
    fused, system.fused_iteration = solve(system, b, 1e-4), lambda *_: None
    plain = solve(system, b, 1e-4)
    assert np.abs(fused.iterations - plain.iterations).max() <= 1
    change = (fused.values - plain.values).std(axis=0) / plain.values.std(axis=0)
    assert np.median(change) < 1e-4


def test_a_net_charge_as_from_rounding_does_not_make_it_diverge():
    system, matrix, _ = _system("amg", KINDS[0], 24)
    x = np.random.default_rng(0).normal(size=(matrix.shape[0], WIDE))
    b = matrix @ x + 1e-5 * matrix.diagonal()[:, None]
    assert solve(system, b, 1e-4).iterations.max() < 12


@pytest.mark.parametrize("contrast", [1, 1e-3, 1e-6])
def test_multigrid_is_symmetric_and_positive(contrast):
    system, _, b = _system("amg", ("tetrahedra", 2), 16, (1.0, contrast))
    system(b, x := np.empty_like(b))
    products = b.T @ x
    assert np.abs(products - products.T).max() < 1e-5 * products.max()
    assert np.linalg.eigvalsh(products).min() > 0


def test_what_a_solve_leaves_in_its_workspace_does_not_change_the_next():
    (system, _, b), work = _system("amg", KINDS[0], 8), Workspace()
    alone = solve(system, b, 1e-4).values
    with work.like(alone, 3) as blocks:
        for block in blocks:
            block[:] = np.nan
    assert_array_equal(solve(system, b, 1e-4, work=work).values, alone)
    assert np.isfinite(blocks).all()  # so it did use them
