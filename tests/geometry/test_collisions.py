from itertools import combinations

import numpy as np
from scipy.optimize import linprog

from mne_fem.geometry.bisect import quarter
from mne_fem.geometry.collisions import collisions
from mne_fem.geometry.surface import Surface
from tests.blobs import ball


def meet(a, b):
    """Two triangles meet if a convex combination of each gives the same point."""
    equations = np.vstack([np.hstack([a.T, -b.T]), np.kron(np.eye(2), np.ones(3))])
    return linprog(np.zeros(6), A_eq=equations, b_eq=[0, 0, 0, 1, 1]).success


def test_crossings_agree_with_linear_programming():
    corners = np.random.default_rng(0).random((16, 3, 3))
    triangles = np.arange(48).reshape(-1, 3)
    found = collisions(corners.reshape(-1, 3), triangles, np.zeros(16), 1e-9, 1e-9)
    expected = {p for p in combinations(range(16), 2) if meet(*corners[list(p)])}
    assert 10 < len(expected) < 110
    assert set(map(tuple, found)) == expected


def test_neighbours_in_one_plane_do_not_collide():
    surface = quarter(quarter(Surface(*ball(0.08, 50))))
    groups = np.zeros(len(surface.triangles))
    assert not len(collisions(surface.vertices, surface.triangles, groups, 1e-4, 1e-4))


def test_the_gap_depends_on_the_groups():
    vertices = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]] * 2, float)
    vertices[3:, 2] = 0.01
    triangles = np.arange(6).reshape(2, 3)
    assert len(collisions(vertices, triangles, np.array([0, 1]), 0.02, 0.005)) == 1
    assert len(collisions(vertices, triangles, np.array([0, 0]), 0.02, 0.005)) == 0
