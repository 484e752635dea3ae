"""Monopoles with a dipole's moments, by weighted least norm.

With P the values of some polynomials at the sites, and W the sites' weights, the
loads are ``W P^T (P W P^T + ridge)^-1 t``. The target t holds each polynomial's
derivative at the dipole.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints, aligned_zeros
from .._runtime.jit import kernel
from .._runtime.lanes import SLIM, like, narrow, sqrt, store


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
    batches = np.minimum(np.arange(-(-m // SLIM) * SLIM), m - 1).reshape(-1, SLIM)
    offsets, roots = (
        np.ascontiguousarray(np.moveaxis(array[batches], 1, -1))[..., None, :]
        for array in (offsets, np.sqrt(weights))
    )
    size = len(coefficients)
    monomials, values, gram = (
        aligned_zeros((*shape, 1, SLIM), np.float64)
        for shape in ((len(exponents),), (size + 1, n), (size + 3, size + 1))
    )
    loads = np.empty((len(batches), n, 3, 1, SLIM))
    rows, columns = np.nonzero(coefficients)
    starts = np.searchsorted(rows, np.arange(size + 1)).astype(np.uint64)
    table = parents, axes, starts, columns, coefficients[rows, columns]
    unsigned = (a if a.dtype.kind == "f" else a.astype(np.uint64) for a in table)
    _fit(offsets, roots, *unsigned, ridge, monomials, values, gram, loads)
    return np.moveaxis(loads, -1, 1).reshape(-1, n, 3)[:m]


@kernel
def _fit(
    offsets: Floats,
    roots: Floats,
    parents: Ints,
    axes: Ints,
    starts: Ints,
    columns: Ints,
    coefficients: Floats,
    ridge: Floats,
    monomials: Floats,
    values: Floats,
    gram: Floats,
    loads: Floats,
) -> None:
    """Fit SLIM points at a time. Helper kernels would double the compile time."""
    size, n, group = len(ridge), offsets.shape[1], offsets.shape[2]
    zero = like(narrow(monomials, 0), 0)
    for batch in range(len(loads)):
        # Each polynomial's mean over each site, times sqrt(W).
        for site in range(n):
            store(monomials, 0, narrow(roots, (batch, site)) * (1 / group))
            for place in range(group):
                for k in range(1, len(parents)):
                    factor = narrow(offsets, (batch, site, place, axes[k]))
                    store(monomials, k, narrow(monomials, parents[k]) * factor)
                term = starts[0]
                for i in range(size):
                    value = narrow(values, (i, site)) if place else zero
                    while term < starts[i + 1]:
                        value += coefficients[term] * narrow(monomials, columns[term])
                        term += np.uint64(1)
                    store(values, (i, site), value)
        # The Gram matrix, in 2 by 2 tiles, which halves the memory reads.
        for i in range(0, size, 2):
            for j in range(0, i + 1, 2):
                w = x = y = z = zero
                for site in range(n):
                    a, b = narrow(values, (i, site)), narrow(values, (i + 1, site))
                    c, d = narrow(values, (j, site)), narrow(values, (j + 1, site))
                    w, x, y, z = w + a * c, x + a * d, y + b * c, z + b * d
                store(gram, (i, j), w)
                store(gram, (i, j + 1), x)
                store(gram, (i + 1, j), y)
                store(gram, (i + 1, j + 1), z)
        # Cholesky's method, with the targets as the last three rows.
        for i in range(size + 3):
            for j in range(i + 1 if i < size else size):
                entry = narrow(gram, (i, j)) if i < size else zero
                entry += ridge[j] if i == j else 1.0 * (j > 0 and j == i - size + 1)
                for k in range(j):
                    entry -= narrow(gram, (i, k)) * narrow(gram, (j, k))
                entry = 1 / sqrt(entry) if i == j else entry * narrow(gram, (j, j))
                store(gram, (i, j), entry)
        for i in range(size, size + 3):
            for j in range(size - 1, -1, -1):
                entry = narrow(gram, (i, j))
                for k in range(j + 1, size):
                    entry -= narrow(gram, (k, j)) * narrow(gram, (i, k))
                store(gram, (i, j), entry * narrow(gram, (j, j)))
        for site in range(n):
            x = y = z = zero
            for j in range(size):
                value = narrow(values, (j, site))
                x += value * narrow(gram, (size, j))
                y += value * narrow(gram, (size + 1, j))
                z += value * narrow(gram, (size + 2, j))
            root = narrow(roots, (batch, site))
            store(loads, (batch, site, 0), root * x)
            store(loads, (batch, site, 1), root * y)
            store(loads, (batch, site, 2), root * z)
