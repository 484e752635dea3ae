"""The picture of a dipole's field against the exact series."""

import numpy as np
import pytest
from matplotlib.contour import ContourSet

from mne_fem.validation import eeg_sphere
from mne_fem.viz import plot_dipole_field

CENTER = np.array([0.01, -0.02, 0.03])


def test_isolines_and_current_density(ball):
    position, moment = CENTER + (0.01, 0, 0.03), np.array([1e-8, 0, 5e-9])
    figure = plot_dipole_field(ball, position, moment, show=False)

    def potential(x, z):
        points = 1e-3 * np.column_stack([x, np.full_like(x, -20), z])
        layers = (0.07, 0.08, 0.09), (0.3, 0.01, 0.3)
        return 1e6 * eeg_sphere(points, position, *layers, center=CENTER) @ moment

    (bands,) = (a for a in figure.axes[0].collections if isinstance(a, ContourSet))
    x, z = np.mgrid[-30:50:10.0, -15:20:10.0].reshape(2, -1)  # the brain's lower half
    exact = potential(x, z)
    slope = (
        np.hypot(potential(x + 0.01, z) - exact, potential(x, z + 0.01) - exact) / 0.01
    )
    edges = np.array([-np.inf, *bands.levels, np.inf])
    # Drawn linearly within 12 mm cells, an isoline may be a millimetre or two off.
    points = np.column_stack([x, z])
    for point, value, slack in zip(points, exact, 2 * slope, strict=True):
        inside = [
            sum(type(path)(ring).contains_point(point) for ring in path.to_polygons())
            % 2
            for path in bands.get_paths()
        ]
        band = inside.index(1)
        assert edges[band] - slack < value < edges[band + 1] + slack
    image = figure.axes[1].images[0]
    left, right, bottom, top = image.get_extent()
    last = len(image.get_array()) - 1
    rows = np.rint(last * (z - bottom) / (top - bottom)).astype(int)
    columns = np.rint(last * (x - left) / (right - left)).astype(int)
    ratios = image.get_array()[rows, columns] / (0.3 * slope)
    assert np.ma.median(ratios) == pytest.approx(1, abs=0.05)


def test_a_dipole_needs_a_moment(ball):
    with pytest.raises(ValueError, match="not all 0"):
        plot_dipole_field(ball, CENTER, (0, 0, 0))
