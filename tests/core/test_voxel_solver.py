"""The solver for grids of voxels, against fields that are known."""

from functools import partial

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mne_fem._runtime.threads import thread_budget
from mne_fem.core.cortex import voxel_solver
from mne_fem.core.cortex.voxel_grids import VoxelConductor, lines_around
from mne_fem.core.cortex.voxel_solver import solve_uniform_currents

CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T


def table(tensors):
    rows = [[*np.asarray(t)[np.triu_indices(3)], 1] for t in tensors]
    return np.array([[0] * 7, *rows], np.float32)


def fields(kinds, tensors, voxels, threads=1):
    """Return the three potentials' gradients in some voxels, (n, axes, fields)."""
    filled = kinds > 0
    ends = (kinds.shape[2] - filled[..., ::-1].argmax(axis=2)) * filled.any(axis=2)
    lines = lines_around(filled.argmax(axis=2), ends)
    stored = np.append(0, kinds[lines.stored(slice(None), kinds.shape[2])[0]])
    grid = VoxelConductor(lines, stored.astype(np.int32), table(tensors))
    values = np.linalg.eigvalsh(tensors)
    with thread_budget(threads):
        u = solve_uniform_currents(grid, np.eye(3), values.max() / values.min())
    return (CORNERS.T - 0.5) / 2 @ u[lines.rows(np.array(voxels)[:, None] + CORNERS)]


def test_a_uniform_body_of_any_shape_has_a_uniform_field():
    tensor = np.array([[2, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 0.7]])
    x, y, z = np.indices((22, 27, 24)) - 11
    kinds = (x**2 + (y - x / 3) ** 2 / 1.3 + z**2 < 80).astype(int)
    (found,) = fields(kinds, [tensor], [(13, 9, 12)])
    np.testing.assert_allclose(found, np.linalg.inv(tensor), atol=0.01)


@pytest.mark.parametrize("inner", [0.2, 5.0])
def test_a_coated_ball_has_the_exact_field_inside(inner):
    radii = np.linalg.norm(np.indices((48, 48, 48)) - 23.3, axis=0)
    tensors = np.eye(3), inner * np.eye(3)
    found = fields(np.digitize(radii, [22, 11]), tensors, 23 + CORNERS).mean(axis=0)
    exact = 3 / (inner + 2 + 2 * (inner - 1) / 8)
    np.testing.assert_allclose(found, exact * np.eye(3), atol=0.04 * exact)


def in_folds(conductivities, threads=1):
    """Return the field in grey matter, averaged over as much as a dipole reads."""
    x, y, z = np.indices((41, 44, 40)) - 19.4
    folds = np.digitize(np.sin(x / 2) + np.sin(y / 2) + np.sin(z / 2), [-0.5, 0.5])
    kinds = (x**2 + y**2 + z**2 < 18**2) * (1 + folds)
    tensors = np.multiply.outer(conductivities, np.eye(3))
    grey = np.argwhere((kinds == 2) & (x**2 + y**2 + z**2 < 15**2))
    found = np.zeros((*kinds.shape, 3, 3))
    found[*grey.T] = fields(kinds, tensors, grey, threads)
    return ndimage.gaussian_filter(found, 0.8, axes=(0, 1, 2))[*grey.T]


@pytest.mark.parametrize(
    "values", [(1e-8, 0.33, 1.79), (0.14, 1e-4, 1.79), (0.14, 0.33, 1e5)]
)
def test_a_contrast_beyond_the_tested_one_is_refused(values):
    with pytest.raises(ValueError, match="cannot resolve.*from labels"):
        in_folds(values)


@pytest.mark.parametrize("white", [0.14, 0.014, 0.0014])
def test_the_fixed_steps_give_the_converged_field_on_any_threads(monkeypatch, white):
    read = partial(in_folds, (white, 0.33, 1.79))
    monkeypatch.setattr(voxel_solver, "_MAX_SERIAL_CORNERS", 0)
    found = read(1)
    np.testing.assert_array_equal(read(3), found)
    monkeypatch.setattr(voxel_solver, "_STEPS", 100)
    monkeypatch.setattr(voxel_solver, "_GROWTH", 0)
    monkeypatch.setattr(voxel_solver, "_REDUCTION", 6)
    converged = read(1)
    assert np.linalg.norm(found - converged) < 0.015 * np.linalg.norm(converged)


def test_the_bound_on_eigenvalues_holds_and_is_exact_for_a_laminate():
    values = 10 ** np.random.default_rng(0).uniform(-3, 1, (600, 3))
    values[:200, :2] = values[:200].max(axis=1, keepdims=True)
    values[200:210] = values[200:210, :1]
    turns = Rotation.random(len(values), 0).as_matrix()
    rows = table(turns * values[:, None] @ turns.swapaxes(1, 2))[1:]
    bounds = np.empty(len(rows), np.float32)
    voxel_solver._bound(rows, bounds)
    ratios = bounds / values.max(axis=1)
    assert 0.999 < ratios.min() < ratios.max() < 1.25
    np.testing.assert_allclose(ratios[:210], 1, atol=2e-3)
