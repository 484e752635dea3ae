import numpy as np
import pytest

from mne_fem.geometry.bisect import quarter, shorten_edges, split_edges, split_kinks
from mne_fem.geometry.cells import corner_jacobians
from mne_fem.geometry.mesh import Mesh
from mne_fem.geometry.surface import Surface
from mne_fem.geometry.topology import unique_edges
from mne_fem.geometry.triangles import area, edge_lengths, edges_of, enclosed_volume
from mne_fem.meshing.surfaces.closure import check_closed
from mne_fem.meshing.tetrahedra.spheres import sphere_mesh
from tests.blobs import ball, volume


def test_split_tetrahedra_fill_their_parents_and_conform():
    mesh = sphere_mesh([0.08, 0.09], 0.03, inner_edge=0.04, layers=[1])
    count = len(mesh.vertices)
    edges = unique_edges(mesh.cells, mesh.shape.edges, count)[0]
    edges = np.random.default_rng(0).permutation(edges)[: len(edges) // 2]
    cells, parents = split_edges(mesh.cells, edges, count)
    vertices = np.vstack([mesh.vertices, mesh.vertices[edges].mean(axis=1)])
    volumes = corner_jacobians(vertices, cells)[:, 0]
    assert volumes.min() > 0
    whole = corner_jacobians(mesh.vertices, mesh.cells)[:, 0]
    np.testing.assert_allclose(np.bincount(parents, volumes), whole)
    # A face that two cells divided differently would count as boundary.
    areas = [
        area(Surface(m.vertices, m.face_vertices(*m.boundary())))
        for m in (mesh, Mesh(vertices, cells, parents))
    ]
    np.testing.assert_allclose(*areas)


def test_split_surfaces_keep_their_shape():
    vertices, triangles = ball(0.03, 50)
    surface = Surface(vertices * [1, 1, 4], triangles)
    short = shorten_edges(surface, 0.01)
    assert edge_lengths(short.vertices, edges_of(short)[0]).max() <= 0.01
    for finer in (short, quarter(surface)):
        np.testing.assert_array_equal(check_closed(finer).triangles, finer.triangles)
        for measure in (area, enclosed_volume):
            np.testing.assert_allclose(measure(finer), measure(surface))


def test_new_vertices_go_next_to_a_kink_and_keep_the_shape():
    vertices, triangles = ball(1.0, 500)
    vertices = vertices.copy()
    vertices[7] *= 1.2
    given = Surface(vertices, triangles)
    split = split_kinks(given, 8)
    assert len(split.vertices) == 508
    assert np.linalg.norm(split.vertices[500:] - vertices[7], axis=1).max() < 0.35
    assert volume((split.vertices, split.triangles)) == pytest.approx(
        volume((vertices, triangles))
    )
