"""The measure of shape, on cells where it can be worked by hand."""

import numpy as np
from numpy.testing import assert_allclose

from mne_fem.geometry.mesh import Mesh
from mne_fem.geometry.shapes import HEXAHEDRON, TETRAHEDRON
from mne_fem.viz import plot_quality
from mne_fem.viz.quality import cell_quality


def measure(corners):
    return np.ravel(cell_quality(Mesh(corners, [range(len(corners))], [0])))


def test_regular_and_stretched_cells():
    regular = np.array([[0, 0, 0], [1, 1, 0], [0, 1, 1], [1, 0, 1]])
    assert_allclose(measure(regular), [2**0.5, 1])
    assert_allclose(measure(TETRAHEDRON.corners), [2**0.5, 2 ** (1 / 3) / 1.5])
    assert_allclose(measure(0.002 * HEXAHEDRON.corners), [0.002, 1])
    assert_allclose(measure(HEXAHEDRON.corners * [1, 1, 8]), [8, 4 / 22])


def test_histograms_count_every_cell(ball):
    figure = plot_quality(ball, show=False)
    figure.canvas.draw()
    for axes in figure.axes:
        counts = [bars.datavalues.sum() for bars in axes.containers]
        assert_allclose(counts, np.bincount(ball._head.mesh.labels))
