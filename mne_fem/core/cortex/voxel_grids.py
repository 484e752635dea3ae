"""A conductor of voxels, stored line by line, and the grids that are coarser."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats, Ints, Mask
from ..._runtime.jit import inlined, kernel
from ..._runtime.lanes import like, quad, store


class Lines(NamedTuple):
    """What is stored of each line of corners along the last axis, (nx, ny) each.

    Corner (a, b, c), and the voxel whose lowest corner it is, have the row
    ``bases[a, b] + c`` if ``starts[a, b] <= c < ends[a, b]``.
    """

    bases: Ints
    starts: Ints
    ends: Ints

    @property
    def size(self) -> int:
        """The number of rows."""
        return int(self.bases[-1, -1] + self.ends[-1, -1])

    def rows(self, corners: Ints) -> Ints:
        """Return the rows of corners, (..., 3). Row 0 is for all those not stored."""
        a, b, c = np.moveaxis(corners, -1, 0)
        stored = (self.starts[a, b] <= c) & (c < self.ends[a, b])
        return np.where(stored, self.bases[a, b] + c, 0)

    def stored(self, planes: slice, length: int) -> tuple[Mask, slice]:
        """Return the mask of the stored corners in some planes, and their rows."""
        bases, starts, ends = (array[planes] for array in self)
        mask = np.arange(length) < ends[..., None]
        mask &= np.arange(length) >= starts[..., None]
        return mask, slice(bases[0, 0] + starts[0, 0], bases[-1, -1] + ends[-1, -1])


def lines_around(starts: Ints, ends: Ints) -> Lines:
    """Return the lines for voxels from ``starts`` to ``ends``, which may be equal."""
    empty = starts >= ends
    starts, ends = np.where(empty, 2**30, starts), np.where(empty, 0, ends + 1)
    for _ in range(2):
        starts[1:], ends[1:] = (
            np.minimum(starts[1:], starts[:-1]),
            np.maximum(ends[1:], ends[:-1]),
        )
        starts, ends = starts.T, ends.T
    starts = np.minimum(starts, ends)
    bases = 1 + np.cumsum(ends - starts).reshape(ends.shape) - ends
    return Lines(*(np.ascontiguousarray(a, np.int64) for a in (bases, starts, ends)))


@dataclass(frozen=True, eq=False)
class VoxelConductor:
    """Voxels that conduct. The last along each axis must be empty."""

    lines: Lines
    kinds: Ints  # (n_rows,), int32. Kind 0 is empty.
    table: Floats  # (n_kinds, 7), float32: xx, xy, xz, yy, yz, zz of sigma, and then w

    def coarser(self) -> "VoxelConductor":
        """Return the grid whose voxels are eight of these."""
        _, starts, ends = self.lines
        pads = [(0, 2 + n % 2) for n in ends.shape]
        starts = np.pad(np.where(ends > 0, starts, 2**30), pads, constant_values=2**30)
        ends = np.pad(ends, pads)
        shape = len(ends) // 2, 2, -1, 2
        lines = lines_around(
            starts.reshape(shape).min(axis=(1, 3)) // 2,
            ends.reshape(shape).max(axis=(1, 3)) // 2,
        )
        kinds = np.zeros(lines.size, np.int32)
        # Eight voxels of one kind keep it. Untouched pages of the table take no memory.
        table = np.zeros((len(self.table) + lines.size, 7), np.float32)
        numbers, work = np.zeros(len(self.table), np.int32), np.empty(8, np.int32)
        count = _merge(
            self.lines, self.kinds, self.table, lines, kinds, table, numbers, work
        )
        return VoxelConductor(lines, kinds, table[: count + 1])


@inlined
def _row(lines: Lines, a: int, b: int, c: int) -> int:
    if a >= lines.bases.shape[0] or b >= lines.bases.shape[1]:
        return 0
    stored = lines.starts[a, b] <= c < lines.ends[a, b]
    return int(lines.bases[a, b] + c if stored else 0)


@kernel
def interpolate(
    coarse: Lines, u: Floats, lines: Lines, x: Floats, first: int, end: int
) -> None:
    """Set some planes by trilinear interpolation, in their own units."""
    for a in range(first, end):
        for b in range(lines.bases.shape[1]):
            if lines.starts[a, b] == lines.ends[a, b]:
                continue
            i, j, bases = (a + 1) // 2, (b + 1) // 2, coarse.bases
            p, q, r, s = (
                bases[a // 2, b // 2],
                bases[a // 2, j],
                bases[i, b // 2],
                bases[i, j],
            )
            for c in range(lines.starts[a, b], lines.ends[a, b]):
                total = like(quad(u, 0), 0)
                for k in c >> 1, (c + 1) >> 1:
                    total += (
                        quad(u, p + k)
                        + quad(u, q + k)
                        + (quad(u, r + k) + quad(u, s + k))
                    )
                store(x, lines.bases[a, b] + c, 0.25 * total)


@kernel
def _merge(
    fine: Lines,
    parts: Ints,
    values: Floats,
    lines: Lines,
    kinds: Ints,
    table: Floats,
    numbers: Ints,
    eight: Ints,
) -> int:
    """Set the coarse voxels' kinds and table, and return the last kind."""
    count = 0
    for a in range(lines.bases.shape[0]):
        for b in range(lines.bases.shape[1]):
            for c in range(lines.starts[a, b], lines.ends[a, b]):
                alike = True
                for k in range(8):
                    row = _row(
                        fine, 2 * a + (k >> 2), 2 * b + (k >> 1 & 1), 2 * c + (k & 1)
                    )
                    eight[k] = parts[np.uint64(row)]
                    alike &= eight[k] == eight[0]
                if alike and (eight[0] == 0 or numbers[eight[0]]):
                    kinds[lines.bases[a, b] + c] = numbers[eight[0]]
                    continue
                kinds[lines.bases[a, b] + c] = count = count + 1
                if alike:
                    numbers[eight[0]] = count
                _laminate(values, eight, table[count])
    return count


@inlined
def _laminate(values: Floats, eight: Ints, out: Floats) -> None:
    """Set the mean of eight voxels' rows, but the harmonic one across their layers."""
    x = y = z = 0.0
    full = True
    for k in range(8):
        t = values[eight[k]]
        for i in range(7):
            out[i] += t[i] / 8
        size, full = np.sqrt(np.sqrt(t[0] + t[3] + t[5])), full and t[6] > 0.99
        x, y, z = (
            x + size * ((k >> 2) - 0.5),
            y + size * ((k >> 1 & 1) - 0.5),
            z + size * ((k & 1) - 0.5),
        )
    if not full or x * x + y * y + z * z < 1e-12 * np.sqrt(out[0]):
        return
    resistance = 0.0
    for k in range(8):
        t = values[eight[k]]
        along = t[0] * x * x + t[3] * y * y + t[5] * z * z
        resistance += 1 / (
            8 * (along + 2 * (t[1] * x * y + t[2] * x * z + t[4] * y * z))
        )
    # Taking away a multiple of (sigma n) (sigma n)^T leaves the tensor definite.
    u = out[0] * x + out[1] * y + out[2] * z
    v = out[1] * x + out[3] * y + out[4] * z
    w = out[2] * x + out[4] * y + out[5] * z
    mean = u * x + v * y + w * z
    loss = (mean - 1 / resistance) / mean**2
    for i, product in enumerate((u * u, u * v, u * w, v * v, v * w, w * w)):
        out[i] -= loss * product
