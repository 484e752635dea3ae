"""An evenly spaced subset of many points (Poisson disk sampling)."""

import numpy as np

from ..._runtime.arrays import Floats, Ints, Mask
from ..._runtime.jit import kernel


def thin(points: Floats, features: Floats, spacing: Floats | float) -> Mask:
    """Take each point in turn, unless one already taken is within its spacing.

    Distances count the points, (n, 3), and their features, (n, k), so that points
    with unlike features may lie closer. Returns a mask.
    """
    spacing = np.full(len(points), spacing)
    boxes = ((points - points.min(axis=0)) / spacing.max()).astype(np.int64) + 1
    last = np.full(boxes.max(axis=0) + 2, -1, np.int32)
    previous = np.full(len(points), -1, np.int32)
    taken = np.zeros(len(points), bool)
    _thin(np.hstack([points, features]), spacing, boxes, last, previous, taken)
    return taken


@kernel
def _crowded(
    points: Floats, i: int, spacing: float, box: Ints, last: Ints, previous: Ints
) -> bool:
    for near in range(27):
        j = last[
            box[0] + near // 9 - 1, box[1] + near // 3 % 3 - 1, box[2] + near % 3 - 1
        ]
        while j >= 0:
            squared = 0.0
            for k in range(points.shape[1]):
                squared += (points[i, k] - points[j, k]) ** 2
            if squared < spacing**2:
                return True
            j = previous[j]
    return False


@kernel
def _thin(
    points: Floats,
    spacing: Floats,
    boxes: Ints,
    last: Ints,
    previous: Ints,
    taken: Mask,
) -> None:
    for i in range(len(points)):
        box = boxes[i]
        if not _crowded(points, i, spacing[i], box, last, previous):
            taken[i] = True
            previous[i] = last[box[0], box[1], box[2]]
            last[box[0], box[1], box[2]] = i
