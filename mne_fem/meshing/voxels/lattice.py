"""A body-centred cubic lattice that is finer in some places, cut along walls."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy

from ..._runtime.arrays import Floats, Ints, Mask
from ..._runtime.threads import count_threads, in_chunks
from ...geometry.cells import corner_jacobians
from ...geometry.mesh import Mesh
from ...geometry.scans import transformed
from ...geometry.tissue_map import TissueMap
from ...geometry.topology import edge_keys
from ..tetrahedra.tetgen import connect_in_box
from .cleaving import cleave
from .walls import Walls

Test: TypeAlias = Callable[[Floats], Mask]  # of points, (n, 3), m

# In units of the spacing:
_REACH = 0.8  # the width within which an interface asks for the finest lattice
_MARGIN = 8  # how far the lattice enters the air, which is two of its longest edges
_WIDEST = 4.6  # the diameter of a circumsphere, which is at most 2 sqrt(5)
_SLAB = 30_000  # the fewest points that are worth another process


def cut_lattice(walls: Walls, spacing: float, fine: Test, anchor: float) -> Mesh:
    """Return tetrahedra that follow the walls, labelled by zone.

    The lattice lies along the walls' voxels, however the head was turned, and has a
    point at the voxel index ``anchor`` along each axis.
    """
    steps, body = walls.steps, walls.images[-1]
    to_head = walls.affine @ np.diag([*1 / steps, 1])
    shift, rim = anchor * steps, 5 * spacing
    points = shift + graded_lattice(
        -rim - shift,
        body.shape * steps + rim - shift,
        spacing,
        lambda x: fine(transformed(x + shift, to_head)),
    )
    points = points[_near(body > 0.01, steps, _MARGIN * spacing, points)]
    *inner, outer = walls.levels()
    mesh = cleave(points, connect(points, spacing), inner, outer, float(steps.min()))
    cells = mesh.cells if np.linalg.det(to_head) > 0 else mesh.cells[:, [1, 0, 2, 3]]
    return Mesh(transformed(mesh.vertices, to_head), cells, walls.owners[mesh.labels])


def connect(points: Floats, spacing: float) -> Ints:
    """Return the Delaunay tetrahedra of a `graded_lattice`, but for those at its rim.

    No circumsphere within it is over `_WIDEST` wide, and TetGen breaks ties by
    the points' order. So slabs that overlap by that much agree, and each gets a thread.
    """
    x, threads = points[:, 0], count_threads(None)
    count = min(threads, 1 + len(points) // _SLAB)
    cuts = [-np.inf, *np.quantile(x, np.arange(1, count) / count), np.inf]

    def slab(number: slice) -> Ints:
        low, high, reach = cuts[number.start], cuts[number.stop], _WIDEST * spacing
        own = np.flatnonzero((x > low - reach) & (x < high + reach)).astype(np.int32)
        cells = connect_in_box(points[own])[1]
        cells.sort(axis=1)
        cells = own[cells[cells[:, 0] >= 8] - 8]  # without the box's corners
        first = x[cells[:, 0]]
        cells = cells[(low <= first) & (first < high)]
        # Neither the cells' order nor their corners' may depend on the slabs.
        keys = edge_keys(cells.reshape(-1, 2, 2), len(points))
        cells = cells[np.lexsort(keys.T[::-1])]
        turned = corner_jacobians(points, cells)[:, 0] < 0
        cells[turned, 2:] = cells[turned, :1:-1]
        return cells

    return np.vstack([*in_chunks(slab, count, 1, threads)])


def near_interfaces(brain: TissueMap, spacing: float) -> Test:
    """Return the test for points near which the tissues of a fine map meet."""
    # Every second voxel tells, for an eighth of the work.
    halved = brain.affine @ np.diag([2, 2, 2, 1])
    brain = replace(brain, voxels=brain.voxels[::2, ::2, ::2], affine=halved)

    def test(points: Floats) -> Mask:
        fractions = brain.means(brain.palette, points, _REACH * spacing)
        return fractions.sum(axis=1) - fractions.max(axis=1) > 0.01

    return test


def _near(held: Mask, steps: Floats, reach: float, points: Floats) -> Mask:
    """Tell which points, in m along a mask's axes, are within about a reach of it."""
    sizes = reach / 4 // steps + 1
    for axis, size in enumerate(sizes.astype(int)):
        held = np.logical_or.reduceat(held, range(0, held.shape[axis], size), axis)
    widths = 2 * np.ceil(reach / (sizes * steps)).astype(int) + 1
    blocks = (points // (sizes * steps)).astype(int).clip(0, np.array(held.shape) - 1)
    return np.asarray(scipy.ndimage.maximum_filter(held, widths)[*blocks.T])


def graded_lattice(low: Floats, high: Floats, spacing: float, fine: Test) -> Floats:
    """Return points in a box, (n, 3), m, closer where ``fine`` says so.

    There the cubes are ``2 * spacing`` wide, so that quadratic elements have their
    nodes ``spacing`` apart along the axes. Elsewhere they are twice that.
    """
    # With few digits, points that share a sphere do so exactly, and make no flat cell.
    mantissa, exponent = np.frexp(spacing)
    unit = np.ldexp(np.round(256 * mantissa) / 256, exponent)
    first = 4 * np.floor(low / unit / 4).astype(int)
    kept = np.zeros(np.ceil(high / unit).astype(int) - first + 1, bool)
    kept[::4, ::4, ::4] = kept[2::4, 2::4, 2::4] = True
    for start in (0, 1):
        view = kept[start::2, start::2, start::2]
        new = np.argwhere(~view)
        view[tuple(new.T)] = fine(unit * (first + start + 2 * new))
    return unit * (first + np.argwhere(kept))
