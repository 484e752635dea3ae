"""The insulating sheet of a grid or strip: a slit in the mesh through its contacts.

Each contact c has a paraboloid through it, with a normal n and a curvature H that are
fitted to its neighbours. The sheet is the zero of a weighted mean of

    n . (x - c) - (x - c) . H (x - c),

in which the nearest contacts count most. So it passes through every contact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.linalg import norm
from scipy.linalg import null_space
from scipy.spatial import Delaunay, KDTree

from ..._runtime.arrays import Floats, Ints, unit_vectors
from ...geometry.mesh import Mesh
from ...geometry.triangles import connected
from .conforming import conform, slit

_NEIGHBOURS = 12  # contacts that shape the sheet at a point
_MAX_GAP = 3.2  # pitches: the sheet bridges gaps up to this, left by missing contacts
_MAX_EDGE = 5e-3  # m, the longest edge in a sheet
_FIT_RADIUS = 0.012  # m: a normal is fitted to the contacts this near, at least
_MAX_SLOPE = 0.35  # the steepest slope from a contact's plane to a neighbour


@dataclass(frozen=True, eq=False)
class Sheet:
    """The part of a smooth surface that is within ``margin`` of a web of points."""

    contacts: Floats  # (n, 3), m
    normals: Floats  # (n, 3), unit, from the bare side of the contacts to their back
    curvatures: Floats  # (n, 3, 3), H, 1/m
    web: Floats  # (m, 3), m, on the surface
    margin: float  # m

    @cached_property
    def _trees(self) -> tuple[KDTree, KDTree]:
        return KDTree(self.contacts), KDTree(self.web)

    @property
    def _edge(self) -> float:
        return min(_MAX_EDGE, self.margin)

    def level(self, points: Floats) -> tuple[Floats, Floats]:
        """Return points' heights over the sheet, m, and its approximate normals."""
        count = min(_NEIGHBOURS + 1, len(self.contacts))
        distances, found = self._trees[0].query(points, range(1, count + 1))
        weights = 1 / (distances + 1e-12)
        if count > _NEIGHBOURS:  # a contact's weight is zero where it drops out
            weights -= (1 - 1e-6) * weights[:, -1:]
        weights = weights**3 / (weights**3).sum(axis=1, keepdims=True)
        normals = unit_vectors(np.einsum("mi,mik->mk", weights, self.normals[found]))
        offsets = points[:, None] - self.contacts[found]
        bends = np.einsum("mijk,mik->mij", self.curvatures[found], offsets)
        heights = ((self.normals[found] - bends) * offsets).sum(axis=2)
        return (weights * heights).sum(axis=1), normals

    def _to_web(self, points: Floats, reach: float) -> Floats:
        return self._trees[1].query(points, distance_upper_bound=reach)[0]

    def clearance(self, points: Floats) -> Floats:
        """Return each point's approximate distance from the sheet, m."""
        beyond = self._to_web(points, np.inf) - self.margin
        return np.maximum(np.abs(self.level(points)[0]), beyond)

    def sizes(self, points: Floats) -> Floats:
        """Return the longest edge at each point that resolves the sheet, m."""
        sizes = self._to_web(points, self.margin + 0.02) - self.margin
        near = np.flatnonzero(sizes < 0.02)
        sizes[near] = np.maximum(sizes[near], np.abs(self.level(points[near])[0]))
        return np.maximum(1.5 * sizes, self._edge)

    def carve(self, mesh: Mesh) -> tuple[Mesh, Ints]:
        """Slit a mesh that is refined to `sizes`. Also return the cells' parents."""
        reach = self.margin + 2 * self._edge
        near = self._to_web(mesh.vertices, reach) < reach
        cut = conform(mesh, lambda at: self.level(at)[0], near)
        # The slit closes only at the next vertices.
        reach = self.margin - self._edge / 4
        doubled = cut.on_surface.copy()
        doubled[doubled] = self._to_web(cut.mesh.vertices[doubled], reach) < reach
        return slit(cut, doubled)


