"""Monopoles with a dipole's moments, by weighted least norm.

With P the values of some polynomials at the sites, and W the sites' weights, the
loads are ``W P^T (P W P^T + ridge)^-1 t``. The target t holds each polynomial's
derivative at the dipole.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints, aligned_zeros
from .._runtime.jit import inlined, kernel
from .._runtime.lanes import NARROW, like, narrow, sqrt, store

_Terms = tuple[Ints, Ints, Floats]  # the coefficients, as compressed sparse rows


class Polynomials(NamedTuple):
    """Homogeneous polynomials in three variables. The first four are 1, x, y, z."""

    # Each monomial but the first is an earlier one times x, y or z.
    exponents: Ints  # (n_monomials, 3)
    coefficients: Floats  # (n_polynomials, n_monomials)


def exponents_up_to(degree: int) -> Ints:
    """Return the exponents of all monomials, (n, 3), by rising degree."""
    return np.array(
        [
            (total - b - c, b, c)
            for total in range(degree + 1)
            for c in range(total + 1)
            for b in range(total + 1 - c)
        ]
    )


def fit_moments(
    offsets: Floats, weights: Floats, polynomials: Polynomials, ridge: Floats
) -> Floats:
    """Return loads, (m, n, 3), on n sites for each of m points' three unit dipoles.

    A site is a group of g places, ``offsets``, (m, n, g, 3), that share its load.
    """
    (m, n), (exponents, coefficients) = weights.shape, polynomials
    axes = (exponents > 0).argmax(axis=1)
    lower = exponents - np.eye(3, dtype=int)[axes]
    parents = (lower[:, None] == exponents).all(axis=2).argmax(axis=1)
    batches = np.minimum(np.arange(-(-m // NARROW) * NARROW), m - 1).reshape(-1, NARROW)
    offsets, weights = (
        np.ascontiguousarray(np.moveaxis(array[batches], 1, -1))
        for array in (offsets, weights)
    )
    size = len(coefficients)
    monomials = aligned_zeros((len(exponents), NARROW), np.float64)
    values = aligned_zeros((size, n, NARROW), np.float64)
    gram = aligned_zeros((size + 3, size, NARROW), np.float64)
    loads = np.empty((len(batches), n, 3, NARROW))
    rows, columns = np.nonzero(coefficients)
    starts = np.searchsorted(rows, np.arange(size + 1)).astype(np.uint64)
    terms = starts, columns.copy(), coefficients[rows, columns]
    table, work = (parents, axes, terms), (monomials, values, gram)
    _fit(offsets, weights, table, ridge, work, loads)
    return np.moveaxis(loads, -1, 1).reshape(-1, n, 3)[:m]


@kernel
def _fit(
    offsets: Floats,
    weights: Floats,
    table: tuple[Ints, Ints, _Terms],
    ridge: Floats,
    work: tuple[Floats, Floats, Floats],
    loads: Floats,
) -> None:
    (parents, axes, terms), (monomials, values, gram) = table, work
    for batch in range(len(loads)):
        _evaluate(
            offsets[batch], weights[batch], parents, axes, terms, monomials, values
        )
        _least_norm(values, weights[batch], ridge, gram, loads[batch])


@inlined
def _evaluate(
    offsets: Floats,
    weights: Floats,
    parents: Ints,
    axes: Ints,
    terms: _Terms,
    monomials: Floats,
    values: Floats,
) -> None:
    """Set ``values`` to each polynomial's mean over each site, times sqrt(W)."""
    (n, group), (starts, columns, coefficients) = offsets.shape[:2], terms
    zero = like(narrow(monomials, 0), 0)
    for site in range(n):
        store(monomials, 0, sqrt(narrow(weights, site)) / group)
        for place in range(group):
            for k in range(1, len(parents)):
                factor = narrow(offsets, (site, place, axes[k]))
                store(monomials, k, narrow(monomials, parents[k]) * factor)
            for i in range(len(values)):
                value = narrow(values, (i, site)) if place else zero
                for k in range(starts[i], starts[i + 1]):
                    value += coefficients[k] * narrow(monomials, columns[k])
                store(values, (i, site), value)


@inlined
def _least_norm(
    values: Floats, weights: Floats, ridge: Floats, gram: Floats, loads: Floats
) -> None:
    """Solve by Cholesky's method, with the targets as the last rows of ``gram``."""
    size, n = values.shape[:2]
    zero = like(narrow(weights, 0), 0)
    for i in range(size + 3):
        for j in range(min(i + 1, size)):
            entry = zero + (ridge[j] if i == j else 1.0 * (j > 0 and j == i - size + 1))
            for site in range(n if i < size else 0):
                entry += narrow(values, (i, site)) * narrow(values, (j, site))
            for k in range(j):
                entry -= narrow(gram, (i, k)) * narrow(gram, (j, k))
            store(
                gram,
                (i, j),
                1 / sqrt(entry) if i == j else entry * narrow(gram, (j, j)),
            )
    for axis in range(3):
        for j in range(size - 1, -1, -1):
            entry = narrow(gram, (size + axis, j))
            for k in range(j + 1, size):
                entry -= narrow(gram, (k, j)) * narrow(gram, (size + axis, k))
            store(gram, (size + axis, j), entry * narrow(gram, (j, j)))
    for site in range(n):
        x = y = z = zero
        for j in range(size):
            value = narrow(values, (j, site))
            x += value * narrow(gram, (size, j))
            y += value * narrow(gram, (size + 1, j))
            z += value * narrow(gram, (size + 2, j))
        root = sqrt(narrow(weights, site))
        store(loads, (site, 0), root * x)
        store(loads, (site, 1), root * y)
        store(loads, (site, 2), root * z)
