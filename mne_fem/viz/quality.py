"""The size and shape of a mesh's cells, tissue by tissue."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from mne.viz.utils import plt_show

from .._runtime.arrays import Floats
from ..geometry.cells import CORNER_FRAMES, corner_jacobians
from ..geometry.mesh import Mesh
from ..head.head import Head, ModelBase, head_of
from .colors import plain, tissue_colors

_BATCH = 2**15  # cells


def cell_quality(mesh: Mesh) -> tuple[Floats, Floats]:
    """Return each cell's longest edge in m, and its shape from 0 (flat) to 1."""
    longest, shape = np.empty((2, len(mesh.cells)))
    frames = CORNER_FRAMES[mesh.cells.shape[1]]
    for start in range(0, len(mesh.cells), _BATCH):
        rows = slice(start, start + _BATCH)
        corners = mesh.vertices[mesh.cells[rows]]
        squares = (np.diff(corners[:, mesh.shape.edges], axis=2) ** 2).sum(axis=(2, 3))
        longest[rows] = np.sqrt(squares.max(axis=1))
        jacobians = corner_jacobians(mesh.vertices, mesh.cells[rows])
        if mesh.shape.simplex:
            shape[rows] = np.cbrt(2 * jacobians[:, 0] ** 2) / squares.mean(axis=1)
        else:
            arms = corners[:, frames[:, 1:]] - corners[:, frames[:, :1]]
            mean = (arms**2).sum(axis=(2, 3)) / 3
            shape[rows] = (np.cbrt(jacobians**2) / mean).min(axis=1)
    return longest, shape


def quality_rows(head: Head) -> list[list[str]]:
    """Return a table of the cells' sizes and shapes, with a row for each tissue."""
    longest, shape = cell_quality(head.mesh)
    rows = [["Tissue", "Cells", "Edge, mm: median", "max", "Shape: median", "min"]]
    for label, tissue in enumerate(head.tissues):
        if (here := head.mesh.labels == label).any():
            sizes = [f"{x:.1f}" for x in np.percentile(1e3 * longest[here], [50, 100])]
            shapes = [f"{x:.2f}" for x in np.percentile(shape[here], [50, 0])]
            rows.append([tissue.name, f"{here.sum():,}", *sizes, *shapes])
    return rows


def plot_quality(model: ModelBase, *, show: bool = True) -> Figure:
    """Draw histograms of the size and shape of the cells in each tissue.

    The shape is the mean ratio, at the worst corner for a hexahedron. It
    is 1 for a regular tetrahedron or a cube and 0 for a flat cell.

    Parameters
    ----------
    model : instance of HeadModel
        The head.
    show : bool
        Whether to show the figure.

    Returns
    -------
    instance of matplotlib.figure.Figure
        The longest edges and the shapes. The legend has each tissue's worst shape.

    Examples
    --------
    >>> *_, model = mne_fem.datasets.load_example()
    >>> mne_fem.viz.plot_quality(model, show=False).savefig("quality.png")
    """
    head = head_of(model)
    mesh = head.mesh
    longest, shape = cell_quality(mesh)
    figure, panels = plt.subplots(
        1, 2, figsize=(11, 4), sharey=True, layout="constrained"
    )
    labels = np.unique(mesh.labels)
    colors = np.array(tissue_colors(head.tissues))[labels]
    for axes, values, name in zip(
        panels,
        (1e3 * longest, shape),
        ("Longest edge (mm)", "Shape (1 is regular, 0 is flat)"),
        strict=True,
    ):
        bins = np.linspace(0, 1.0001 * max(values.max(), 1), 41)
        groups = [values[mesh.labels == label] for label in labels]
        axes.hist(groups, bins, stacked=True, color=colors, edgecolor="0.3", lw=0.3)
        axes.set_xlabel(name)
    panels[0].set_ylabel(f"Number of {mesh.shape.name}")
    names = [
        f"{plain(head.tissues[label].name)}: {len(group):,}, worst {group.min():.2f}"
        for label, group in zip(labels, groups, strict=True)
    ]
    figure.legend(panels[1].containers, names, loc="outside right upper", frameon=False)
    plt_show(show)
    return figure
