"""Multigrid for discontinuous elements, on a matrix of small dense blocks."""

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import inlined, kernel
from .._runtime.lanes import SLIM, like, prefetch, store, wide
from .._runtime.threads import in_chunks
from .._runtime.vectors import Scalar
from ..elements.cell_blocks import CellBlocks
from .blocks import block_like
from .multigrid import Multigrid
from .preconditioner import Preconditioner

_PREFETCH_DISTANCE = 4  # cells
# A cell's values, as tuples so that they stay in registers. A tetrahedron uses half.
_Four = tuple[Scalar, Scalar, Scalar, Scalar]
_Cell = tuple[_Four, _Four]


class CellMultigrid(Preconditioner):
    """Gauss-Seidel sweeps by cells, around the cycle of the continuous elements."""

    max_iterations = Multigrid.max_iterations
    row = (1, SLIM)  # DG has too many unknowns for wide blocks to fit in memory

    def __init__(
        self, matrix: CellBlocks, nodes: Ints, coarse: Multigrid, threads: int
    ) -> None:
        """``nodes`` gives each unknown its continuous one."""
        self.matrix, self._nodes, self._coarse = matrix, nodes, coarse
        n, inverses = len(matrix.corners), np.empty_like(matrix.own)
        given, found = (a.reshape(-1, n, n) for a in (matrix.own, inverses))

        def invert(some: slice) -> None:
            # A cell without neighbours is singular, as the whole matrix is.
            found[some] = np.linalg.inv(given[some] * (1 + 1e-7 * np.eye(n)))

        list(in_chunks(invert, len(given), 4096, threads))
        self._inverses = inverses
        self._size = int(nodes.max()) + 1

    def __call__(self, b: Floats, x: Floats) -> None:
        """Set ``x`` to an approximate solution for ``b``."""
        work = block_like(x, len(self.matrix.corners))
        residual, correction = (block_like(x, self._size) for _ in "rc")
        _sweep(self.matrix, self._inverses, b, x, False)
        _restrict_residual(self.matrix, self._nodes, x, work, residual)
        self._coarse(residual, correction)
        _prolong(self._nodes, correction, x)
        _sweep(self.matrix, self._inverses, b, x, True)

    def apply(self, x: Floats, y: Floats, dots: Floats) -> None:
        apply(self.matrix, x, y, dots)

    def true_residual(self, x: Floats, b: Floats, r: Floats) -> None:
        apply(self.matrix, x, r, np.empty((1, *x.shape[1:])))
        np.subtract(b, r, out=r, casting="same_kind")


@inlined
def _load(x: Floats, first: int, level: Scalar) -> _Four:
    """Return four rows of x from ``first`` on, each minus ``level``."""
    a, b = wide(x, first) - level, wide(x, first + 1) - level
    return a, b, wide(x, first + 2) - level, wide(x, first + 3) - level


@inlined
def _line(entries: Floats, at: int, step: int, x: _Four, result: Scalar) -> Scalar:
    first, second = np.uint64(at), np.uint64(at + step)
    third, fourth = np.uint64(at + 2 * step), np.uint64(at + 3 * step)
    result = result + entries[first] * x[0] + entries[second] * x[1]
    return result + entries[third] * x[2] + entries[fourth] * x[3]


@inlined
def _quarter(
    entries: Floats, at: int, down: int, right: int, x: _Four, y: _Four
) -> _Four:
    """Return ``y + B x`` for a 4 by 4 block with strides ``down`` and ``right``."""
    return (
        _line(entries, at, right, x, y[0]),
        _line(entries, at + down, right, x, y[1]),
        _line(entries, at + 2 * down, right, x, y[2]),
        _line(entries, at + 3 * down, right, x, y[3]),
    )


@inlined
def _add(
    entries: Floats,
    block: int,
    down: int,
    right: int,
    x: Floats,
    first: int,
    level: Scalar,
    y: _Cell,
) -> _Cell:
    """Add to y a block times ``x[first:] - level``. Its strides are 1 and n."""
    n = down * right
    at, some = block * n * n, _load(x, first, level)
    top = _quarter(entries, at, down, right, some, y[0])
    if n == 4:
        return top, y[1]
    bottom = _quarter(entries, at + 4 * down, down, right, some, y[1])
    at, some = at + 4 * right, _load(x, first + 4, level)
    top = _quarter(entries, at, down, right, some, top)
    return top, _quarter(entries, at + 4 * down, down, right, some, bottom)


