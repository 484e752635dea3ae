from itertools import product
from math import factorial, prod

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fem.elements.lagrange import ELEMENTS
from mne_fem.elements.quadrature import cell_rule, children, face_rule, place
from mne_fem.geometry.shapes import SHAPES


def _assert_exact(points, weights, simplex, dimension, degree):
    for powers in product(range(degree + 1), repeat=dimension):
        if sum(powers) <= degree:
            exact = 1 / prod(p + 1 for p in powers)
            if simplex:
                exact = prod(map(factorial, powers)) / factorial(
                    sum(powers) + dimension
                )
            found = (points[..., :dimension] ** powers).prod(axis=-1) @ weights
            assert_allclose(found.sum(), exact, rtol=1e-12)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=lambda shape: shape.name)
@pytest.mark.parametrize(("dimension", "make"), [(2, face_rule), (3, cell_rule)])
@pytest.mark.parametrize("degree", range(1, 9))
def test_rules_are_exact_on_a_cell_and_on_its_children(shape, dimension, make, degree):
    points, weights = make(shape, degree)
    _assert_exact(points, weights, shape.simplex, dimension, degree)
    pieces = place(children(shape, dimension), points)
    _assert_exact(pieces, weights / 2**dimension, shape.simplex, dimension, degree)


@pytest.mark.parametrize("element", ELEMENTS.values(), ids=str.split("t1 t2 h1"))
def test_basis_is_nodal_and_its_derivatives_are_right(element):
    identity = np.eye(len(element.nodes))
    assert_allclose(element.basis(element.nodes)[..., 0], identity, atol=1e-12)
    point, steps = np.array([0.1, 0.25, 0.4]), 1e-6 * np.eye(3)
    slopes = (element.basis(point + steps) - element.basis(point - steps))[
        ..., 0
    ] / 2e-6
    assert_allclose(element.basis(point)[:, 1:], slopes.T, atol=1e-8)