def find_pitch(contacts: Floats) -> float:
    """Return the usual distance between neighbours, m, or 0 for one contact."""
    if len(contacts) < 2:
        return 0.0
    return float(np.median(KDTree(contacts).query(contacts, [2])[0]))


def make_sheet(contacts: Floats, backs: Floats, margin: float, joined: bool) -> Sheet:
    """Return the sheet through contacts whose backs face roughly these ways.

    Unless they are ``joined``, each has a round piece of its own.
    """
    pitch = find_pitch(contacts)
    groups = KDTree(contacts).query_ball_point(contacts, max(2.3 * pitch, _FIT_RADIUS))
    fits = [
        _fit((contacts[group] - contact) / (pitch or 1), back)
        for contact, group, back in zip(contacts, groups, backs, strict=True)
    ]
    normals, curvatures = map(np.array, zip(*fits, strict=True))
    sheet = Sheet(contacts, normals, curvatures / (pitch or 1), contacts, margin)
    if not joined or len(contacts) < 2:
        return sheet
    web = _web(contacts, _MAX_GAP * pitch, margin / 3)
    for _ in range(3):
        heights, directions = sheet.level(web)
        web = web - heights[:, None] * directions
    return replace(sheet, web=web)


def _fit(offsets: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """Fit each contact's normal and curvature. Across a strip, keep the guess."""
    normal = guess
    for _ in range(3):
        tangents = null_space(normal[None])
        (u, v), heights = (offsets @ tangents).T, offsets @ normal
        terms = np.column_stack([u, v, u * u + v * v, u * u - v * v, 2 * u * v])
        # Where the neighbours cannot tell, the sheet bends alike in all directions.
        ridge = np.diag([0.1, 0.1, 0.1, 1.0, 1.0])
        fit = np.linalg.solve(terms.T @ terms + ridge, terms.T @ heights)
        normal = unit_vectors(normal - tangents @ fit[:2])
    if normal @ guess < 0.4 or norm(offsets @ normal) > _MAX_SLOPE * norm(offsets):
        raise ValueError(
            "the contacts do not lie on a smooth surface that faces the brain. Give "
            "each grid or strip a group of its own, a shaft its length, and a sheet "
            "between the hemispheres its facing"
        )
    mean, a, b = fit[2:]
    return normal, tangents @ [[mean + a, b], [b, mean - a]] @ tangents.T


def _web(contacts: Floats, span: float, spacing: float) -> Floats:
    """Return points that fill the lines and triangles between neighbours."""
    n, tree = len(contacts), KDTree(contacts)
    if connected(tree.query_pairs(span, output_type="ndarray"), n).max() > 0:
        raise ValueError(
            f"the contacts fall into pieces over {1e3 * span:.0f} mm apart. Give each "
            "grid or strip a group of its own"
        )
    triangles = np.array(list(combinations([*range(n), 0], 3)) if n < 4 else [])
    if n >= 4:
        offsets = contacts - contacts.mean(axis=0)
        plane = np.linalg.svd(offsets, full_matrices=False)[2][:2]
        triangles = Delaunay(offsets @ plane.T, qhull_options="QJ").simplices
    # A line is a triangle with a corner twice. Along a strip, only those are short.
    lines = triangles[:, [0, 1, 1, 1, 2, 2, 2, 0, 0]].reshape(-1, 3)
    corners = contacts[np.vstack([triangles, lines])]
    longest = norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    steps = np.ceil(longest / spacing).astype(int).clip(1)
    points = [contacts]
    for count in np.unique(steps[longest <= span]):
        u, v = np.triu_indices(count + 1)
        weights = np.column_stack([u, v - u, count - v]) / count
        chosen = corners[(steps == count) & (longest <= span)]
        points.append((weights @ chosen).reshape(-1, 3))
    web = np.vstack(points)
    return web[np.unique(np.round(2 * web / spacing), axis=0, return_index=True)[1]]
