"""The shaft of a depth electrode: a hollow tube through its contacts."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from ..._runtime.arrays import Floats, Ints, unit_vectors
from ...geometry.mesh import Mesh
from .conforming import conform, hollow

_MAX_EDGE = 1.25  # the longest edge on the tube, in tube radii
_GRADING = 1.0  # growth of edge length per unit of distance from the axis
# The facets cut corners, and a tube this much wider has the right cross-section.
_RADIUS_FACTOR = 1.04
# The largest accepted bow, over the shaft's length, and angle between its segments.
_MAX_BOW, _MAX_KINK = 0.15, np.radians(80)


@dataclass(frozen=True, eq=False)
class Shaft:
    """All that is within ``radius`` of a line through the contacts."""

    path: Floats  # (n, 3), m, from one end to the other
    radius: float  # m

    def distance(self, points: Floats) -> Floats:
        """Return the distance from the axis, m."""
        least = np.full(len(points), np.inf)
        for start, step in zip(self.path, np.diff(self.path, axis=0), strict=False):
            offsets = points - start
            offsets -= (offsets @ step / (step @ step)).clip(0, 1)[:, None] * step
            least = np.minimum(least, np.einsum("mk,mk->m", offsets, offsets))
        return np.sqrt(least)

    def clearance(self, points: Floats) -> Floats:
        """Return each point's distance from the shaft's surface, m."""
        return self.distance(points) - self.radius

    def sizes(self, points: Floats) -> Floats:
        """Return the longest edge at each point that resolves the shaft, m."""
        return np.maximum(_GRADING * self.distance(points), _MAX_EDGE * self.radius)

    def carve(self, mesh: Mesh) -> tuple[Mesh, Ints]:
        """Remove the shaft from a mesh refined to `sizes`. Also return parents."""
        radius = _RADIUS_FACTOR * self.radius
        near = self.distance(mesh.vertices) < radius
        return hollow(conform(mesh, lambda at: self.distance(at) - radius, near))


def make_shaft(contacts: Floats, radius: float, length: float) -> tuple[Shaft, Floats]:
    """Return the shaft through contacts in any order, and its direction at each."""
    if len(contacts) < 2:
        raise ValueError("a shaft needs two contacts or more, to give its direction")
    offsets = contacts - contacts.mean(axis=0)
    places = offsets @ np.linalg.svd(offsets, full_matrices=False)[2].T
    order = np.argsort(places[:, 0])
    line = contacts[order]
    steps = np.diff(line, axis=0)
    if (closest := norm(steps, axis=1).min()) <= length:
        raise ValueError(
            f"two contacts are {1e3 * closest:.2g} mm apart, so that at a length of "
            f"{1e3 * length:g} mm they touch. Check length and their positions"
        )
    steps = unit_vectors(steps)
    bowed = norm(places[:, 1:], axis=1).max() > _MAX_BOW * np.ptp(places[:, 0])
    if bowed or ((steps[1:] * steps[:-1]).sum(axis=1) < np.cos(_MAX_KINK)).any():
        raise ValueError(
            "the contacts are not in a line. Give each shaft a group of its own"
        )
    padded = steps[[0, *range(len(steps)), -1]]
    axes = unit_vectors(padded[1:] + padded[:-1])
    ends = line[[0, -1]] + length / 2 * np.array([[-1], [1]]) * axes[[0, -1]]
    path = np.vstack([ends[0], line, ends[1]])
    return Shaft(path, radius), axes[np.argsort(order)]
