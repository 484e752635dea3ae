"""Three potentials on a grid of voxels, by cascadic multigrid.

The unknowns sit at the voxels' corners, and each voxel has one gradient, at its centre
(a rotated staggered grid). Nothing is assembled. Each grid starts from the solution on
one half as fine, whose voxels are laminates of eight. That is right but for the detail
next to interfaces, which a few steps of Chebyshev iteration with Jacobi's
preconditioner add. Coarser grids are cheaper, and take more steps.
"""

import threading
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise

import numpy as np

from ..._runtime.arrays import Floats, Ints, aligned_zeros
from ..._runtime.jit import inlined, kernel
from ..._runtime.lanes import (
    QUAD,
    delayed,
    like,
    quad,
    quads,
    spread,
    spread_columns,
    store,
    store_quads,
)
from ..._runtime.log import with_progress
from ..._runtime.threads import count_threads, in_rounds
from ..._runtime.vectors import Scalar
from .voxel_grids import Lines, VoxelConductor, interpolate

# Steps on the finest grid, and their growth with the square of the level. A number that
# is fixed in advance keeps the result a smooth function of the conductivities. Twice as
# many gain nothing in folds (`tests.benchmarks.constants --fields`).
_STEPS, _GROWTH = 16, 4
_REDUCTION = 2.4  # the finest grid's steps divide the error by cosh(2 * this)
_REDUCTION_GROWTH = 1.3  # the factor on `_REDUCTION` for each coarser grid
# `_STEPS` suffice up to this contrast. Each factor of 4 beyond it doubles them, since
# the slowest modes are then twice as slow, and the first guess twice as wrong.
_CONTRAST = 20.0
_MAX_CONTRAST = 1280.0  # up to which those steps are tested
_COARSEST = 12  # voxels along the longest side
_SLAB = 3_000_000  # the most corners at a time
_SPARE = 4  # extra rows at an array's end, since kernels read four voxels at a time
_MAX_SERIAL_CORNERS = 100_000  # on a smaller grid, threads do not pay
BYTES_PER_VOXEL = 28  # of the bounding box, which a brain half fills


def solve_uniform_currents(
    grid: VoxelConductor, currents: Floats, contrast: float
) -> Floats:
    """Solve ``div(sigma grad(u)) = div(w j)`` for the three rows j of ``currents``.

    Return the potentials, (n_rows, 3), with lengths in voxels. ``contrast`` is that of
    the conductivities.
    """
    if contrast > _MAX_CONTRAST:
        raise ValueError(
            f"The brain's conductivities differ by a factor of {contrast:.2g}, which "
            "its grid cannot resolve. Make the model from labels with these "
            "conductivities, so that the mesh follows the tissues."
        )
    grids = [grid]
    while max(*grids[-1].lines.ends.shape, grids[-1].lines.ends.max()) > _COARSEST:
        grids.append(grids[-1].coarser())
    harder = int(max(np.ceil(np.log2(contrast / _CONTRAST) / 2), 0))
    # Each axis has four rows, for as many voxels. The kernels' gradients are fourfold.
    drive = np.zeros((12, QUAD), np.float32)
    drive[:, :3] = -4 * currents.T.repeat(4, axis=0)
    return _cascade(grids, drive, harder)[:-_SPARE, :3]


