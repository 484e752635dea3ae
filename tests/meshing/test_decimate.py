import numpy as np
import pytest

from mne_fem.geometry.surface import Surface
from mne_fem.geometry.triangles import compact, join
from mne_fem.meshing.surfaces.compartments import find_compartments
from mne_fem.meshing.surfaces.decimate import decimate
from mne_fem.meshing.surfaces.sizes import mean_edge
from tests.blobs import ball, distances


def coarsen(surfaces, sizes, tolerance):
    whole = join(surfaces)
    owners = np.repeat(range(len(surfaces)), [len(s.vertices) for s in surfaces])
    tolerances = np.full(len(owners), tolerance)
    triangles = decimate(whole, owners, np.array(sizes)[owners], tolerances, 2e-5)
    own = owners[triangles[:, 0]]
    return [compact(whole.vertices, triangles[own == i], "s") for i in np.unique(own)]


def test_a_smooth_surface_gets_the_edges_asked_for():
    (coarse,) = coarsen([Surface(*ball(0.08, 8000))], [0.01], 1e-3)
    assert mean_edge(coarse) == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_wrinkles_are_followed_within_the_tolerance(seed):
    vertices, triangles = ball(0.05, 6000)
    waves = np.random.default_rng(seed).normal(0, 150, (3, 6))
    vertices *= 1 + 0.03 * np.sin(vertices @ waves).sum(axis=1, keepdims=True)
    (coarse,) = coarsen([Surface(vertices, triangles)], [0.02], 5e-4)
    assert len(coarse.vertices) < 2000
    assert 4e-4 < distances(coarse, vertices).max() <= 5e-4
    assert len(coarse.vertices) - len(coarse.triangles) / 2 == 2
    assert find_compartments([coarse]).parents == [-1]


def test_chords_do_not_cut_through_a_surface_close_by():
    inner, outer = Surface(*ball(0.0498, 3000)), Surface(*ball(0.05, 5000))
    kept, coarse = coarsen([inner, outer], [0, 0.02], 2e-3)
    np.testing.assert_array_equal(kept.triangles, inner.triangles)
    assert len(coarse.vertices) < 4000
    assert find_compartments([kept, coarse]).parents == [1, -1]
