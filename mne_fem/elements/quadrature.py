"""Quadrature on the reference cells and their faces."""

from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from .._runtime.arrays import Floats
from ..geometry.shapes import Shape


class Rule(NamedTuple):
    """Points and positive weights."""

    points: Floats  # (n, 3); a face's rule has z = 0
    weights: Floats  # (n,)


def _gauss(dimension: int, simplex: bool, degree: int) -> Rule:
    """Multiply Gauss rules. On a simplex, collapse them onto it."""
    points, weights, room = np.zeros((1, 3)), np.ones(1), np.ones(1)
    for axis in range(dimension):
        power = dimension - 1 - axis if simplex else 0
        x, w = roots_jacobi(degree // 2 + 1, power, 0)
        x, w = (x + 1) / 2, w / 2 ** (power + 1)
        points = np.repeat(points, len(x), axis=0)
        points[:, axis] = np.outer(room, x).ravel()
        room = np.outer(room, 1 - simplex * x).ravel()
        weights = np.outer(weights, w).ravel()
    return Rule(points, weights)


def _orbits(*orbits: tuple[set[tuple[float, ...]], float]) -> Rule:
    rows = [(*p[:3], weight) for points, weight in orbits for p in sorted(points)]
    table = np.array(rows)
    return Rule(table[:, :3].copy(), table[:, 3].copy())


def _towards_corners(a: float) -> set[tuple[float, ...]]:
    return set(permutations((a, a, a, 1 - 3 * a)))


@cache
def cell_rule(shape: Shape, degree: int) -> Rule:
    """Return a rule that is exact for polynomials of this total degree."""
    if shape.simplex and degree == 2:
        return _orbits((_towards_corners((5 - 5**0.5) / 20), 1 / 24))
    if shape.simplex and 3 < degree <= 5:  # 14 points, where Gauss needs 27
        b = 0.045503704125649649
        return _orbits(
            (_towards_corners(0.31088591926330061), 0.018781320953002642),
            (_towards_corners(0.092735250310891226), 0.012248840519393658),
            (set(permutations((b, b, 0.5 - b, 0.5 - b))), 0.0070910034628469111),
        )
    if 3 < degree <= 5:
        a, b = (19 / 30) ** 0.5 / 2, (19 / 33) ** 0.5 / 2
        axes = {p for s in (-a, a) for p in permutations((0.5 + s, 0.5, 0.5))}
        diagonals = set(product((0.5 - b, 0.5 + b), repeat=3))
        return _orbits((axes, 40 / 361), (diagonals, 121 / 2888))
    return _gauss(3, shape.simplex, degree)


@cache
def face_rule(shape: Shape, degree: int) -> Rule:
    """Return a rule of this degree on the unit triangle or square."""
    return _gauss(2, shape.simplex, degree)


@cache
def face_frames(shape: Shape) -> Floats:
    """Return each face's origin, two sides and outward area normal, (n_faces, 4, 3)."""
    corners = shape.corners[shape.faces]
    origin = corners[:, 0]
    first, second = corners[:, 1] - origin, corners[:, -1] - origin
    return np.stack([origin, first, second, np.cross(first, second)], axis=1)


def place(frames: Floats, points: Floats) -> Floats:
    """Map points, (n, 3), through frames, (..., 4, 3), giving (..., n, 3)."""
    return frames[..., :1, :] + points @ frames[..., 1:, :]


@cache
def children(shape: Shape, dimension: int) -> Floats:
    """Return the frames, (2 ** dimension, 4, 3), that halve a cell or a face."""
    if shape.simplex:
        # Pairs of corners, whose middles are the corners of each child.
        table = {
            2: "00 01 02, 01 11 12, 02 12 22, 12 02 01",
            3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
            "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
        }[dimension]
        pairs = [[list(map(int, p)) for p in row.split()] for row in table.split(",")]
        corners = shape.corners[np.array(pairs)].mean(axis=2)
        origins, sides = corners[:, 0], corners[:, 1:] - corners[:, :1]
    else:
        steps = np.array(list(product((0, 0.5), repeat=dimension)))
        origins, sides = steps @ np.eye(dimension, 3), np.eye(dimension, 3) / 2
    frames = np.zeros((2**dimension, 4, 3))
    frames[:, 0], frames[:, 1 : dimension + 1] = origins, sides
    return frames