def _cascade(grids: list[VoxelConductor], drive: Floats, harder: int) -> Floats:
    """Solve from the last grid to the first, using the list up."""
    reduction = _REDUCTION + harder * np.log(2)
    steps = round(_STEPS * 2**harder * reduction / _REDUCTION)
    coarse: tuple[Lines, Floats] | None = None
    while grids:
        grid, level = grids.pop(), min(len(grids), 3)
        x = aligned_zeros((len(grid.kinds) + _SPARE, QUAD), np.float32)
        if coarse is not None:
            _in_slabs(grid, partial(interpolate, *coarse, grid.lines, x))
            coarse = None
        count = steps * (1 + _GROWTH * level**2)
        factors = _chebyshev(count, reduction * _REDUCTION_GROWTH**level)
        shown = factors if level else with_progress(factors, steps, "Fields")
        coarse = grid.lines, _iterate(grid, drive, x, shown)
    assert coarse is not None
    # Coarser grids are off in how well the whole conducts, and a few steps leave that.
    # So each potential is scaled to its least energy.
    energy, work = _energy(grid, drive, x := coarse[1])
    x *= np.divide(-work, energy, out=np.ones(QUAD), where=energy > 0).astype(x.dtype)
    return x


def _energy(grid: VoxelConductor, drive: Floats, x: Floats) -> Floats:
    """Return each potential's energy, and the drive's work on it, (2, QUAD)."""
    sums = aligned_zeros((*grid.lines.ends.shape, 2, QUAD), np.float32)
    given = grid.lines, grid.kinds, grid.table, drive, x, sums
    _in_slabs(grid, partial(_energies, *given))
    return np.asarray(sums.sum(axis=(0, 1), dtype=float))


def _chebyshev(count: int, reduction: float) -> list[tuple[float, float]]:
    """Return each step's length and momentum, for eigenvalues up to 1."""
    least = (reduction / count) ** 2
    middle, half = (1 + least) / 2, (1 - least) / 2
    factors, ratio = [(1 / middle, 0.0)], half / middle
    for _ in range(count - 1):
        previous, ratio = ratio, 1 / (2 * middle / half - ratio)
        factors.append((2 * ratio / half, ratio * previous))
    return factors


def _iterate(
    grid: VoxelConductor,
    drive: Floats,
    x: Floats,
    factors: Iterable[tuple[float, float]],
) -> Floats:
    """Return x after some Chebyshev steps. The given x is overwritten."""
    old, scales = aligned_zeros(x.shape, x.dtype), np.zeros(len(x), np.float32)
    bounds, lines = np.empty(len(grid.table), np.float32), grid.lines
    _bound(grid.table, bounds)
    _in_slabs(grid, partial(_scale, lines, grid.kinds, bounds, scales))
    shape = 2, lines.ends.shape[1], lines.ends.max() + _SPARE, QUAD
    spare = threading.local()

    def sweep(*step: object) -> None:
        if not hasattr(spare, "sums"):
            spare.sums = aligned_zeros(shape, np.float32)
        _sweep(lines, grid.kinds, grid.table, scales, drive, spare.sums, *step)

    # The coarser grids' steps are too short to start threads for each.
    with in_rounds(_slabs(grid)) as in_slabs:
        for length, momentum in factors:
            in_slabs(partial(sweep, length, momentum, x, old))
            x, old = old, x
    return x


def _in_slabs(grid: VoxelConductor, work: Callable[[int, int], None]) -> None:
    with in_rounds(_slabs(grid)) as in_slabs:
        in_slabs(work)


