"""Conjugate gradients and multigrid, in two sweeps an iteration on each level.

With the matrix ``A = L + D + U``, the prolongation P, ``W = L P`` and the coarse
levels' inverse C, the V(1, 1) cycle is

    (D + U)^-1 (D + W C W^T) (L + D)^-1.

So the iteration can run on ``(L + D)^-1 A (D + U)^-1``, with the middle factor as its
preconditioner. That operator takes p to ``t + (L + D)^-1 (p - D t)``, with
``t = (D + U)^-1 p``, and reads the matrix once (Eisenstat's trick), where the plain
iteration reads it three times. The iterates are the same but for rounding.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel
from .._runtime.lanes import like, store, wide
from .blocks import (
    Matrix,
    add_to_columns,
    block_like,
    dot,
    neutralise,
    ratio,
    row_product,
)
from .sweeps import Split, true_residual

# From a solution and the first energy, the energy at which each column may stop.
Goal: TypeAlias = Callable[[Floats, Floats], Floats]

_MAX_GROWTH = 10.0  # factor by which the energy may rise before a restart
_SUM_BLOCK = 64  # rows that are summed in single precision


class Level(NamedTuple):
    """A multigrid level: its matrix, and ``W = L P`` for the next level."""

    a: Split
    w: Matrix
    weights: Floats  # (n_coarse,), each coarse unknown's share of the trace


def iterate(
    level: Level,
    coarse: Callable[[Floats, Floats], None],
    b: Floats,
    goal: Goal,
    proceed: Callable[[Ints], bool],
    work: Sequence[Floats],
) -> tuple[Floats, Floats, Floats]:
    """Return the solution, and ``r . M r`` for b and for the true residual.

    ``proceed`` is told which columns take another step, and may refuse it.
    ``work`` is three blocks like b.
    """
    a, row = level.a, (1, *b.shape[1:])
    down, up = ((part, a.diagonal, a.inverse, level.w) for part in (a.lower, a.upper))
    x, (r, p, t) = block_like(b), work
    c, e = (block_like(b, len(level.weights)) for _ in "ce")
    every = np.arange(len(c), dtype=np.int32)

    def step(sweep: Callable[..., None], *given: Floats) -> Floats:
        own, rest = np.zeros((2, *row))
        c[:] = 0
        sweep(*down, *given, r, c, own)
        # Rounding gives the residual a net charge, which no potential can remove and
        # which the coarse levels would magnify until the iteration diverged.
        neutralise(c, every, level.weights)
        coarse(c, e)
        dot(c, e, rest)
        return np.asarray(own + rest)

    p[:] = 0
    first = energy = step(sweep_first, b)
    beta: Floats = np.zeros(row)
    least, active = energy, np.ones(row, bool)
    while (active := active & (energy > goal(x, first))).any() and proceed(active[0]):
        curvature = np.zeros(row)
        sweep_up(*up, beta, r, e, p, t, curvature)
        if not (curvature[active] > 0).all():
            break
        alpha = ratio(energy, curvature, active)
        previous, energy = energy, step(sweep_down, alpha, p, t, x)
        beta = ratio(energy, previous, active)
        if (energy > _MAX_GROWTH * (least := np.minimum(least, energy))).any():
            break
    # Rounding can leave the true residual above the recursively updated one.
    true_residual(a, x, b, p)
    return x, first, step(sweep_first, p)


@kernel
def sweep_first(
    lower: Matrix,
    diagonal: Floats,
    inverse: Floats,
    w: Matrix,
    b: Floats,
    r: Floats,
    c: Floats,
    energy: Floats,
) -> None:
    """Set r to ``(L + D)^-1 b``, and add to c and ``energy`` as `sweep_down` does."""
    zero = sums = like(wide(r, 0), 0)
    for i in range(len(r)):
        left = (wide(b, i) - row_product(lower, i, r, zero)) * inverse[i]
        store(r, i, left)
        sums += diagonal[i] * left * left
        add_to_columns(w, i, left, c)
        if (len(r) - 1 - i) % _SUM_BLOCK == 0:
            store(energy, 0, wide(energy, 0) + sums)
            sums = zero


@kernel
def sweep_up(
    upper: Matrix,
    diagonal: Floats,
    inverse: Floats,
    w: Matrix,
    beta: Floats,
    r: Floats,
    e: Floats,
    p: Floats,
    t: Floats,
    curvature: Floats,
) -> None:
    """Set the direction p, and t, and add ``t . A t`` to ``curvature``."""
    zero = like(wide(r, 0), 0)
    factor, sums = like(zero, wide(beta, 0)), zero
    for i in range(len(r) - 1, -1, -1):
        direction = row_product(w, i, e, diagonal[i] * wide(r, i) + factor * wide(p, i))
        store(p, i, direction)
        later = row_product(upper, i, t, zero)
        own = (direction - later) * inverse[i]
        store(t, i, own)
        sums += own * (direction + later)
        if i % _SUM_BLOCK == 0:
            store(curvature, 0, wide(curvature, 0) + sums)
            sums = zero


@kernel
def sweep_down(
    lower: Matrix,
    diagonal: Floats,
    inverse: Floats,
    w: Matrix,
    alpha: Floats,
    p: Floats,
    t: Floats,
    x: Floats,
    r: Floats,
    c: Floats,
    energy: Floats,
) -> None:
    """Update x and r, overwriting t. Add ``W^T r`` to c and ``r . D r`` to energy."""
    zero = like(wide(r, 0), 0)
    length, sums = like(zero, wide(alpha, 0)), zero
    for i in range(len(r)):
        own = wide(t, i)
        store(x, i, wide(x, i) + length * own)
        swept = (wide(p, i) - row_product(lower, i, t, diagonal[i] * own)) * inverse[i]
        store(t, i, swept)
        left = wide(r, i) - length * (own + swept)
        store(r, i, left)
        sums += diagonal[i] * left * left
        add_to_columns(w, i, left, c)
        if (len(r) - 1 - i) % _SUM_BLOCK == 0:
            store(energy, 0, wide(energy, 0) + sums)
            sums = zero


@kernel
def sweep_last(
    upper: Matrix, diagonal: Floats, inverse: Floats, w: Matrix, e: Floats, r: Floats
) -> None:
    """Replace r by ``(D + U)^-1 (D r + W e)``."""
    zero = like(wide(r, 0), 0)
    for i in range(len(r) - 1, -1, -1):
        given = row_product(w, i, e, diagonal[i] * wide(r, i))
        store(r, i, (given - row_product(upper, i, r, zero)) * inverse[i])
