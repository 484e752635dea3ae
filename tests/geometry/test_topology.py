import numpy as np
import pytest
from scipy import sparse

from mne_fem.geometry.cells import face_pieces
from mne_fem.geometry.topology import count_marked, incidence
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
