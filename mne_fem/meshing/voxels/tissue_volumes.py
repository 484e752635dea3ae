"""Moving interfaces so that each tissue has, locally, the volume that the image gives.

Smoothing alone takes some 40 % from a layer that is one cell thick: it cuts off the
layer's outer corners, but cannot fill the inner ones, whose nodes also belong to the
layer's other side. So each tissue gets a pressure, its missing volume per unit of its
surface within a few cells, and each face is pushed by the difference across it.
Lengths are in cells.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from ..._runtime.arrays import Floats, Ints, Mask
from ...geometry.cells import hexahedron_volumes
from ...geometry.shapes import HEXAHEDRON
from .grid import Grid, interfaces
from .node_shift import untangle

_ROUNDS, _DAMPING = 6, 0.8
_FARTHEST = 0.9  # the longest move of a node along any axis, in cells
# The width, in cells, over which volumes are matched. Fractions are blurred by one, so
# much less would make thin layers too thin.
_SIGMA = 3.0
_LEAST_AREA = 0.1  # per cell; it keeps specks of a tissue from swelling


def restore_volumes(grid: Grid, numbers: Ints, cells: Ints, shifts: Floats) -> None:
    """Change the shifts in place, given each grid node's number in the mesh."""
    labels, corners = grid.labels.ravel(), HEXAHEDRON.corners
    found = list(interfaces(grid.labels))
    sides = np.hstack([np.stack(pair) for pair in found])  # (2, n_faces), cells
    axes = np.repeat(np.arange(3), [len(lower) for lower, _ in found])
    steps = np.array([grid.corners[corners[:, axis] == 0] for axis in range(3)])
    nodes = numbers[sides[1, :, None] + steps[axes]]
    entries = (3 * nodes.astype(np.int64) + axes[:, None]).ravel()
    movable = np.zeros(len(shifts), bool)
    movable[nodes] = True
    deformed = movable[cells].any(axis=1)
    places, cells = np.flatnonzero(labels)[deformed], cells[deformed]

    def around(values: Floats, faces: Ints) -> Floats:
        values = values.astype(np.float32).reshape(grid.labels.shape)
        smooth = scipy.ndimage.gaussian_filter(values, _SIGMA, truncate=2.5)
        return smooth.ravel()[sides[:, faces]].mean(axis=0)

    bodies = []
    for members, signs in _bodies(grid.groups, labels[sides]):
        if len(faces := np.flatnonzero(signs)):
            areas = np.bincount(sides[:, faces].ravel(), minlength=len(labels)) / 2
            weights = signs[faces] / (around(areas, faces) + _LEAST_AREA)
            bodies.append((members, faces, weights))

    volumes = np.ones(len(labels), np.float32)
    for _ in range(_ROUNDS):
        volumes[places] = hexahedron_volumes(shifts, cells, corners)
        pushes = np.zeros(len(axes))
        for members, faces, weights in bodies:
            missing = grid.fractions[members].sum(axis=0) - members[labels] * volumes
            pushes[faces] += weights * around(missing, faces)
        moves = np.bincount(entries, np.repeat(pushes / 4, 4), shifts.size)
        shifts += _DAMPING * moves.reshape(-1, 3)
        np.clip(shifts, -_FARTHEST, _FARTHEST, out=shifts)
        untangle(shifts, cells)


def _bodies(groups: Ints, sides: Ints) -> Iterator[tuple[Mask, Ints]]:
    """Yield masks of labels, and the direction in which each pushes each face, or 0.

    Between groups, whole groups push: CSF that has no cell must not become skull.
    """
    within = groups[sides[0]] == groups[sides[1]]
    every = np.arange(len(groups))
    masks = [(groups == group, ~within) for group in np.unique(groups[1:])]
    masks += [(every == label, within) for label in every[1:]]
    masks += [(every > 0, ~within)]  # the head, against the air
    for members, faces in masks:
        yield members, np.subtract(*members[sides].astype(np.int8)) * faces
