"""Conjugate gradients and the finest level of multigrid, in two sweeps an iteration.

With the matrix ``A = L + D + U``, the prolongation P, ``W = L P`` and the coarse
levels' inverse C, the V(1, 1) cycle is

    (D + U)^-1 (D + W C W^T) (L + D)^-1.

So the iteration can run on ``(L + D)^-1 A (D + U)^-1``, with the middle factor as its
preconditioner. That operator takes p to ``t + (L + D)^-1 (p - D t)``, with
``t = (D + U)^-1 p``, and reads the matrix once (Eisenstat's trick), where the plain
iteration reads it three times. The iterates are the same but for rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel
from .._runtime.lanes import WIDE, like, store, wide
from .blocks import Matrix, dot, new_block, ratio, row_product, true_residual
from .sweeps import Split

_ATTEMPTS = 3  # rounding can leave the true residual above the one that is carried
_ASTRAY = 10.0  # by so much the energy may rise before the iteration starts anew
_RUN = 64  # rows that are summed in single precision


class Finest(NamedTuple):
    """The finest level."""

    a: Split
    w: Matrix
    shares: Floats  # (n_coarse, 1), of the diagonal's sum


def iterate(
    level: Finest,
    coarse: Callable[[Floats, Floats], None],
    b: Floats,
    tolerance: float,
    proceed: Callable[[Ints], bool],
) -> tuple[Floats, Floats, Floats]:
    """Return the solution, and ``r . M r`` for b and for the true residual.

    ``proceed`` is told which columns take another step, and may refuse it.
    """
    x, r, p, t = (new_block(len(b)) for _ in "xrpt")
    c, e = (new_block(len(level.shares)) for _ in "ce")

    def step(lengths: Floats) -> Floats:
        own, rest = np.zeros((2, 1, WIDE))
        c[:] = 0
        _forward(level.a, level.w, lengths, p, t, x, r, c, own)
        # Rounding gives the residual a net charge, which no potential can remove and
        # which the coarse levels would magnify until the iteration diverged.
        c[:] -= np.multiply(level.shares, c.sum(axis=0), out=e)
        coarse(c, e)
        dot(c, e, rest)
        return np.asarray(own + rest)

    # With t and r at zero, a step of -1 sets r to (L + D)^-1 p.
    p[:] = b
    first = energy = step(-np.ones((1, WIDE)))
    goal = tolerance**2 * first
    for _ in range(_ATTEMPTS):
        turns: Floats = np.zeros((1, WIDE))
        least = energy
        while (active := energy > goal).any() and proceed(active[0]):
            curvature = np.zeros((1, WIDE))
            _backward(level.a, level.w, turns, r, e, p, t, curvature)
            if not (curvature[active] > 0).all():
                break
            previous, energy = energy, step(ratio(energy, curvature, active))
            turns = ratio(energy, previous, active)
            if (energy > _ASTRAY * (least := np.minimum(least, energy))).any():
                break
        true_residual(level.a.matrix, x, b, p)
        t[:] = r[:] = 0
        if not ((energy := step(-np.ones((1, WIDE)))) > goal).any():
            break
    return x, first, energy


@kernel
def _backward(
    a: Split,
    w: Matrix,
    turns: Floats,
    r: Floats,
    e: Floats,
    p: Floats,
    t: Floats,
    curvature: Floats,
) -> None:
    """Set the direction p, and t, and add ``t . A t`` to ``curvature``."""
    zero, one, matrix = like(wide(r, 0), 0), np.uint64(1), a.matrix
    turn, sums = like(zero, wide(turns, 0)), zero
    for i in range(len(r) - 1, -1, -1):
        middle = a.middles[i]
        direction = matrix.values[middle] * wide(r, i) + turn * wide(p, i)
        direction = row_product(w, w.starts[i], w.starts[i + 1], e, direction)
        store(p, i, direction)
        upper = row_product(matrix, middle + one, matrix.starts[i + 1], t, zero)
        own = (direction - upper) * a.inverse[i]
        store(t, i, own)
        sums += own * (direction + upper)
        if i % _RUN == 0:
            store(curvature, 0, wide(curvature, 0) + sums)
            sums = zero


@kernel
def _forward(
    a: Split,
    w: Matrix,
    lengths: Floats,
    p: Floats,
    t: Floats,
    x: Floats,
    r: Floats,
    c: Floats,
    energy: Floats,
) -> None:
    """Move x and r, using t up. Add ``W^T r`` to c, and ``r . D r`` to ``energy``."""
    zero, matrix = like(wide(r, 0), 0), a.matrix
    length, sums = like(zero, wide(lengths, 0)), zero
    for i in range(len(r)):
        diagonal, own = matrix.values[a.middles[i]], wide(t, i)
        store(x, i, wide(x, i) + length * own)
        lower = row_product(matrix, matrix.starts[i], a.middles[i], t, diagonal * own)
        swept = (wide(p, i) - lower) * a.inverse[i]
        store(t, i, swept)
        left = wide(r, i) - length * (own + swept)
        store(r, i, left)
        sums += diagonal * left * left
        for k in range(w.starts[i], w.starts[i + 1]):
            store(c, w.columns[k], wide(c, w.columns[k]) + w.values[k] * left)
        if (len(r) - 1 - i) % _RUN == 0:
            store(energy, 0, wide(energy, 0) + sums)
            sums = zero
