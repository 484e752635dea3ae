import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import spsolve

from mne_fem.solvers.cellwise import CellMultigrid
from mne_fem.solvers.multigrid import Multigrid
from mne_fem.solvers.pcg import solve
from mne_fem.spaces import classes, discontinuous
from mne_fem.spaces.discontinuous import DiscontinuousSpace
from tests.boxes import KINDS, TENSOR, box_space

LINEAR = [kind for kind in KINDS if kind[1] == 1]


def _spaces(kind, n, jitter):
    arguments = kind, n, (0.01, TENSOR), jitter
    return box_space(*arguments, space=DiscontinuousSpace), box_space(*arguments)


def _system(space, continuous):
    coarse = Multigrid(continuous.stiffness())
    return CellMultigrid(space.cell_blocks(1), space.nodes, coarse, 1)


@pytest.mark.parametrize("kind", LINEAR, ids=str)
@pytest.mark.parametrize(("tolerance", "limit"), [(1e-4, 1e-3), (1e-10, 1e-5)])
def test_solution_matches_a_direct_solver(kind, tolerance, limit):
    space, continuous = _spaces(kind, 6, 0.2)
    matrix, row = space.stiffness(), CellMultigrid.row
    b = np.random.default_rng(0).normal(size=(space.size, row[-1]))
    b -= b.mean(axis=0)
    exact = np.vstack([0 * b[0], spsolve(matrix[1:, 1:].tocsc(), b[1:])])
    found = solve(_system(space, continuous), b.reshape(-1, *row), tolerance)
    error = found.values.reshape(b.shape) - exact
    error -= error.mean(axis=0)
    energies = [(x * (matrix @ x)).sum(axis=0) for x in (error, exact)]
    assert (energies[0] < limit**2 * energies[1]).all()
    assert found.iterations.max() < -4 * np.log10(tolerance)


@pytest.mark.parametrize("kind", LINEAR, ids=str)
def test_a_regular_grid_stores_no_more_as_it_grows(kind):
    small, large = (_spaces(kind, n, 0)[0].cell_blocks(1) for n in (8, 16))
    assert len(large.classes) == 8 * len(small.classes)
    assert len(large.own) == len(small.own)
    assert len(large.across) < 1.2 * len(small.across)


@pytest.mark.parametrize("kind", LINEAR, ids=str)
def test_sharing_blocks_changes_no_entry(kind, monkeypatch):
    shared = _spaces(kind, 8, 0)[0]
    expected = shared.stiffness(), shared.outflows()
    for module in classes, discontinuous:
        monkeypatch.setattr(
            module, "distinct", lambda c: [np.arange(len(next(iter(c()))))] * 2
        )
    apart = _spaces(kind, 8, 0)[0]
    assert len(apart.cell_blocks(1).links) == len(apart.dofs)
    for a, b in zip(expected, (apart.stiffness(), apart.outflows()), strict=True):
        assert_allclose(abs(a - b).max(), 0, atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_classes_are_those_of_equal_rows(seed):
    rows = np.random.default_rng(seed).integers(-1, 3, (500, 4))
    leaders, numbers = classes.distinct(lambda: rows.T)
    assert_array_equal(rows[leaders[numbers]], rows)
    assert_array_equal(leaders, np.sort(np.unique(rows, True, axis=0)[1]))
