"""A head cut open, in 3D."""

from __future__ import annotations

import numpy as np
import pyvista
from matplotlib.colors import to_rgb
from numpy.typing import ArrayLike

from .._runtime.inputs import InfoLike, SourcesLike, TransLike
from .._runtime.log import warn
from ..head.head import Head, ModelBase, head_of
from .colors import MARKERS, plain, tissue_colors
from .grid import check_position, plane_axis, section, slab, tissue_image
from .markers import Markers, find_markers
from .opengl import find_opengl
from .slices import near_plane

# For each plane, where the camera is, in head diameters from the centre.
_VIEWS = ((1.8, 1.3, 0.6), (1.3, 1.8, 0.6), (0.6, 1.5, 1.7))
_MAX_POLYGONS = 12_000  # polygons in the cut: with more, their edges hide them


def plot_model(
    model: ModelBase,
    info: InfoLike | None = None,
    trans: TransLike = None,
    src: SourcesLike | None = None,
    *,
    plane: str = "sagittal",
    position: ArrayLike | None = None,
    plotter: pyvista.Plotter | None = None,
    show: bool = True,
) -> pyvista.Plotter:
    """Show a cut through the tissues, with sensors and sources, to check alignment.

    This needs OpenGL, though no display. `plot_slices` needs neither.

    Parameters
    ----------
    model : instance of HeadModel
        The head.
    info : instance of mne.Info | path-like | None
        The sensors. Electrodes are drawn where they were measured, not on the scalp.
        EEG and MEG sensors over the part that is cut away are left out.
    trans : instance of mne.Transform | path-like | None
        Between the head and mri frames. It is needed with ``info``.
    src : instance of mne.SourceSpaces | path-like | None
        The sources. Those next to the cut are drawn on it.
    plane : "sagittal" | "coronal" | "axial"
        The direction of the cut.
    position : array, shape (3,) | None
        A point of the cut, in m, in the mri frame. The default is amid the sources.
    plotter : instance of pyvista.Plotter | None
        Where to draw. The default is a new one, off screen unless it is shown.
    show : bool
        Whether to open the window. If not, call ``screenshot`` on the result.

    Returns
    -------
    instance of pyvista.Plotter
        The scene, in m, in the mri frame.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> plotter = mne_fem.viz.plot_model(model, info, trans, src, show=False)
    >>> picture = plotter.screenshot("head.png")
    >>> plotter.close()
    """
    head = head_of(model)
    axis, position = plane_axis(plane), check_position(head, position)
    markers = find_markers(info, trans, src)
    if plotter is None:
        plotter, show = _make_plotter(show)
    colors = tissue_colors(head.tissues)
    _add_head(plotter, head, colors, axis, position[axis])
    for kind, found in markers.items():
        _add_markers(plotter, kind, found, axis, position[axis])
    labels = [(t.name, color) for t, color in zip(head.tissues, colors, strict=True)]
    labels += [(kind, MARKERS[kind]) for kind in markers]
    _add_legend(plotter, labels)
    plotter.add_axes(xlabel="R", ylabel="A", zlabel="S")
    low, high = np.reshape(plotter.bounds, (3, 2)).T
    center, size = (low + high) / 2, (high - low).max()
    plotter.camera_position = (
        center + size * np.array(_VIEWS[axis]),
        center,
        (0, 0, 1),
    )
    if show:
        plotter.show()
    return plotter


def _make_plotter(show: bool) -> tuple[pyvista.Plotter, bool]:
    """Return a plotter, and whether it can and should be shown."""
    if not (where := find_opengl()):
        raise RuntimeError(
            "A 3D picture needs OpenGL, which does not work here. Install Mesa (on "
            "Debian, libosmesa6), or use mne_fem.viz.plot_slices, which needs none."
        )
    hidden = where == "off screen" or not show
    with pyvista.vtk_verbosity("error"):  # VTK complains of a missing display
        plotter = pyvista.Plotter(off_screen=hidden or None, window_size=(900, 750))
    if show and hidden and not (plotter.notebook or pyvista.OFF_SCREEN):
        warn('There is no display. Call .screenshot("head.png") on the result.')
        show = False
    plotter.set_background("white")
    return plotter, show


def _add_head(
    plotter: pyvista.Plotter, head: Head, colors: list[str], axis: int, level: float
) -> None:
    mesh, normal = head.mesh, np.eye(3)[axis]
    palette = (255 * np.array([to_rgb(color) for color in colors])).astype(np.uint8)
    cells, faces = mesh.boundary()
    used, corners = np.unique(mesh.face_vertices(cells, faces), return_inverse=True)
    skin = pyvista.PolyData.from_regular_faces(
        mesh.vertices[used], corners.reshape(len(cells), -1)
    )
    skin.cell_data["rgb"] = palette[mesh.labels[cells]]
    kept, removed = skin.clip(normal, origin=level * normal, return_clipped=True)
    style = {"scalars": "rgb", "rgb": True, "ambient": 0.25, "diffuse": 0.75}
    plotter.add_mesh(kept, name="kept", **style)
    plotter.add_mesh(removed, name="removed", opacity=0.07, **style)
    face = section(slab(head, axis, level), axis, level, triangles=False)
    drawn = face
    if head.maps:
        drawn = tissue_image(head, axis, level).points_to_cells(dimensionality="2D")
        drawn = drawn.threshold(0, scalars="tissue")
    drawn.cell_data["rgb"] = palette[drawn.cell_data["tissue"]]
    plotter.add_mesh(drawn, name="cut", scalars="rgb", rgb=True, lighting=False)
    if face.n_cells < _MAX_POLYGONS:
        edges = face.extract_all_edges().translate(5e-5 * normal)
        plotter.add_mesh(edges, name="edges", color="black", opacity=0.25)


def _add_markers(
    plotter: pyvista.Plotter, kind: str, found: Markers, axis: int, level: float
) -> None:
    if kind == "sources":
        drawn = near_plane(found.points, axis, level)
    else:  # sensors in front of the cut would seem to be in the brain
        drawn = (found.points[:, axis] < level + 0.005) | (kind == "implanted")
    if not drawn.any():
        return
    points = found.points[drawn]
    if kind == "sources":
        points[:, axis] = level
    cloud, opacity = pyvista.PolyData(points), 1.0
    if found.normals is None:
        radius = {"EEG": 3e-3, "implanted": 1.5e-3, "sources": 8e-4}[kind]
        ball = pyvista.Sphere(radius=radius, theta_resolution=10, phi_resolution=10)
        shapes = cloud.glyph(orient=False, scale=False, geom=ball)
    else:
        first = np.unique(points.round(4), axis=0, return_index=True)[1]
        cloud, opacity = pyvista.PolyData(points[first]), 0.3
        cloud["normals"] = found.normals[drawn][first]
        disc = pyvista.Disc(inner=0, outer=9e-3, normal=(1, 0, 0), c_res=20)
        shapes = cloud.glyph(orient="normals", scale=False, geom=disc)
    plotter.add_mesh(
        shapes, name=kind, color=MARKERS[kind], opacity=opacity, ambient=0.3
    )


def _add_legend(plotter: pyvista.Plotter, labels: list[tuple[str, str]]) -> None:
    """List colours in the corner. VTK's own legend would colour the words too."""
    top = plotter.window_size[1] - 34
    for row, (name, color) in enumerate(labels):
        swatch = plotter.add_text(
            "    ", position=(14, top - 26 * row), font_size=9, color=color
        )
        swatch.prop.background_color, swatch.prop.background_opacity = color, 1.0
        plotter.add_text(
            plain(name), position=(42, top - 26 * row), font_size=9, color="black"
        )
