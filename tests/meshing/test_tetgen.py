import numpy as np
import pytest
from scipy.spatial import Delaunay

from mne_fem._runtime.threads import thread_budget
from mne_fem.geometry.cells import corner_jacobians
from mne_fem.geometry.mesh import Mesh
from mne_fem.geometry.surface import Surface
from mne_fem.meshing.tetrahedra.tetgen import connect_in_box, fill_surfaces
from mne_fem.meshing.voxels.lattice import connect, graded_lattice
from tests.blobs import ball, volume


def test_regions_have_their_volumes_and_sizes():
    outer, inner = ball(0.09), ball(0.06)
    vertices, cells, regions = fill_surfaces(
        [Surface(*outer), Surface(*inner)], [1, 0.012]
    )
    volumes = corner_jacobians(vertices, cells)[:, 0] / 6
    expected = volume(outer) - volume(inner), volume(inner)
    np.testing.assert_allclose(np.bincount(regions, volumes), expected, rtol=1e-12)
    np.testing.assert_array_equal(vertices[:600], np.vstack([outer[0], inner[0]]))
    medians = [np.median(volumes[regions == region]) for region in (0, 1)]
    assert medians[1] < 0.012**3 / np.sqrt(72) < medians[0]


def test_crossing_surfaces_give_an_error_and_no_litter(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    surfaces = [Surface(*ball(0.08, 60)), Surface(*ball(0.08, 60, (0.01, 0, 0)))]
    with pytest.raises(RuntimeError, match="TetGen could not mesh"):
        fill_surfaces(surfaces, [1, 1])
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("apart", [[1], [0, 2]], ids=str)
def test_compartments_filled_apart_fit_together_on_any_threads(apart):
    shells = [Surface(*ball(radius, 700)) for radius in (0.09, 0.08, 0.05)]
    one, two = (
        fill_surfaces(shells, [0.02] * 3, apart=apart, threads=n) for n in (1, 2)
    )
    for a, b in zip(one, two, strict=True):
        np.testing.assert_array_equal(a, b)
    assert len(Mesh(*one).boundary()[0]) == len(shells[0].triangles)


def test_points_in_a_box_get_the_delaunay_cells_of_qhull():
    points = np.random.default_rng(0).uniform(0, 0.1, (300, 3))
    vertices, cells = connect_in_box(points)
    np.testing.assert_array_equal(vertices[8:], points)
    ours, theirs = (
        {tuple(sorted(cell)) for cell in found.tolist() if min(cell) >= 8}
        for found in (cells, Delaunay(vertices).simplices)
    )
    assert ours == theirs and len(ours) > 1500


@pytest.mark.parametrize("shift", [0, 5e-4])
@pytest.mark.parametrize("seed", range(6))
def test_a_graded_lattice_has_no_flat_cell_wherever_it_lies(seed, shift):
    rng = np.random.default_rng(seed)
    spacing, share = 10 ** rng.uniform(-3.7, -2.2), rng.uniform(0.1, 0.9)
    low, high = np.full(3, -5 * spacing), rng.uniform(15, 30, 3) * spacing
    points = graded_lattice(low, high, spacing, lambda x: rng.random(len(x)) < share)
    jacobians = corner_jacobians(*connect_in_box(points + shift))
    assert jacobians.min() > 0.9 * spacing**3  # a whole multiple of that


@pytest.mark.parametrize("seed", range(2))
def test_slabs_of_a_lattice_have_the_cells_of_the_whole(seed, monkeypatch):
    monkeypatch.setattr("mne_fem.meshing.voxels.lattice._SLAB", 100)
    rng, high = np.random.default_rng(seed), np.array([0.09, 0.04, 0.04])
    points = graded_lattice(0 * high, high, 1.3e-3, lambda x: rng.random(len(x)) < 0.3)
    inner = (np.abs(points - high / 2) < high / 2 - 8e-3).all(axis=1)
    found = []
    for threads in 1, 4:
        with thread_budget(threads):
            cells = connect(points, 1.3e-3)
        found.append(cells[inner[cells].any(axis=1)])
    np.testing.assert_array_equal(*found)
    assert corner_jacobians(points, found[1]).min() > 0 and len(found[1]) > 5000
