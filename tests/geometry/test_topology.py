import numpy as np
import pytest
from scipy import sparse

from mne_fem.geometry.cells import face_pieces, submesh
from mne_fem.geometry.topology import (
    count_marked,
    face_neighbours,
    incidence,
    unique_edges,
)
from tests.boxes import KINDS, box_space


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("share", [0.0, 0.3, 0.6, 1.0])
def test_pieces_counts_and_incidence_are_as_numpy_and_scipy_find(kind, share):
    mesh, rng = box_space(kind, 5).geometry.mesh, np.random.default_rng(0)
    marks = rng.random(len(mesh.vertices)) < share
    assert (count_marked(marks, mesh.cells) == marks[mesh.cells].sum(axis=1)).all()

    starts, found = incidence(mesh.cells, len(marks))
    for vertex in range(len(marks)):
        expected = np.flatnonzero((mesh.cells == vertex).any(axis=1))
        assert np.array_equal(found[starts[vertex] : starts[vertex + 1]], expected)

    among = rng.random(len(mesh.cells)) < share
    cells, faces = np.nonzero(mesh.across(among, False) & among[:, None])
    pairs = np.ones(len(cells)), (cells, mesh.neighbours[cells, faces])
    graph = sparse.csr_matrix(pairs, (len(among),) * 2)
    expected = sparse.csgraph.connected_components(graph)[1][among]
    assert np.array_equal(face_pieces(mesh, among), np.unique(expected, False, True)[1])


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_edges_and_a_part_s_neighbours_are_as_found_afresh(kind):
    mesh, rng = box_space(kind, 4).geometry.mesh, np.random.default_rng(0)
    n, local = len(mesh.vertices), mesh.shape.edges
    cells = rng.permutation(n)[mesh.cells]
    pairs = np.sort(cells[:, local], axis=2)
    edges, numbers = unique_edges(cells, local, n)
    assert np.array_equal(edges, np.unique(pairs.reshape(-1, 2), axis=0))
    assert np.array_equal(edges[numbers], pairs)
    assert np.array_equal(unique_edges(cells, local, n, numbered=False)[0], edges)

    assert (mesh.neighbours >= 0).any()
    part = submesh(mesh, rng.random(len(cells)) < 0.7)[0]
    expected = face_neighbours(part.cells, mesh.shape.faces, len(part.vertices))
    assert np.array_equal(vars(part)["neighbours"], expected)


@pytest.mark.parametrize("vertex", [-1, 4])
def test_a_vertex_that_does_not_exist_is_refused(vertex):
    with pytest.raises(IndexError, match="not among the 4"):
        incidence(np.array([[0, 1, 2, vertex]]), 4)
