import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fem._runtime.lanes import WIDE
from mne_fem.solvers.multigrid import Multigrid
from mne_fem.solvers.pcg import solve
from mne_fem.spaces.block_assembly import inner_faces
from mne_fem.spaces.discontinuous import DiscontinuousSpace
from tests.boxes import KINDS, TENSOR, box_space, cosine_error, dof_positions

pytestmark = pytest.mark.parametrize("kind", [k for k in KINDS if k[1] == 1], ids=str)


def _space(kind, n, **options):
    options = dict(tensors=(0.01, TENSOR), jitter=0.3) | options
    return box_space(kind, n, space=DiscontinuousSpace, **options)


def test_on_continuous_functions_the_form_is_the_continuous_one(kind):
    space = _space(kind, 4)
    (embedding,) = space.prolongations()
    expected = box_space(kind, 4, (0.01, TENSOR), 0.3).stiffness()
    assert abs(embedding.T @ space.stiffness() @ embedding - expected).max() < 1e-10


def test_any_penalty_above_one_is_stable_and_a_small_one_is_not(kind):
    def spectrum(safety):
        matrix = _space(kind, 3, jitter=0.2, safety=safety).stiffness().toarray()
        assert_allclose(matrix, matrix.T, atol=1e-12)
        return np.linalg.eigvalsh(matrix)

    null, least = spectrum(1.001)[:2]
    assert abs(null) < 1e-12 and least > 1e-6
    assert spectrum(0.1)[0] < -1e-3


def test_error_falls_at_the_theoretical_rate(kind):
    errors = [cosine_error(_space(kind, n, tensors=(1, 1), jitter=0)) for n in (8, 16)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_charge_is_conserved_in_every_cell(kind):
    space = _space(kind, 6)
    loads = np.zeros((space.size, WIDE))
    loads[space.dofs[3, 0], 0], loads[space.dofs[-5, 1], 0] = 1, -1
    system = Multigrid(space.stiffness(), space.prolongations())
    flows = space.outflows() @ solve(system, loads, 1e-8).values[:, 0]
    cells, _, others, _ = inner_faces(space.geometry.mesh)
    n = len(space.dofs)
    net = np.bincount(cells, flows, n) - np.bincount(others, flows, n)
    assert_allclose(net, loads[space.dofs, 0].sum(axis=1), atol=1e-5)


def test_outflows_of_a_uniform_field_are_exact(kind):
    space, slope = _space(kind, 4, tensors=(TENSOR, TENSOR)), np.array([1.0, -2, 3])
    cells, faces, _, _ = inner_faces(space.geometry.mesh)
    areas = space.geometry.on_faces(cells, faces, 3).weights.sum(axis=1)
    found = space.outflows() @ (dof_positions(space) @ slope)
    assert_allclose(found, -areas @ TENSOR @ slope, atol=1e-10)