def _slabs(grid: VoxelConductor) -> list[tuple[int, int]]:
    """Return the first plane and the end of slabs that are equal work."""
    (_, starts, ends), size = grid.lines, len(grid.kinds)
    threads = max(count_threads(None), 2)  # a second may join later
    count = 1 if size < _MAX_SERIAL_CORNERS else threads * -(-size // _SLAB)
    totals = np.cumsum((ends - starts).sum(axis=1))
    cuts = np.searchsorted(totals, size * np.arange(1, count) / count)
    return list(pairwise(np.unique([0, *cuts, len(ends)]).tolist()))


@kernel
def _sweep(
    lines: Lines,
    kinds: Ints,
    table: Floats,
    scales: Floats,
    drive: Floats,
    sums: Floats,
    length: float,
    momentum: float,
    u: Floats,
    old: Floats,
    first: int,
    end: int,
) -> None:
    """Replace the iterate before u by the next, in some planes of corners.

    ``sums`` gathers two planes' residuals, and is zero before and after. Four voxels
    are taken at a time, so it and u have `_SPARE` rows more.
    """
    (bases, starts, ends), zero = lines, like(quads(drive, 0), 0)
    ix, iy, iz = quads(drive, 0), quads(drive, 4), quads(drive, 8)
    for a in range(max(first - 1, 0), end):
        here, there, inner = a & 1, ~a & 1, a + 1 < len(bases)
        for b in range(bases.shape[1]):
            p, low, high = bases[a, b], 0, 0
            if inner and b + 1 < bases.shape[1]:
                low, high = starts[a, b], ends[a, b] - 1
                while low < high and kinds[p + low] == 0:
                    low += 1
                while low < high and kinds[p + high - 1] == 0:
                    high -= 1
            if low < high:
                q, r, s = bases[a, b + 1], bases[a + 1, b], bases[a + 1, b + 1]
                e0 = f0 = g0 = h0 = zero
                for c in range(low, high + 1, 4):
                    # The differences along the diagonals, and then the currents.
                    e = quads(u, s + c + 1) - quads(u, p + c)
                    f = quads(u, s + c) - quads(u, p + c + 1)
                    g = quads(u, r + c + 1) - quads(u, q + c)
                    h = quads(u, r + c) - quads(u, q + c + 1)
                    x, y, z = e + f + (g + h), e + f - (g + h), e - f + (g - h)
                    t = _four(kinds, p + c, p + high)
                    xx, xy, xz, yy = spread_columns(table, t, 0)
                    _, yz, zz, w = spread_columns(table, t, 3)
                    jx = xx * x + xy * y + (xz * z + w * ix)
                    jy = xy * x + yy * y + (yz * z + w * iy)
                    jz = xz * x + yz * y + (zz * z + w * iz)
                    e, f, g, h = jx + jy + jz, jx + jy - jz, jx - jy + jz, jx - jy - jz
                    _add(sums, (here, b, c), -1, e + delayed(f0, f))
                    _add(sums, (here, b + 1, c), -1, g + delayed(h0, h))
                    _add(sums, (there, b, c), 1, h + delayed(g0, g))
                    _add(sums, (there, b + 1, c), 1, f + delayed(e0, e))
                    e0, f0, g0, h0 = e, f, g, h
            c, last = starts[a, b], ends[a, b]
            while c + 4 <= last and a >= first:
                k, own = np.uint64(p + c), quads(u, p + c)
                own += momentum * (own - quads(old, k))
                steps = spread(_consecutive(scales, k))
                store_quads(old, k, own - length * (steps * quads(sums, (here, b, c))))
                store_quads(sums, (here, b, c), zero)
                c += 4
            while c < last:
                left = quad(sums, (here, b, c))
                if a >= first:
                    one, step = quad(u, p + c), scales[np.uint64(p + c)]
                    one += momentum * (one - quad(old, p + c))
                    store(old, p + c, one - length * (step * left))
                store(sums, (here, b, c), like(left, 0))
                c += 1
    for b in range(bases.shape[1] * (end < len(bases))):
        for c in range(starts[end, b], ends[end, b]):
            store(sums, (end & 1, b, c), like(quad(u, 0), 0))


@kernel
def _energies(
    lines: Lines,
    kinds: Ints,
    table: Floats,
    drive: Floats,
    u: Floats,
    sums: Floats,
    first: int,
    end: int,
) -> None:
    """Set each line's sums of ``grad(u) . sigma grad(u)`` and ``w drive . grad(u)``."""
    (bases, starts, ends), zero = lines, like(quad(drive, 0), 0)
    ix, iy, iz = quad(drive, 0), quad(drive, 4), quad(drive, 8)
    for a in range(first, min(end, len(bases) - 1)):
        for b in range(bases.shape[1] - 1):
            p, q = bases[a, b], bases[a, b + 1]
            r, s = bases[a + 1, b], bases[a + 1, b + 1]
            energy = work = zero
            for c in range(starts[a, b], ends[a, b] - 1):
                kind = np.uint32(kinds[np.uint64(p + c)])
                if kind == 0:
                    continue
                # The differences along the voxel's four diagonals.
                e = quad(u, s + c + 1) - quad(u, p + c)
                f = quad(u, s + c) - quad(u, p + c + 1)
                g = quad(u, r + c + 1) - quad(u, q + c)
                h = quad(u, r + c) - quad(u, q + c + 1)
                x, y, z = e + f + (g + h), e + f - (g + h), e - f + (g - h)
                t = table[kind]
                energy += x * (t[0] * x + 2.0 * (t[1] * y + t[2] * z))
                energy += y * (t[3] * y + 2.0 * (t[4] * z)) + t[5] * (z * z)
                work += t[6] * (ix * x + iy * y + iz * z)
            store(sums, (a, b, 0), energy)
            store(sums, (a, b, 1), work)


@inlined
def _add(sums: Floats, index: tuple[int, int, int], sign: int, value: Scalar) -> None:
    store_quads(sums, index, quads(sums, index) + sign * value)


@inlined
def _four(kinds: Ints, first: int, end: int) -> tuple[Scalar, ...]:
    """Return the kinds of four voxels, with 0 for those from the end on."""
    return (
        np.uint32(kinds[np.uint64(first if first < end else 0)]),
        np.uint32(kinds[np.uint64(first + 1 if first + 1 < end else 0)]),
        np.uint32(kinds[np.uint64(first + 2 if first + 2 < end else 0)]),
        np.uint32(kinds[np.uint64(first + 3 if first + 3 < end else 0)]),
    )


@inlined
def _consecutive(values: Floats, k: Scalar) -> tuple[Scalar, ...]:
    one, two = np.uint64(1), np.uint64(2)
    return values[k], values[k + one], values[k + two], values[k + two + one]


@kernel
def _bound(table: Floats, bounds: Floats) -> None:
    """Set a bound on each tensor's eigenvalues that is exact for a laminate."""
    for k in range(len(table)):
        t = table[k]
        mean = (t[0] + t[3] + t[5]) / 3
        a, b, c = t[0] - mean, t[3] - mean, t[5] - mean
        p = np.sqrt(
            (a * a + b * b + c * c) / 6 + (t[1] ** 2 + t[2] ** 2 + t[4] ** 2) / 3
        )
        det = a * b * c + 2 * t[1] * t[2] * t[4]
        det -= a * t[4] ** 2 + b * t[2] ** 2 + c * t[1] ** 2
        # The root of Cardano's formula, with a bound on its cosine.
        bounds[k] = mean + p * (
            1 + np.sqrt(min(max(det / (4 * p**3 + 1e-60) + 0.5, 0) * 4 / 3, 1))
        )


@kernel
def _scale(
    lines: Lines, kinds: Ints, bounds: Floats, scales: Floats, first: int, end: int
) -> None:
    """Set Jacobi's preconditioner, scaled so that no eigenvalue exceeds 1."""
    bases, starts, ends = lines
    for a in range(first, end):
        for b in range(bases.shape[1]):
            p, low, high = bases[a, b], starts[a, b], ends[a, b]
            for i in range(max(a - 1, 0), a + 1):
                for j in range(max(b - 1, 0), b + 1):
                    own = bases[i, j]
                    for c in range(max(low, starts[i, j]), min(high, ends[i, j])):
                        scales[np.uint64(p + c)] += bounds[
                            np.uint32(kinds[np.uint64(own + c)])
                        ]
            before = np.float32(0)
            for row in range(np.uint64(p + low), np.uint64(p + high)):
                total, before = scales[row] + before, scales[row]
                scales[row] = np.float32(1 / 8) / total if total > 0 else 0
