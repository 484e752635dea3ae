"""A smooth warp, as a sum of cosines."""

import numpy as np

from .._runtime.arrays import Floats, Ints

STEP = 3  # mm between the warp's voxels
_SHORTEST = 20  # mm, the shortest wavelength
_REACH, _AMPLITUDE = 12.0, 1.0  # mm: the correlation length, and the prior spread


class Warp:
    """A Gaussian random field of shifts: cosines whose weights have unit variance."""

    def __init__(self, shape: tuple[int, ...], voxels: Ints) -> None:
        self._shape, self._voxels = shape, np.ravel_multi_index(tuple(voxels.T), shape)
        waves = [np.pi * np.arange(2 * n * STEP // _SHORTEST + 1) / n for n in shape]
        self._bases = [
            np.cos(np.outer(np.arange(n) + 0.5, k)).astype(np.float32)
            for n, k in zip(shape, waves, strict=True)
        ]
        squares = sum(k**2 for k in np.ix_(*waves)) * (_REACH / STEP) ** 2
        spectrum = (1 + squares) ** -1.5
        self._scales = _AMPLITUDE * spectrum * np.sqrt(8 / np.sum(spectrum**2))
        self.size = 3 * spectrum.size

    def field(self, weights: Floats) -> Floats:
        """Return the shifts on the whole grid, (3, nx, ny, nz)."""
        found = (weights.reshape(3, *self._scales.shape) * self._scales).astype("f")
        for basis in self._bases:
            found = np.tensordot(found, basis, (1, 1))
        return found

    def shifts(self, weights: Floats) -> Floats:
        """Return the shifts at the voxels, (n, 3)."""
        return self.field(weights).reshape(3, -1).take(self._voxels, axis=1).T

    def transposed(self, slopes: Floats) -> Floats:
        """Apply the transpose of `shifts`."""
        found = np.zeros((3, *self._shape), np.float32)
        for row, values in zip(found, slopes.T, strict=True):
            row.ravel()[self._voxels] = values
        for basis in self._bases:
            found = np.tensordot(found, basis, (1, 0))
        return (found * self._scales).ravel()
