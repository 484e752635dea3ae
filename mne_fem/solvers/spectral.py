"""Potentials on a grid of voxels, by conjugate gradients with a Fourier preconditioner.

The unknowns sit at the voxels' corners, and each voxel has one gradient, at its centre
(a rotated staggered grid). The preconditioner is the same operator for
a uniform, periodic grid, which a Fourier transform inverts. So nothing is assembled,
and the number of iterations depends on the contrast alone.
"""

import numpy as np
from scipy import fft

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel
from .._runtime.threads import in_chunks

# A fixed number keeps the result a smooth function of the conductivities. In a head it
# gives half the tolerance.
_ITERATIONS, _TOLERANCE, _MOST = 20, 1e-2, 600
_DAMPING = 1e-3  # of the checkerboards, which the operator does not see
BYTES_PER_VOXEL = 80


def solve_uniform_currents(
    kinds: Ints, table: Floats, currents: Floats, threads: int
) -> list[Floats]:
    """Solve ``div(sigma grad(u)) = div(w j)`` for each row j of ``currents``.

    A voxel's row of the table holds xx, xy, xz, yy, yz and zz of sigma, and then w.
    Voxels of kind 0 are empty, as must the last along each axis be. Lengths are in
    voxels, and ``u[i, j, k]`` is at the lowest corner of that voxel.
    """
    shape = [fft.next_fast_len(n, real=True) for n in kinds.shape]
    inverse, table = _inverse_symbol(shape), table.astype(np.float32)
    solvers = [_Iteration(kinds, table, inverse, shape, j) for j in currents]
    # More threads than cores, or one core would idle through the last third.
    threads = len(solvers) if threads > 1 else 1
    for count in range(_MOST + 1):
        steps = in_chunks(lambda i: solvers[i.start].step(), len(solvers), 1, threads)
        if max(steps) < _TOLERANCE and count >= _ITERATIONS:
            return [solver.x for solver in solvers]
    raise RuntimeError(
        "The field in the brain did not converge: the conductivities inside the skull "
        "are too far apart. Keep them within a factor of 1000 of each other."
    )


def _inverse_symbol(shape: list[int]) -> Floats:
    waves = fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2])
    a, b, c = np.ix_(*(np.sin(np.pi * k, dtype=np.float32) ** 2 for k in waves))
    symbol = (a * (1 - b) + (1 - a) * b) * (1 - c) + (1 - a) * (1 - b) * c
    symbol += _DAMPING * (a * b + (a + b) * c)
    symbol[0, 0, 0] = 1
    return 1 / symbol


class _Iteration:
    """One potential on its way."""

    def __init__(
        self, kinds: Ints, table: Floats, inverse: Floats, shape: list[int], j: Floats
    ) -> None:
        self._operator, self._inverse = (kinds, table), inverse
        arrays = (np.zeros(shape, np.float32) for _ in range(4))
        self.x, self._r, self._p, self._z = arrays
        self._spectrum = np.empty(inverse.shape, np.complex64)
        _flow(kinds, table, self.x, j.astype(np.float32), self._r)
        self._first = self._energy = 0.0

    def step(self) -> float:
        """Advance, and return the residual as a share of the first."""
        x, r, p, z = (a.reshape(-1) for a in (self.x, self._r, self._p, self._z))
        if self._energy > 1e-12 * self._first:
            z[:] = 0
            _flow(*self._operator, self._p, np.zeros(3, np.float32), self._z)
            _advance(np.float32(self._energy / _dot(p, z)), p, z, x, r)
        elif self._first:
            return 0.0
        self._precondition()
        previous, self._energy = self._energy, _dot(r, z)
        self._first = self._first or self._energy
        p *= np.float32(self._energy / previous if previous else 0)
        p += z
        return float(np.sqrt(abs(self._energy) / self._first))

    def _precondition(self) -> None:
        """Set z from r, a plane at a time, since a plane stays in the cache."""
        spectrum, size = self._spectrum, self.x.shape[-1]
        for plane, values in zip(spectrum, self._r, strict=True):
            plane[:] = fft.rfft2(values)
        for j in range(spectrum.shape[1]):
            waves = fft.fft(spectrum[:, j], axis=0)
            waves *= self._inverse[:, j]
            spectrum[:, j] = fft.ifft(waves, axis=0, overwrite_x=True)
        for plane, values in zip(spectrum, self._z, strict=True):
            values[:] = fft.irfft(fft.ifft(plane, axis=0, overwrite_x=True), size)


@kernel
def _flow(kinds: Ints, table: Floats, u: Floats, j: Floats, out: Floats) -> None:
    """Add ``(sigma grad(u) + w j) . 4 grad(v)`` for each corner's function v."""
    quarter = np.float32(0.25)
    for a in range(kinds.shape[0] - 1):
        for b in range(kinds.shape[1] - 1):
            # Four lines of corners, and then the differences along a voxel's diagonals.
            p, q, r, s = u[a, b], u[a, b + 1], u[a + 1, b], u[a + 1, b + 1]
            e, f, g, h = out[a, b], out[a, b + 1], out[a + 1, b], out[a + 1, b + 1]
            for c in range(np.uint64(kinds.shape[2] - 1)):
                kind, n = np.uint64(kinds[a, b, c]), c + np.uint64(1)
                if kind == 0:
                    continue
                d1, d2, d3, d4 = s[n] - p[c], s[c] - p[n], r[n] - q[c], r[c] - q[n]
                x, y = quarter * (d1 + d2 + (d3 + d4)), quarter * (d1 + d2 - (d3 + d4))
                z, t = quarter * (d1 - d2 + (d3 - d4)), table[kind]
                jx = t[0] * x + t[1] * y + t[2] * z + t[6] * j[0]
                jy = t[1] * x + t[3] * y + t[4] * z + t[6] * j[1]
                jz = t[2] * x + t[4] * y + t[5] * z + t[6] * j[2]
                d1, d2, d3, d4 = jx + jy + jz, jx + jy - jz, jx - jy + jz, jx - jy - jz
                e[c], f[c], g[c], h[c] = e[c] - d1, f[c] - d3, g[c] + d4, h[c] + d2
                e[n], f[n], g[n], h[n] = e[n] - d2, f[n] - d4, g[n] + d3, h[n] + d1


@kernel
def _dot(a: Floats, b: Floats) -> float:
    even = odd = 0.0
    for i in range(0, len(a) - 1, 2):
        even, odd = even + a[i] * b[i], odd + a[i + 1] * b[i + 1]
    return even + odd + len(a) % 2 * a[-1] * b[-1]


@kernel
def _advance(length: float, p: Floats, image: Floats, x: Floats, r: Floats) -> None:
    for i in range(len(x)):
        x[i] += length * p[i]
        r[i] -= length * image[i]
