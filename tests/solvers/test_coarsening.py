import numpy as np
import pytest
from pyamg import ruge_stuben_solver
from scipy import sparse

from mne_fem.solvers import coarsening, products
from tests.boxes import TENSOR, box_space


@pytest.mark.parametrize("entries", [10**9, 5000, 700])
@pytest.mark.parametrize("kind", [("hexahedra", 1), ("tetrahedra", 1)])
def test_by_parts_the_levels_are_pyamg_s(monkeypatch, kind, entries):
    matrix = sparse.csr_array(box_space(kind, 10, (0.01, TENSOR), 0.2).stiffness())
    matrix.sort_indices()
    matrix.indptr = matrix.indptr.astype(np.int32)
    matrix.indices = matrix.indices.astype(np.int32)
    strength = ("classical", {"theta": 0.25, "norm": "min"})
    levels = ruge_stuben_solver(matrix.copy(), strength, max_coarse=20).levels
    monkeypatch.setattr(coarsening, "_ENTRIES", entries)
    matrices, prolongations = coarsening.coarsen(matrix, 20, np.inf)
    assert len(levels) > 2
    theirs = [level.A for level in levels] + [level.P for level in levels[:-1]]
    for found, expected in zip(matrices + prolongations, theirs, strict=True):
        np.testing.assert_allclose(found.toarray(), expected.toarray(), atol=1e-12)


def test_thinning_keeps_symmetry_and_sums_and_no_level_loses_the_skull():
    space = box_space(("tetrahedra", 1), 14, (1e-5, 1.0), 0.2)
    matrix = products.symmetrised(sparse.tril(space.stiffness(), -1, format="csr"))
    (*thin, last), steps = coarsening.coarsen(matrix, 20, 0)
    for kept, step in zip(thin, steps, strict=True):
        assert kept.nnz < matrix.nnz
        assert abs(kept - kept.T).max() < 1e-12 > np.abs(kept.sum(axis=1)).max()
        assert abs(matrix - kept).max() < 0.05 * matrix.diagonal().max()
        matrix = step.T @ matrix @ step
    np.testing.assert_allclose(last.toarray(), matrix.toarray(), atol=1e-12)
