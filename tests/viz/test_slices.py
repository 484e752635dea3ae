"""Slices put tissues, images and sensors where they are."""

import mne
import nibabel
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection
from numpy.linalg import norm
from numpy.testing import assert_allclose

from mne_fem.validation import layouts
from mne_fem.viz import plot_slices
from tests.voxel_spheres import voxel_sphere

CENTER = np.array([0.01, -0.02, 0.03])
SHOWN = ([1, 2], [0, 2], [0, 1])


def drawn(axes, kind):
    return [artist for artist in axes.collections if type(artist) is kind]


def test_outlines_are_the_interfaces(ball):
    figure = plot_slices(ball, position=CENTER, show=False)
    figure.canvas.draw()
    assert len(figure.legends[0].texts) == 3
    for axes, shown in zip(figure.axes, SHOWN, strict=True):
        ends = np.array(drawn(axes, LineCollection)[0].get_segments())
        radii = norm(ends - 1e3 * CENTER[shown], axis=2)
        assert np.abs(radii - np.round(radii, -1)).max() < 1
        # Each tissue draws its own outline, so the inner two circles come twice.
        length = norm(ends[:, 0] - ends[:, 1], axis=1).sum()
        assert_allclose(length, 2 * np.pi * (2 * 70 + 2 * 80 + 90), rtol=0.01)


def test_a_plane_along_the_faces_of_voxels_is_cut_once():
    figure = plot_slices(voxel_sphere(8), position=(0, 0, 0), show=False)
    corners = np.array(
        [p.vertices[:3] for p in figure.axes[0].collections[0].get_paths()]
    )
    area = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    assert_allclose(area, np.pi * 92**2, rtol=0.03)


def test_image_in_any_axis_order_lands_in_place(ball):
    affine = np.array(
        [[0, 0, -4, 100], [4, 0, 0, -120], [0, -4, 0, 140], [0, 0, 0, 1.0]]
    )
    spot = np.array([40, -52, 60])
    voxels = np.zeros((60, 60, 60), np.float32)
    voxels[tuple(np.linalg.solve(affine, [*spot, 1])[:3].round().astype(int))] = 1
    image = nibabel.Nifti1Image(voxels, affine)
    figure = plot_slices(ball, image=image, position=spot / 1e3, show=False)
    for axes, shown in zip(figure.axes, SHOWN, strict=True):
        values, (left, right, bottom, top) = (
            axes.images[0].get_array(),
            axes.images[0].get_extent(),
        )
        row, column = np.divide(
            np.unravel_index(values.argmax(), values.shape), values.shape
        )
        assert axes.images[0].origin == "lower"
        found = left + column * (right - left), bottom + row * (top - bottom)
        assert_allclose(found, spot[shown], atol=1)


@pytest.mark.parametrize("invert", [False, True])
def test_markers_go_through_both_transforms(ball, invert):
    info = layouts.sensor_info(
        np.array([[0.09, 0, 0]]), *layouts.vector_magnetometers(np.array([[0, 0.1, 0]]))
    )
    info["dev_head_t"]["trans"][1, 3] = 0.01
    trans = mne.Transform("head", "mri")
    trans["trans"][:3, 3] = CENTER
    trans = mne.transforms.invert_transform(trans) if invert else trans
    src = layouts.point_sources(CENTER + np.array([[0.02, 0.03, 0], [0, 0, 0.05]]))
    axial = plot_slices(ball, info, trans, src, position=CENTER, show=False).axes[2]
    eeg, meg, sources = (dots.get_offsets() for dots in drawn(axial, PathCollection))
    assert_allclose(eeg, [[100, -20]])
    assert_allclose(meg, [[10, 90]] * 3)
    assert_allclose(sources, [[30, 10]])


def test_bad_input(ball):
    with pytest.raises(ValueError, match="in m, within the head"):
        plot_slices(ball, position=(10, -20, 30))
    with pytest.raises(ValueError, match="trans is needed"):
        plot_slices(ball, mne.create_info(1, 100, "eeg"))
    with pytest.raises(TypeError, match="must be a HeadModel"):
        plot_slices("head.h5")


def test_the_skull_is_drawn_alone(ball):
    figure = plot_slices(ball, position=CENTER, tissues="skull", show=False)
    assert [text.get_text() for text in figure.legends[0].texts] == ["skull"]
    fill, lines = figure.axes[2].collections
    corners = np.array([path.vertices[:3] for path in fill.get_paths()])
    area = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    assert_allclose(area, np.pi * (80**2 - 70**2), rtol=0.02)
    radii = norm(np.array(lines.get_segments()) - 1e3 * CENTER[:2], axis=2)
    assert set(np.round(radii, -1).ravel()) == {70, 80}
    with pytest.raises(ValueError, match="bone"):
        plot_slices(ball, tissues="bone")


@pytest.mark.parametrize("level", [0, 0.002, 0.0047])
def test_a_tilted_grid_shows_a_whole_layer(ball, level):
    cells = np.indices((9, 9, 9)).reshape(3, -1).T - 4
    stretch = 0.01 * np.array([[0.9, 0, 0.05], [0, 1, 0], [0.05, 0, 1]])
    src = layouts.point_sources(CENTER + cells @ stretch)
    figure = plot_slices(ball, src=src, position=CENTER + [0, 0, level], show=False)
    dots = drawn(figure.axes[2], PathCollection)[0].get_offsets() - 1e3 * CENTER[:2]
    assert len(np.unique(np.rint(dots / [9, 10]), axis=0)) == 81
