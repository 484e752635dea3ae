import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fem._runtime.lanes import (
    NARROW,
    double,
    least,
    like,
    narrow,
    spread_columns,
    sqrt,
    store,
    total,
)


@numba.njit
def _compute(a, out):
    x, y = narrow(a, (1, 0)), narrow(a, (0, 2))
    x += 2 * y
    store(out, 0, sqrt(x) / y - like(x, 0.5) * x)
    store(out, 1, (double(y) + 1e-10) - y)
    return total(y), least(y)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanes_compute_as_numpy_does(dtype):
    a = np.random.default_rng(0).uniform(1, 2, (2, 3, NARROW)).astype(dtype)
    out = np.empty((2, NARROW))
    x, y = a[1, 0] + 2 * a[0, 2], a[0, 2]
    assert_allclose(_compute(a, out), [y.sum(), y.min()], rtol=1e-6)
    assert_allclose(out[0], np.sqrt(x) / y - x / 2, atol=1e-6)
    assert_allclose(out[1], 1e-10, rtol=1e-4)


@numba.njit
def _columns(table, out):
    a, b, c, d = spread_columns(table, (4, 0, 4, 2), 3)
    store(out, 0, a), store(out, 1, b), store(out, 2, c), store(out, 3, d)


def test_columns_of_four_rows_are_spread_over_quads():
    table, out = np.arange(35, dtype="f4").reshape(5, 7), np.empty((4, NARROW), "f4")
    _columns(table, out)
    assert np.array_equal(out, table[[4, 0, 4, 2], 3:].T.repeat(4, axis=1))
