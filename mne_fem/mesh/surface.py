"""Closed surfaces: triangulated, or an exact sphere."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, frozen
from .search import build_tree, overlapping


@dataclass(frozen=True, eq=False)
class Surface:
    """Triangles, wound anticlockwise seen from outside once they are checked."""

    vertices: Array  # (n_vertices, 3), m
    triangles: Array  # (n_triangles, 3)
    name: str = "surface"  # for messages

    def __post_init__(self) -> None:
        object.__setattr__(self, "vertices", frozen(self.vertices))
        object.__setattr__(self, "triangles", frozen(self.triangles, np.int32))

    def contains(self, points: Array) -> Array:
        """Tell which points are inside, by counting crossings on the way up."""
        corners = self.vertices[self.triangles]
        tree = build_tree(corners.min(axis=1), corners.max(axis=1))
        rays, hit = overlapping(tree, points, points + [0, 0, np.inf])
        relative = corners[hit] - points[rays, None]
        a, b = np.roll(relative, -1, axis=1), np.roll(relative, -2, axis=1)
        areas = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
        # A ray through an edge is decided as if shifted a little along x, then y.
        sides = np.sign(areas)
        for shift in (a[..., 1] - b[..., 1], b[..., 0] - a[..., 0]):
            sides = np.where(sides == 0, np.sign(shift), sides)
        heights = np.einsum("ni,ni->n", areas, relative[..., 2]) * sides[:, 0]
        crossed = (np.abs(sides.sum(axis=1)) == 3) & (heights > 0)
        return np.bincount(rays[crossed], minlength=len(points)) % 2 == 1

    def clearance(self, points: Array) -> Array:
        """Return the distance to the nearest vertex, which is what MNE measures."""
        from scipy.spatial import KDTree

        return KDTree(self.vertices).query(points)[0]


@dataclass(frozen=True, eq=False)
class Ball:
    """An exact sphere."""

    center: Array  # (3,), m
    radius: float  # m

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", frozen(self.center))

    def contains(self, points: Array) -> Array:
        """Tell which points are inside."""
        return np.linalg.norm(points - self.center, axis=1) <= self.radius

    def clearance(self, points: Array) -> Array:
        """Return the distance to the sphere."""
        return np.abs(np.linalg.norm(points - self.center, axis=1) - self.radius)
