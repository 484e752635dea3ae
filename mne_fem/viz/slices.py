"""Plane sections of a head, in Matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pyvista
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mne.viz.utils import plt_show
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial import KDTree

from .._runtime.arrays import Array, Floats, Mask, Numbers
from .._runtime.inputs import ImageLike, InfoLike, SourcesLike, TransLike
from ..builders.overlays import scanner_to_model
from ..formats.images import read_image
from ..geometry.scans import to_voxels
from ..geometry.topology import edge_keys
from ..head.head import Head, ModelBase, head_of
from ..head.tissue import ROLES, find_tissues, role_of
from .colors import MARKERS, line_colors, plain, tissue_colors
from .grid import PLANES, check_position, section, slab, tissue_image
from .markers import find_markers

_DIRECTIONS = ("x, to the right (mm)", "y, to the front (mm)", "z, up (mm)")
_MAX_DISTANCE = {"EEG": 0.01, "MEG": 0.015, "implanted": 0.005}  # m from the plane
# How far from the plane sources are drawn: as a fraction of their spacing, and at most.
_SLAB, _MAX_SLAB = 0.6, 0.015
_BORDER = 0.008  # m around the head


def plot_slices(
    model: ModelBase,
    info: InfoLike | None = None,
    trans: TransLike = None,
    src: SourcesLike | None = None,
    *,
    image: ImageLike | None = None,
    position: ArrayLike | None = None,
    tissues: str | Sequence[str] | None = None,
    subject: str | bool | None = None,
    subjects_dir: str | PathLike[str] | None = None,
    show: bool = True,
) -> Figure:
    """Draw a sagittal, a coronal and an axial slice of a head, alone or over its MRI.

    Parameters
    ----------
    model : instance of HeadModel
        The head.
    info : instance of mne.Info | path-like | None
        The sensors. Those within 10 mm (EEG), 15 mm (MEG) or 5 mm (implanted) of a
        slice are drawn on it.
    trans : instance of mne.Transform | path-like | None
        Between the head and mri frames. It is needed with ``info``.
    src : instance of mne.SourceSpaces | path-like | None
        The sources. Those next to a slice are drawn on it.
    image : path-like | nibabel image | None
        An MRI, over which the tissues are outlined. Without one they are filled. A
        template's MRI is stretched as the template was.
    position : array, shape (3,) | None
        Where the slices meet, in m, in the mri frame. The default is amid the sources.
    tissues : str | list of str | None
        The tissues to draw, by name or by role. ``"skull"`` draws all bone alone, and
        leaves the MRI in view. None draws them all.
    subject : str | False | None
        The FreeSurfer subject into whose mri frame the image's scanner RAS is
        converted, or False to convert nothing. The default is the model's.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects. The default is the model's.
    show : bool
        Whether to show the figure.

    Returns
    -------
    instance of matplotlib.figure.Figure
        The slices, in mm. The subject's right is on the right.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> figure = mne_fem.viz.plot_slices(model, info, trans, src, show=False)
    >>> figure.savefig("slices.png")
    """
    head = head_of(model)
    position, markers = check_position(head, position), find_markers(info, trans, src)
    chosen = _choose_tissues(head, tissues)
    if image is not None:
        voxels, affine = read_image(image, "the MRI")
        voxels = np.nan_to_num(voxels.reshape(*voxels.shape[:3], -1)[..., 0])
        affine = scanner_to_model(head, subject, subjects_dir, image) @ affine
    everything = np.vstack([head.mesh.vertices, *(m.points for m in markers.values())])
    low, high = everything.min(axis=0) - _BORDER, everything.max(axis=0) + _BORDER
    colors = np.array((tissue_colors if image is None else line_colors)(head.tissues))
    figure, panels = plt.subplots(1, 3, figsize=(12, 4.6), layout="constrained")
    for axis, (axes, level) in enumerate(zip(panels, position, strict=True)):
        shown = label_axes(axes, axis, level, low, high)
        if image is None:
            draw_tissues(axes, head, axis, level, chosen)
        else:
            _draw_image(axes, voxels, affine, pixels(axis, level, low, high), shown)
            draw_tissues(axes, head, axis, level, chosen, filled=False)
        for kind, found in markers.items():
            near = near_plane(found.points, axis, level, _MAX_DISTANCE.get(kind))
            size = 3 if kind == "sources" else 18
            axes.scatter(
                *1e3 * found.points[near][:, shown].T, size, MARKERS[kind], zorder=4
            )
    handles: list[Artist] = [
        Patch(facecolor=color, edgecolor="0.25") for color in colors[chosen]
    ]
    handles += [Line2D([], [], color=MARKERS[k], marker="o", ls="") for k in markers]
    names = [plain(head.tissues[i].name) for i in chosen] + list(markers)
    figure.legend(
        handles,
        names,
        loc="outside lower center",
        ncols=len(names) if len(names) < 10 else 7,
        frameon=False,
    )
    plt_show(show)
    return figure


def _choose_tissues(head: Head, names: str | Sequence[str] | None) -> list[int]:
    if names is None:
        return list(range(len(head.tissues)))
    found: set[int] = set()
    for name in [names] if isinstance(names, str) else names:
        own = [i for i, tissue in enumerate(head.tissues) if role_of(tissue) == name]
        found.update(own or find_tissues(head.tissues, name))
    if not found:
        raise ValueError("tissues is empty. Name a tissue, or pass None for all.")
    return sorted(found)


def near_plane(
    points: Floats, axis: int, level: float, max_distance: float | None = None
) -> Mask:
    """Tell which points to draw on a plane: by default, the nearest layer of them."""
    distances = np.abs(points[:, axis] - level)
    if max_distance is None:
        # A slab as thick as the points' spacing holds a whole layer, even of a grid
        # that a template's stretch has tilted against the plane.
        some = points[:: len(points) // 500 + 1]
        spacing = np.median(KDTree(points).query(some, 2)[0][:, 1]) if len(some) else 0
        nearest = distances.min(initial=np.inf) + 1e-3
        max_distance = min(max(nearest, _SLAB * float(spacing)), _MAX_SLAB)
    return distances <= max_distance


def label_axes(
    axes: Axes, axis: int, level: float, low: Floats, high: Floats
) -> list[int]:
    """Set up a panel for a plane, and return the two coordinates that it shows."""
    shown = [i for i in range(3) if i != axis]
    xlim, ylim = 1e3 * np.column_stack([low, high])[shown]
    title = f"{PLANES[axis].capitalize()}, {'xyz'[axis]} = {round(1e3 * level)} mm"
    axes.set(xlim=xlim, ylim=ylim, aspect="equal", title=title)
    axes.set(xlabel=_DIRECTIONS[shown[0]], ylabel=_DIRECTIONS[shown[1]])
    return shown


def draw_tissues(
    axes: Axes,
    head: Head,
    axis: int,
    level: float,
    chosen: list[int] | None = None,
    filled: bool = True,
) -> None:
    """Fill or outline each tissue's part of a plane, or that of those chosen."""
    chosen = list(range(len(head.tissues))) if chosen is None else chosen
    fills = np.array(tissue_colors(head.tissues)) if filled else None
    lines = np.array(
        len(head.tissues) * ["0.25"] if filled else line_colors(head.tissues)
    )
    draw = _draw_pixels if head.maps else _draw_cells
    draw(axes, head, axis, level, chosen, _Style(fills, lines, 0.4 if filled else 1.0))


