"""Where a fitted dipole may lie: in the source tissue, and clear of the skull."""

import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._runtime.arrays import Floats, Mask, unit_vectors
from ..forward.transfer import Transfer, solved_of
from ..sensors.complete_electrode import SCALP, SizedElectrodes
from ..sensors.contacts import Contacts
from ..sensors.derived import plain_parts

STENCIL = np.concatenate([np.eye(3), -np.eye(3)])
_MARGIN = 1e-4  # m: room inside the source tissue for central differences
_N_GUESSES = 1000  # the fewest points in the grid of starting positions
_SHELLS = (1.2e-3, 2.5e-3, 5e-3)  # m: radii of starting positions round a contact


class SearchRegion:
    """The allowed positions, in head coordinates."""

    def __init__(self, transfer: Transfer, min_dist: float) -> None:
        solved = solved_of(transfer)
        self._discretization, self._to_model = (
            solved.matrix.discretization,
            solved.to_model,
        )
        self._min_dist = min_dist
        mesh, faces = (
            self._discretization.head.mesh,
            self._discretization.sources.cells.surface,
        )
        outline = mesh.vertices[mesh.face_vertices(faces.cells, faces.faces).ravel()]
        outline = apply_trans(np.linalg.inv(self._to_model), outline)
        self._low, self._high = outline.min(axis=0), outline.max(axis=0)
        self.center = (self._low + self._high) / 2
        found: list[Floats] = [np.empty((0, 3))]
        for part in plain_parts(solved.matrix.sensors):
            if isinstance(part, Contacts):
                found.append(part.positions)
            elif isinstance(part, SizedElectrodes):
                found.append(part.centers[part.supports != SCALP])
        contacts = apply_trans(np.linalg.inv(self._to_model), np.vstack(found))
        self._contacts = KDTree(contacts)

    def to_contacts(self, rr: Floats) -> Floats:
        """Return the distance to the nearest implanted contact, or infinity, in m.

        That is the scale on which their lead fields change.
        """
        return self._contacts.query(rr)[0]

    def near_contacts(self) -> Floats:
        """Return the region's points on small spheres around the implanted contacts."""
        contacts, found = self._contacts.data, []
        directions = unit_vectors(
            np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1.0, 13, 0)
        )
        for radius in _SHELLS:
            points = (contacts[:, None] + radius * directions).reshape(-1, 3)
            found.append(points[self.to_contacts(points) > 0.8 * radius])
        points = np.vstack(found)
        return points[self.slack(points) > 0] if len(points) else points

    def depth(self, rr: Floats) -> Floats:
        """Return how far inside the source tissue points are, (n,), in m."""
        return self._discretization.sources.depth(apply_trans(self._to_model, rr))

    def slack(self, rr: Floats) -> Floats:
        """Return how far inside the region points are, (n,), in m."""
        depth = self.depth(rr)
        clearance = self._discretization.sources.clearance(
            apply_trans(self._to_model, rr)
        )
        slack = np.minimum(depth - _MARGIN, clearance - self._min_dist)
        return np.where(depth > 0, slack, depth - _MARGIN)

    def inwards(self, rr: Floats) -> Floats:
        """Return the unit vectors along which the slack grows, or zeros on a ridge."""
        around = (rr[:, None] + _MARGIN / 2 * STENCIL).reshape(-1, 3)
        return unit_vectors(self.slack(around).reshape(-1, 6) @ STENCIL)

    def move_in(self, rr: Floats) -> tuple[Floats, Mask]:
        """Move points to the region, and tell which ones arrived."""
        rr, slack = rr.copy(), self.slack(rr)
        for _ in range(4):
            if not (out := slack < 0).any():
                break
            rr[out] += (1e-6 - slack[out, None]) * self.inwards(rr[out])
            slack[out] = self.slack(rr[out])
        return rr, slack >= 0

    def guesses(self) -> Floats:
        """Return the region's points of a 10 mm grid, or finer if those are few."""
        size = self._high - self._low
        spacing = 0.01
        while True:
            axes = [np.arange(spacing / 2, side, spacing) for side in size]
            grid = self._low + np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
            inside = grid[self.slack(grid) > 0] if len(grid) else grid
            if len(inside) >= _N_GUESSES or len(grid) > 50 * _N_GUESSES:
                break
            spacing *= 0.75
        if not len(inside):
            raise ValueError(
                f"No source tissue lies min_dist={1e3 * self._min_dist:g} mm inside "
                "the skull. Lower min_dist."
            )
        return inside
