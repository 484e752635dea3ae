from dataclasses import replace

import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import KDTree

from mne_fem._runtime.lanes import WIDE
from mne_fem.core.discretization import discretize
from mne_fem.spaces import assembly
from mne_fem.spaces.subdomain import Subdomain
from tests.boxes import KINDS, TENSOR, box_space, cosine_error, dof_positions
from tests.spheres import RADII, sphere


def _peer_basis(space):
    geometry, mesh = space.geometry, space.geometry.mesh
    vertices, cells = mesh.vertices.T.copy(), mesh.cells.T.copy()
    if not mesh.shape.simplex:
        theirs = skfem.ElementHex1.doflocs
        order = KDTree(mesh.shape.corners).query(theirs)[1]
        return skfem.Basis(
            skfem.MeshHex(vertices, cells[order]), skfem.ElementHex1(), intorder=3
        )
    element = [skfem.ElementTetP1, skfem.ElementTetP2][geometry.element.order - 1]
    peer = skfem.MeshTet(vertices, cells)
    if geometry.curved:
        peer = skfem.MeshTet2.from_mesh(peer)
        straight = mesh.vertices[geometry.parents].mean(axis=1)
        peer.doflocs[:] = geometry.nodes[KDTree(straight).query(peer.doflocs.T)[1]].T
    return skfem.Basis(peer, element(), intorder=6)


def _difference(space):
    """Return how far the stiffness matrix is from scikit-fem's, relatively."""
    basis, tensors = _peer_basis(space), space.conductor.tensors[space.conductor.kinds]
    form = skfem.BilinearForm(
        lambda u, v, _: np.einsum("imq,mij,jmq->mq", u.grad, tensors, v.grad)
    )
    order = KDTree(basis.doflocs.T).query(space.geometry.nodes)[1]
    expected = form.assemble(basis)[order][:, order]
    return abs(space.stiffness(threads=2) - expected).max() / abs(expected).max()


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_stiffness_matches_scikit_fem(kind):
    assert _difference(box_space(kind, 6, (0.3, TENSOR), jitter=0.2)) < 1e-12


def test_curved_stiffness_matches_scikit_fem():
    # The integrand is rational, and the two use different rules.
    assert _difference(discretize(sphere(25)._head).space) < 1e-4


@pytest.mark.parametrize("kind", [*KINDS, "curved"], ids=str)
def test_the_solver_gets_the_same_matrix_on_any_threads(kind, monkeypatch):
    monkeypatch.setattr(assembly, "_ROWS", 50)
    if kind == "curved":
        space = discretize(sphere(25)._head).space
    else:
        space = box_space(kind, 6, (0.3, TENSOR), jitter=0.2)
    expected = sparse.tril(space.stiffness(), -1)
    one, three = space.lower_stiffness(1), space.lower_stiffness(3)
    np.testing.assert_array_equal(one.data, three.data)
    assert not (one.indptr & 1).any()
    assert abs(one - expected).max() < 1e-6 * abs(expected).max()


@pytest.mark.parametrize("order", [1, 2])
def test_currents_in_mixed_cells_equal_those_in_anisotropic_ones(order):
    space = box_space(("tetrahedra", order), 4, (0.3, TENSOR), jitter=0.2)
    mixed = replace(space, conductor=space.conductor._replace(bases=np.array([0, 0.7])))
    turns, found = np.random.default_rng(0).normal(size=(WIDE, 3, 3)), []
    turns -= np.eye(3) * np.einsum("nii->n", turns)[:, None, None] / 3  # no divergence
    for own in space, mixed:
        sampled, (matrix,), _, rest = own.currents()
        field = (own.geometry.nodes[sampled] @ turns + 1).reshape(WIDE, -1).T
        found.append(np.ascontiguousarray(matrix @ field, np.float32))
    rest.add_product(np.ascontiguousarray(field, np.float32), found[1])
    assert_allclose(*found, atol=1e-5 * np.abs(found[0]).max())


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_error_falls_at_the_theoretical_rate(kind):
    coarse, fine = (cosine_error(box_space(kind, n // kind[1])) for n in (12, 24))
    assert np.log2(coarse / fine) == pytest.approx(kind[1] + 1, abs=0.15)


def test_curved_cells_fill_the_sphere():
    def missing(order):
        space = discretize(sphere(25)._head, order=order).space
        volume = space.geometry.in_cells(np.arange(len(space.dofs)), 5).weights.sum()
        return abs(volume / (4 / 3 * np.pi * RADII[-1] ** 3) - 1)

    assert missing(2) < 3e-4 < 1e-2 < missing(1)


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("tensors", [(0.3, 2.0), (0.3, TENSOR)], ids=["faces", "cells"])
def test_currents_equal_the_volume_integral(kind, tensors):
    space = box_space(kind, 4, tensors, jitter=0.2)
    potential = np.random.default_rng(0).normal(size=space.size)
    turn = np.array([[1.0, 2, 0], [-1, -3, 4], [5, 1, 2]])  # no trace, so no divergence
    cells, nodes = np.arange(len(space.dofs)), dof_positions(space)
    values, gradients, weights = space.geometry.in_cells(cells, 7)
    field = values.swapaxes(1, 2) @ (nodes @ turn + 1)[space.dofs]
    slopes = np.einsum("miqk,mi->mqk", gradients, potential[space.dofs])
    current = -slopes @ space.conductor.tensors[space.conductor.kinds]
    sampled, (matrix,), *_ = space.currents()
    found = potential @ matrix @ (nodes[sampled] @ turn + 1).ravel()
    assert_allclose(found, np.einsum("mqk,mqk,mq", current, field, weights), rtol=2e-3)


@pytest.mark.parametrize("kind", [*KINDS, "curved"], ids=str)
def test_located_points_map_back_to_themselves(kind):
    points = np.random.default_rng(0).uniform(-0.1, 1.1, (500, 3))
    if kind == "curved":
        space, points = discretize(sphere(25)._head).space, 0.15 * (points - 0.5)
        inside = np.linalg.norm(points, axis=1) < RADII[0]
    else:
        space = box_space(kind, 4, jitter=0.3)
        points = np.vstack([points, space.geometry.nodes])
        inside = ((points >= 0) & (points <= [0.5, 1, 1])).all(axis=1)
    found = Subdomain(space.geometry, space.geometry.mesh.labels == 0).locate(points)
    assert ((found.cells >= 0) == inside).all()
    _, cells, reference = found.take(inside)
    assert_allclose(
        space.geometry.positions(cells, reference), points[inside], atol=1e-12
    )


def test_an_inverted_cell_is_refused():
    with pytest.raises(ValueError, match=r"cell at \(.*\) mm is flat or inverted"):
        box_space(KINDS[2], 6, jitter=2.0).stiffness()