class _Style(NamedTuple):
    """Each tissue's colours, and the width of its outline."""

    fills: Array | None
    lines: Array
    width: float


def _draw_cells(
    axes: Axes, head: Head, axis: int, level: float, chosen: list[int], style: _Style
) -> None:
    cut = section(slab(head, axis, level), axis, level)
    labels, shown = cut.cell_data["tissue"], [i for i in range(3) if i != axis]
    if style.fills is not None:
        kept = np.isin(labels, chosen)
        corners = 1e3 * cut.points[:, shown][cut.regular_faces[kept]]
        colors = style.fills[labels[kept]]
        axes.add_collection(PolyCollection(corners, color=colors, linewidth=0.3))
    axes.add_collection(outlines(head, cut, shown, style.lines, style.width, chosen))


def _draw_pixels(
    axes: Axes, head: Head, axis: int, level: float, chosen: list[int], style: _Style
) -> None:
    image = tissue_image(head, axis, level)
    labels = np.reshape(image["tissue"], image.dimensions[::-1]).squeeze()
    bounds = np.delete(np.reshape(image.bounds, (3, 2)), axis, axis=0)
    extent = tuple(1e3 * (bounds + np.array([-0.5, 0.5]) * image.spacing[0]).ravel())
    if style.fills is not None:
        colors = to_rgba_array(style.fills)[labels]
        colors[~np.isin(labels, chosen), 3] = 0
        axes.imshow(colors, origin="lower", extent=extent)
    # Neighbours both draw their border. The tissue that lies farther in draws last.
    ranks = [(-ROLES.index(role_of(t)), not t.sources) for t in head.tissues]
    for k in sorted(np.intersect1d(chosen, labels), key=ranks.__getitem__):
        axes.contour(
            gaussian_filter((labels == k).astype(float), 0.7),
            [0.5],
            origin="lower",
            extent=extent,
            colors=[style.lines[k]],
            linewidths=style.width,
        )


def pixels(axis: int, level: float, low: Floats, high: Floats) -> Floats:
    """Return a regular grid on a plane, (n_rows, n_columns, 3), in m."""
    ticks = [
        [level] if i == axis else np.linspace(low[i], high[i], 320) for i in range(3)
    ]
    return np.stack(np.meshgrid(*ticks, indexing="ij"), -1).squeeze().swapaxes(0, 1)


def outlines(
    head: Head,
    cut: pyvista.PolyData,
    shown: list[int],
    colors: Floats | str,
    width: float,
    chosen: list[int] | None = None,
) -> LineCollection:
    """Return the lines between tissues, in one colour or in the inner one's."""
    edges = cut.regular_faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    tissues = np.repeat(cut.cell_data["tissue"], 3)
    keys = edge_keys(edges, cut.n_points) * len(head.tissues) + tissues
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    lone = first[counts == 1]
    if chosen is not None:
        lone = lone[np.isin(tissues[lone], chosen)]
    # Both tissues draw their common edge. The one that lies farther in draws last.
    radii = np.linalg.norm(cut.points[edges[:, 0]] - cut.center, axis=1)
    mean = np.bincount(tissues[lone], radii[lone]) / np.bincount(tissues[lone]).clip(1)
    lone = lone[np.argsort(-mean[tissues[lone]], kind="stable")]
    return LineCollection(
        1e3 * cut.points[:, shown][edges[lone]],
        colors=colors if isinstance(colors, str) else colors[tissues[lone]],
        linewidths=width,
    )


def _draw_image(
    axes: Axes, voxels: Numbers, affine: Floats, points: Floats, shown: list[int]
) -> None:
    where = np.moveaxis(to_voxels(points, affine), -1, 0)
    values = map_coordinates(voxels, where, float, order=1)
    extent = tuple(1e3 * points[[0, -1], [0, -1]][:, shown].T.ravel())
    brightest = np.percentile(values, 99.5)
    axes.imshow(values, "gray", origin="lower", extent=extent, vmax=brightest)
