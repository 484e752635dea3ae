"""One dipole's potential and return currents, as in Wolters et al. (2007)."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, LogNorm
from matplotlib.figure import Figure
from mne.viz.utils import plt_show
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats
from ..core.field import solve_dipole
from ..head.head import ModelBase, head_of
from .grid import check_position, plane_axis, section, slab
from .slices import label_axes, outlines, pixels

_N_ISOLINES = 7  # of each sign
_ARROW = 14.0  # mm


def plot_dipole_field(
    model: ModelBase,
    position: ArrayLike,
    moment: ArrayLike,
    *,
    plane: str = "coronal",
    show: bool = True,
) -> Figure:
    """Draw a dipole's potential and return currents, in a plane through it.

    This takes one solve. Within a few elements of the dipole, the picture shows the
    source model and not the true, singular field.

    Parameters
    ----------
    model : instance of HeadModel
        The head.
    position : array, shape (3,)
        The dipole's position, in m, in the mri frame.
    moment : array, shape (3,)
        Its moment, in A m, in the mri frame. 10 nA m is typical.
    plane : "sagittal" | "coronal" | "axial"
        The plane to draw. Choose one in which the moment lies.
    show : bool
        Whether to show the figure.

    Returns
    -------
    instance of matplotlib.figure.Figure
        The potential, and the current density's magnitude with the streamlines of its
        part in the plane.

    Examples
    --------
    >>> *_, model = mne_fem.datasets.load_example()
    >>> figure = mne_fem.viz.plot_dipole_field(
    ...     model, position=[0, 0, 0.05], moment=[10e-9, 0, 0], show=False
    ... )
    >>> figure.savefig("field.png")
    """
    head = head_of(model)
    axis, position = plane_axis(plane), check_position(head, position)
    moment = np.asarray(moment, float)
    if moment.shape != (3,) or not (np.isfinite(moment).all() and moment.any()):
        raise ValueError(
            f"moment must be three numbers in A m, not all 0, got {moment}."
        )
    potential, current = solve_dipole(head, position, moment)
    level = position[axis]
    grid = slab(head, axis, level)
    grid.point_data["potential"] = 1e6 * potential[grid.point_data["vertex"]]
    grid.cell_data["current"] = 1e3 * current[grid.cell_data["cell"]]
    cut = section(grid, axis, level)
    low, high = cut.points.min(axis=0) - 0.004, cut.points.max(axis=0) + 0.004
    points = pixels(axis, cut.points[0, axis], low, high)
    sampled = pyvista.PolyData(points.reshape(-1, 3)).sample(grid)
    air = np.array(sampled["vtkValidPointMask"] == 0).reshape(points.shape[:2])

    figure, panels = plt.subplots(1, 2, figsize=(11, 5.2), layout="compressed")
    for axes in panels:
        shown = label_axes(axes, axis, level, low, high)
        axes.add_collection(outlines(head, cut, shown, "0.15", 0.6)).set_zorder(3)
        arrow = _ARROW * moment[shown] / np.linalg.norm(moment)
        axes.arrow(
            *(1e3 * position[shown] - arrow / 2),
            *arrow,
            width=1.2,
            length_includes_head=True,
            facecolor="lime",
            zorder=4,
        )
    x, y = np.linspace(1e3 * low[shown], 1e3 * high[shown], len(points)).T
    values = np.array(sampled["potential"]).reshape(air.shape)
    _draw_potential(panels[0], x, y, np.ma.array(values, mask=air))
    vectors = np.array(sampled["current"]).reshape(points.shape)
    _draw_current(panels[1], x, y, np.where(air[..., None], np.nan, vectors), shown)
    plt_show(show)
    return figure


def _draw_potential(
    axes: Axes, x: Floats, y: Floats, values: np.ma.MaskedArray
) -> None:
    top = np.percentile(np.abs(values.compressed()), 99)
    steps = np.outer(10 ** (np.floor(np.log10(top)) - [2, 1, 0]), [1, 2, 5]).ravel()
    steps = steps[steps <= top][-_N_ISOLINES:]
    levels = np.concatenate([-steps[::-1], [0], steps])
    scale = BoundaryNorm(levels, 256, extend="both")
    filled = axes.contourf(
        x, y, values, levels, cmap="RdBu_r", norm=scale, extend="both"
    )
    axes.figure.colorbar(filled, label="Potential (µV)", format="%g", shrink=0.85)


def _draw_current(
    axes: Axes, x: Floats, y: Floats, vectors: Floats, shown: list[int]
) -> None:
    size = np.linalg.norm(vectors, axis=2)
    scale = LogNorm(*np.percentile(size[size > 0], [1, 99.7]))
    extent = (x[0], x[-1], y[0], y[-1])
    image = axes.imshow(size, "YlOrRd", norm=scale, origin="lower", extent=extent)
    u, v = (np.ma.masked_invalid(vectors[..., i] / size) for i in shown)
    axes.streamplot(x, y, u, v, density=1.4, color="0.2", linewidth=0.5, arrowsize=0.7)
    axes.figure.colorbar(image, label="Current density (mA/m²)", shrink=0.85)
