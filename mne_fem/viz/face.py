"""Hiding the face in pictures that are shared.

As in Quickshear (Schimke and Hale 2011), the face is all that lies beyond a plane which
touches the brain at its front and underside.
"""

from typing import NamedTuple

import numpy as np
import pyvista
from matplotlib.axes import Axes
from vtkmodules.vtkCommonDataModel import vtkPlane

from .._runtime.arrays import Floats
from ..head.head import Head

_MARGIN = 3e-3  # m, between the brain and the plane
_PERCENTILE = 99.8  # of the brain's points behind the plane: a spinal cord may not be


class Face(NamedTuple):
    """The points ``p`` with ``p @ normal > offset``."""

    normal: Floats  # (3,), unit length
    offset: float  # m


def find_face(head: Head) -> Face:
    """Return the face of a head that looks along y, or along x as in CTF's frame."""
    brain = head.mesh.vertices[np.unique(head.mesh.cells[head.source_cells])]
    width, length = np.ptp(brain[:, :2], axis=0)
    front = np.eye(3)[0 if width > 1.1 * length else 1]
    normal = (front - [0, 0, 1]) / np.sqrt(2)
    return Face(normal, np.percentile(brain @ normal, _PERCENTILE) + _MARGIN)


def hide_in_slice(axes: Axes, face: Face, axis: int, level: float) -> None:
    """Paint over the face in a panel that shows a plane in mm, under its markers."""
    x, y = np.meshgrid(axes.get_xlim(), axes.get_ylim())
    across = np.delete(face.normal, axis)
    heights = 1e-3 * (across[0] * x + across[1] * y) + face.normal[axis] * level
    axes.set_autoscale_on(False)
    axes.contourf(x, y, heights, [face.offset, np.inf], colors="0.93", zorder=3.5)


def hide_in_scene(plotter: pyvista.Plotter, face: Face) -> None:
    """Cut the face off the head that `plot_model` drew."""
    plane = vtkPlane()
    plane.SetOrigin(*face.offset * face.normal)
    plane.SetNormal(*-face.normal)
    for name in plotter.actors.keys() & {"kept", "removed", "cut", "edges"}:
        plotter.actors[name].mapper.AddClippingPlane(plane)
