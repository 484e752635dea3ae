"""Integrals over straight tetrahedra with constant tensors, without quadrature.

Such a cell's matrix is linear in a few numbers: its tensor, as that appears in the
reference element. A table has the reference integral that each of them multiplies.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints, aligned_zeros
from .._runtime.jit import kernel
from .._runtime.lanes import like, store, wide
from .._runtime.vectors import adjugate, dot, row, scaled_sum, times
from ..elements.lagrange import ELEMENTS
from ..elements.quadrature import cell_rule
from ..geometry.mesh import Mesh
from ..geometry.shapes import TETRAHEDRON


class Factors(NamedTuple):
    """The factors on the reference integrals, for m straight tetrahedra."""

    stiffness: Floats  # (m, 6), for `stiffness_table`
    currents: Floats  # (m, 9), for `StraightCurrents`
    volumes: Floats  # (m,)


def straight_factors(mesh: Mesh, cells: Ints, tensors: Floats) -> Factors:
    """Return the `Factors` of some cells with these tensors, (m, 3, 3)."""
    m, corners = len(cells), mesh.vertices.take(mesh.cells.take(cells, axis=0), axis=0)
    found = Factors(np.empty((m, 6)), np.empty((m, 9)), np.empty(m))
    _pull_back(corners, tensors, *found)
    return found


@cache
def stiffness_table(order: int) -> Floats:
    """Return the integrals in ``sigma grad(u) . grad(v)``, (6, n, n)."""
    rule = cell_rule(TETRAHEDRON, 2)
    slopes = ELEMENTS[TETRAHEDRON.name, order].basis(rule.points)[..., 1:]
    whole = np.einsum("q,qia,qjb->abij", rule.weights, slopes, slopes)
    a, b = np.triu_indices(3)
    return np.asarray(whole[a, b] + whole[b, a] * (a != b)[:, None, None])


class StraightCurrents(NamedTuple):
    """The integrals of ``sigma grad(u) . A``, with A interpolated between corners.

    As a matrix, they would take five times the memory.
    """

    dofs: Ints  # (m, n), uint32
    corners: Ints  # (m, 4), uint32, the samples of A
    factors: Floats  # (m, 9), float32, from `Factors`
    order: int

    def add_product(self, field: Floats, loads: Floats) -> None:
        """Add to a block of loads those of a block of samples, (3 n_samples, ...)."""
        work = aligned_zeros((12, *field.shape[1:]), np.float32)
        _add_currents(*self[:3], _current_table(self.order), field, work, loads)


@cache
def _current_table(order: int) -> Floats:
    rule = cell_rule(TETRAHEDRON, 2)
    slopes = ELEMENTS[TETRAHEDRON.name, order].basis(rule.points)[..., 1:]
    linear = ELEMENTS[TETRAHEDRON.name, 1].basis(rule.points)[..., 0]
    table = np.einsum("q,qia,qc->ica", rule.weights, slopes, linear)
    return np.ascontiguousarray(table, np.float32)


@kernel
def _pull_back(
    corners: Floats,
    tensors: Floats,
    stiffness: Floats,
    currents: Floats,
    volumes: Floats,
) -> None:
    for m in range(len(corners)):
        origin = row(corners[m], 0)
        a = scaled_sum(row(corners[m], 1), -1.0, origin)
        b = scaled_sum(row(corners[m], 2), -1.0, origin)
        duals = adjugate(a, b, scaled_sum(row(corners[m], 3), -1.0, origin))
        sigma = row(tensors[m], 0), row(tensors[m], 1), row(tensors[m], 2)
        jacobian, k = dot(a, duals[0]), 0
        volumes[m] = jacobian / 6
        for i in range(3):
            flux = times(sigma, duals[i])
            for j in range(3):
                currents[m, 3 * i + j] = flux[j]
            for j in range(i, 3):
                stiffness[m, k] = dot(flux, duals[j]) / jacobian
                k += 1


@kernel
def _add_currents(
    dofs: Ints,
    corners: Ints,
    factors: Floats,
    table: Floats,
    field: Floats,
    work: Floats,
    loads: Floats,
) -> None:
    for m in range(len(dofs)):
        own = factors[m]
        for c in range(4):
            first = 3 * corners[m, c]
            a = wide(field, first), wide(field, first + 1), wide(field, first + 2)
            for k in range(3):
                store(
                    work,
                    3 * c + k,
                    dot((own[3 * k], own[3 * k + 1], own[3 * k + 2]), a),
                )
        for i in range(dofs.shape[1]):
            total = like(wide(work, 0), 0)
            for c in range(4):
                a = wide(work, 3 * c), wide(work, 3 * c + 1), wide(work, 3 * c + 2)
                total += dot(row(table[i], c), a)
            store(loads, dofs[m, i], wide(loads, dofs[m, i]) + total)
