import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fem.geometry.search import build_tree, overlapping
from mne_fem.geometry.surface import Surface
from mne_fem.geometry.topology import find_edges
from tests.boxes import box


@pytest.mark.parametrize("count", [1, 5, 300])
def test_tree_finds_the_overlaps_that_brute_force_does(count):
    rng = np.random.default_rng(count)
    lower, query = rng.random((count, 3)), rng.random((50, 3))
    found = overlapping(build_tree(lower, lower + 0.3), query, query + 0.3)
    expected = np.argwhere((np.abs(query[:, None] - lower) <= 0.3).all(axis=2))
    assert sorted(np.column_stack(found).tolist()) == expected.tolist()


def test_no_point_of_any_triangle_is_nearer_than_the_nearest():
    rng = np.random.default_rng(0)
    corners, points = rng.normal(size=(30, 3, 3)), 2 * rng.normal(size=(40, 3))
    grid = np.array([(i, j, 60 - i - j) for i in range(61) for j in range(61 - i)]) / 60
    dense = (grid @ corners).reshape(-1, 3)
    expected = np.linalg.norm(points[:, None] - dense, axis=2).min(axis=1)
    surface = Surface(corners.reshape(-1, 3), np.arange(90).reshape(-1, 3))
    found = surface.nearest(points).distances
    assert (found <= expected + 1e-12).all()
    assert_allclose(found, expected, atol=0.05)


@pytest.mark.parametrize("shape", ["tetrahedra", "hexahedra"])
def test_neighbours_are_the_cells_that_share_a_face(shape):
    mesh = box(shape, 3)
    for cell, row in enumerate(mesh.neighbours):
        for face, other in zip(mesh.shape.faces, row, strict=True):
            counts = np.isin(mesh.cells, mesh.cells[cell, face]).sum(axis=1)
            shared = counts == len(face)
            assert_array_equal(np.flatnonzero(shared), sorted({cell, other} - {-1}))


def test_edges_are_found_whichever_end_comes_first():
    pairs = np.random.default_rng(0).permutation(np.argwhere(np.tri(12, k=-1)))
    known, wanted = pairs[:30], pairs[20:50, ::-1].reshape(5, 6, 2)
    assert find_edges(wanted, known).ravel().tolist() == [*range(20, 30), *[-1] * 20]
