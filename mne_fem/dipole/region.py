"""Where a fitted dipole may lie: in the source tissue, and clear of the skull."""

from typing import TYPE_CHECKING

import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._arrays import Array
from ..mesh.surface import Ball

if TYPE_CHECKING:
    from ..transfer import Transfer

STENCIL = np.concatenate([np.eye(3), -np.eye(3)])
_MARGIN = 1e-4  # m: room inside the source tissue for central differences
_N_GUESSES = 1000  # at least


class Region:
    """The allowed positions, in head coordinates."""

    def __init__(self, transfer: "Transfer", min_dist: float) -> None:
        model, mesh = transfer.model, transfer.model._mesh
        to_head = np.linalg.inv(transfer._to_model)

        def vertices(tissues: list[bool]) -> Array:
            used = np.zeros(len(mesh.vertices), bool)
            used[mesh.cells[np.array(tissues)[mesh.labels]]] = True
            return mesh.vertices[used]

        self.depth, self._min_dist = transfer._depth, min_dist
        brain = apply_trans(to_head, vertices([t.sources for t in model.tissues]))
        self._low, self._high = brain.min(axis=0), brain.max(axis=0)
        self.center = (self._low + self._high) / 2
        skull = model._inner_skull
        if isinstance(skull, Ball):
            ball = Ball(apply_trans(to_head, skull.center), skull.radius)
            self._clearance = ball.clearance
        else:
            bone = [tissue._is_skull for tissue in model.tissues]
            points = vertices(bone) if skull is None else skull.vertices
            tree = KDTree(apply_trans(to_head, points))
            self._clearance = lambda points: tree.query(points)[0]

    def slack(self, rr: Array) -> Array:
        """Return how far inside the region points are, (n,), in m."""
        depth = self.depth(rr)
        slack = np.minimum(depth - _MARGIN, self._clearance(rr) - self._min_dist)
        return np.where(depth > 0, slack, depth - _MARGIN)

    def inwards(self, rr: Array) -> Array:
        """Return the unit vectors along which the slack grows, or zeros on a ridge."""
        around = (rr[:, None] + _MARGIN / 2 * STENCIL).reshape(-1, 3)
        slopes = self.slack(around).reshape(-1, 6) @ STENCIL
        return slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-30)

    def move_in(self, rr: Array) -> tuple[Array, Array]:
        """Move points to the region, and tell which ones arrived."""
        rr, slack = rr.copy(), self.slack(rr)
        for _ in range(4):
            if not (out := slack < 0).any():
                break
            rr[out] += (1e-6 - slack[out, None]) * self.inwards(rr[out])
            slack[out] = self.slack(rr[out])
        return rr, slack >= 0

    def guesses(self) -> Array:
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
