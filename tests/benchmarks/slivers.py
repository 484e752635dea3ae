"""Opening up flat tetrahedra, which slow the solver, by nudging their vertices."""

import numpy as np

from mne_fem._runtime.arrays import Floats, Ints, Mask
from mne_fem._runtime.jit import kernel
from mne_fem.geometry.topology import incidence

_MIN_QUALITY = 0.2  # of `_quality`
_SWEEPS, _TRIES = 6, 24


def open_slivers(vertices: Floats, cells: Ints, n_fixed: int, step: float) -> Floats:
    """Return the vertices, moved wherever that improves their worst cell.

    The first ``n_fixed`` stay. Each sweep moves the others by at most ``step``, m.
    """
    vertices = vertices.copy()
    star = incidence(cells, len(vertices))
    moves = np.random.default_rng(0).uniform(-1, 1, (_SWEEPS, _TRIES, 3))
    poor = np.zeros(len(vertices), bool)
    _mark(vertices, cells, poor)
    for sweep in moves * step / np.sqrt(3):
        _nudge(vertices, cells, *star, poor, n_fixed, sweep)
    return vertices


@kernel
def _quality(vertices: Floats, cell: Ints) -> float:
    """Return volume over the cube of the RMS edge, as a ratio to a regular cell's."""
    volume = squares = 0.0
    o, a, b, c = cell[0], cell[1], cell[2], cell[3]
    for k in range(3):
        i, j = (k + 1) % 3, (k + 2) % 3
        volume += (vertices[a, k] - vertices[o, k]) * (
            (vertices[b, i] - vertices[o, i]) * (vertices[c, j] - vertices[o, j])
            - (vertices[b, j] - vertices[o, j]) * (vertices[c, i] - vertices[o, i])
        )
        for p, q in ((o, a), (o, b), (o, c), (a, b), (a, c), (b, c)):
            squares += (vertices[p, k] - vertices[q, k]) ** 2
    return np.sqrt(2.0) * volume / (squares / 6 * np.sqrt(squares / 6))


@kernel
def _worst(vertices: Floats, cells: Ints, around: Ints, floor: float) -> float:
    worst = _MIN_QUALITY
    for cell in around:
        worst = min(worst, _quality(vertices, cells[cell]))
        if worst <= floor:
            break
    return worst


@kernel
def _mark(vertices: Floats, cells: Ints, poor: Mask) -> None:
    for cell in cells:
        if _quality(vertices, cell) < _MIN_QUALITY:
            for v in cell:
                poor[v] = True


@kernel
def _nudge(
    vertices: Floats,
    cells: Ints,
    starts: Ints,
    found: Ints,
    poor: Mask,
    first: int,
    moves: Floats,
) -> None:
    """Try the moves on the vertices that may have a poor cell."""
    for v in range(first, len(vertices)):
        if not poor[v]:
            continue
        around = found[starts[v] : starts[v + 1]]
        best = _worst(vertices, cells, around, -np.inf)
        start = kept = (vertices[v, 0], vertices[v, 1], vertices[v, 2])
        for move in range(len(moves)):
            if best >= _MIN_QUALITY:
                break
            for k in range(3):
                vertices[v, k] = start[k] + moves[move, k]
            now = _worst(vertices, cells, around, best)
            if now > best:
                best, kept = now, (vertices[v, 0], vertices[v, 1], vertices[v, 2])
        for k in range(3):
            vertices[v, k] = kept[k]
        poor[v] = best < _MIN_QUALITY
        for cell in around if kept != start and poor[v] else around[:0]:
            for other in cells[cell]:
                poor[other] = True
