"""Three fields in the brain, resolved on the voxels of its tissue map.

Each is the potential of a uniform current that enters and leaves through the inner
skull, along x, y or z.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ...geometry.scans import to_voxels
from ...source_models.multipole import basis_polynomials
from .brain_grid import BrainGrid
from .voxel_solver import solve_uniform_currents

_RADIUS = 2.0  # voxels around a dipole in which its field is fitted
# The fit is a harmonic polynomial of `_DEGREE`, with a ridge penalty for each degree.
# Over the white surface, a constant field has a tenth more error in the median
# (`tests.benchmarks.detailed --folded`, on the left hemisphere).
_DEGREE, _RIDGES = 3, (0.0, 0.0, 1e-4, 1e-2)
_AROUND = np.indices((4, 4, 4)).reshape(3, -1).T - 1
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T


@dataclass(frozen=True, eq=False)
class FineFields:
    """The three fields on a grid."""

    grid: BrainGrid
    potentials: Floats  # (n, 3), at the corners of its lines, in units of its step

    def pack(self) -> Floats:
        """Return the potentials at the corners of the filled voxels, (3, n)."""
        return np.ascontiguousarray(self.potentials[self.grid.used_rows()].T)

    @staticmethod
    def unpack(grid: BrainGrid, packed: Floats) -> "FineFields":
        """Restore the fields that `pack` returned for the same head."""
        used = grid.used_rows()
        if packed.shape != (3, np.count_nonzero(used)):
            raise ValueError("its fields do not match its tissue map")
        values = np.zeros((3, len(used)), np.float32)
        for u, own in zip(values, packed, strict=True):
            u[used] = own
        return FineFields(grid, values.T)

    def gradients(self, points: Floats, tissues: Ints) -> Floats:
        """Return the gradients in a tissue at each point, (n, 3 axes, 3 fields).

        A harmonic function is fitted to that tissue's own field in the voxels around.
        """
        n, brain = len(points), self.grid.brain
        where = to_voxels(points, brain.affine)
        voxels = np.floor(where).astype(int)[:, None] + _AROUND
        offsets = voxels - where[:, None]
        voxels = voxels.clip(0, np.array(brain.voxels.shape) - 2)
        mixtures = brain.voxels[*voxels.T].T
        totals = brain.palette.sum(axis=1)[mixtures]
        held = brain.palette[mixtures, tissues[:, None]]
        weights = (1 - (offsets**2).sum(axis=2) / _RADIUS**2).clip(0) ** 2
        weights *= held**2 + 1e-3 * totals**2
        weights /= weights.sum(axis=1, keepdims=True) + 1e-300

        fields, read = np.zeros((*weights.shape, 3, 3)), weights > 0
        fields[read] = self._mean_fields(voxels[read])
        mixed = read & (held < totals)
        own = np.broadcast_to(tissues[:, None], mixed.shape)[mixed]
        inside = self.grid.laminates(voxels[mixed]).concentrations(
            np.arange(len(own)), own
        )
        fields[mixed] = inside @ fields[mixed]

        exponents, slopes, ridge = _harmonic_gradients(_DEGREE, _RIDGES)
        x = (offsets @ (brain.affine[:3, :3] / self.grid.step).T).T
        powers = np.cumprod([np.ones_like(x), *[x] * (_DEGREE - 1)], axis=0)
        monomials = powers[exponents, np.arange(3)].prod(axis=1).T
        basis = (monomials @ slopes).reshape(n, -1, len(ridge))
        weighted = (basis * weights.repeat(3, axis=1)[..., None]).swapaxes(1, 2)
        gram = weighted @ basis + np.diag(ridge + 1e-12)
        return np.linalg.solve(gram, weighted @ fields.reshape(n, -1, 3))[:, :3]

    def voltages(self, points: Floats) -> Floats:
        """Return the potentials at points, (n, 3), whose slopes are `gradients`."""
        where = to_voxels(points, self.grid.brain.affine) + 0.5
        corners = np.floor(where).astype(int)[:, None] + _CORNERS
        weights = (1 - np.abs(corners - where[:, None])).prod(axis=2)
        corners = corners.clip(0, np.array(self.grid.brain.voxels.shape) - 1)
        values = self.potentials[self.grid.lines.rows(corners)]
        return self.grid.step * np.einsum("ni,nik->nk", weights, values)

    def currents(self, points: Floats) -> Floats:
        """Return ``sigma grad(u)`` at points inside, (n, 3 axes, 3 fields)."""
        brain, where = self.grid.brain, to_voxels(points, self.grid.brain.affine)
        voxels = np.floor(where).astype(int)[:, None] + _CORNERS
        weights = (1 - np.abs(voxels - where[:, None])).prod(axis=2)
        weights *= brain.palette.sum(axis=1)[brain.voxels[*voxels.T].T]
        used, found = voxels[weights > 0], np.zeros((*weights.shape, 3, 3))
        tensors = self.grid.laminates(used).conductivities(np.arange(len(used)))
        found[weights > 0] = tensors @ self._mean_fields(used)
        weights /= weights.sum(axis=1, keepdims=True)
        return (weights[..., None, None] * found).sum(axis=1)

    def _mean_fields(self, voxels: Ints) -> Floats:
        values = self.potentials[self.grid.lines.rows(voxels[:, None] + _CORNERS)]
        return ((_CORNERS - 0.5) / 2 @ self.grid.to_grid).T @ values


def solve_fine_fields(grid: BrainGrid) -> FineFields:
    """Solve for the three fields."""
    job = grid.conductor(), grid.to_grid.T, grid.contrast
    return FineFields(grid, solve_uniform_currents(*job))


@cache
def _harmonic_gradients(
    degree: int, ridges: tuple[float, ...]
) -> tuple[Ints, Floats, Floats]:
    """Return monomials' exponents, their weights in each gradient, and the ridges.

    The weights are (n_monomials, 3 * n_polynomials). The first polynomials are x, y, z.
    """
    exponents, coefficients = basis_polynomials(degree, harmonic=True)
    coefficients, lower = coefficients[1:], exponents[exponents.sum(axis=1) < degree]
    slopes = [
        (lower[:, None] + step == exponents).all(axis=2) * power @ coefficients.T
        for step, power in zip(np.eye(3, dtype=int), exponents.T, strict=True)
    ]
    degrees = exponents.sum(axis=1)[np.abs(coefficients).argmax(axis=1)]
    return lower, np.hstack(slopes), np.take(ridges, degrees)