@inlined
def _from_neighbours(
    matrix: CellBlocks, cell: int, low: int, high: int, x: Floats, level: Scalar
) -> _Cell:
    """Return a cell's rows of ``matrix @ x``, from neighbours in [low, high)."""
    n, one, zero = len(matrix.corners), np.int64(1), like(level, 0)
    y = (zero, zero, zero, zero), (zero, zero, zero, zero)
    for face in range(matrix.links.shape[1]):
        other = matrix.neighbours[cell, face]
        if low <= other < high:
            link = np.int64(matrix.links[matrix.classes[cell], face])
            if link & 1:
                y = _add(matrix.across, link >> 1, one, n, x, n * other, level, y)
            else:
                y = _add(matrix.across, link >> 1, n, one, x, n * other, level, y)
    return y


@inlined
def _prefetch_blocks(matrix: CellBlocks, cell: int, low: int, high: int) -> None:
    """Prefetch a cell's scattered blocks, which saves about a tenth of a solve."""
    size = len(matrix.corners) * len(matrix.corners)
    for face in range(matrix.links.shape[1] if 0 <= cell < len(matrix.classes) else 0):
        if low <= matrix.neighbours[cell, face] < high:
            first = size * np.int64(matrix.links[matrix.classes[cell], face] >> 1)
            for offset in range(0, size, 16):
                prefetch(matrix.across, first + offset)


@inlined
def _save(y: _Cell, n: int, x: Floats, first: int) -> None:
    for half in range(n // 4):
        a, b, c, d = y[1] if half else y[0]
        store(x, first + 4 * half, a)
        store(x, first + 4 * half + 1, b)
        store(x, first + 4 * half + 2, c)
        store(x, first + 4 * half + 3, d)


@kernel
def apply(matrix: CellBlocks, x: Floats, y: Floats, dots: Floats) -> None:
    """Set ``y = matrix @ x``, and ``dots``, one row, to the columns' ``x . y``."""
    n, count, one = len(matrix.corners), len(matrix.classes), np.int64(1)
    sums = like(wide(dots, 0), 0)
    for cell in range(count):
        # Differences keep constants in the null space, and the excess keeps symmetry.
        first, kind = n * cell, np.int64(matrix.classes[cell])
        level = wide(x, first)
        result = _from_neighbours(matrix, cell, one - 1, count, x, level)
        _save(_add(matrix.own, kind, n, one, x, first, level, result), n, y, first)
        own = like(level, 0)
        for i in range(n):
            value = wide(x, first + i)
            product = wide(y, first + i) - matrix.excess[kind, i] * (value - level)
            store(y, first + i, product)
            own += value * product
        sums += own
    store(dots, 0, sums)


@kernel
def _sweep(
    matrix: CellBlocks, inverses: Floats, b: Floats, x: Floats, back: bool
) -> None:
    """Sweep forwards from zero, or backwards from x."""
    n, count, one = len(matrix.corners), len(matrix.classes), np.int64(1)
    zero = like(wide(x, 0), 0)
    nothing = (zero, zero, zero, zero), (zero, zero, zero, zero)
    for step in range(count):
        cell = count - 1 - step if back else step
        first, kind = n * cell, np.int64(matrix.classes[cell])
        high = count if back else cell
        _prefetch_blocks(
            matrix,
            cell - _PREFETCH_DISTANCE if back else cell + _PREFETCH_DISTANCE,
            one - 1,
            high,
        )
        result = _from_neighbours(matrix, cell, one - 1, high, x, zero)
        _save(result, n, x, first)
        for i in range(n):
            store(x, first + i, wide(b, first + i) - wide(x, first + i))
        _save(_add(inverses, kind, n, one, x, first, zero, nothing), n, x, first)


@kernel
def _restrict_residual(
    matrix: CellBlocks, nodes: Ints, x: Floats, work: Floats, coarse: Floats
) -> None:
    """Add to ``coarse`` the residual after a sweep forwards, summed at each node."""
    n, count, zero = len(matrix.corners), len(matrix.classes), like(wide(x, 0), 0)
    for cell in range(count):
        _save(_from_neighbours(matrix, cell, cell, count, x, zero), n, work, 0)
        for i in range(n):
            node = nodes[n * cell + i]
            store(coarse, node, wide(coarse, node) - wide(work, i))


@kernel
def _prolong(nodes: Ints, coarse: Floats, x: Floats) -> None:
    for i in range(len(x)):
        store(x, i, wide(x, i) + wide(coarse, nodes[i]))
