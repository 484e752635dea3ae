"""Integration over a cell or a face, subdivided where it is close to the dipole."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats, aligned_zeros
from ..._runtime.jit import inlined, kernel
from ..._runtime.lanes import NARROW, least, like, narrow, store
from ..._runtime.vectors import dot, row, scaled_sum, times
from ...elements.lagrange import Element, polynomial
from ...elements.quadrature import Rule, cell_rule, children, face_frames, face_rule
from .integrands import Term, Workspace, add_cell_terms, add_face_terms

# Halvings of a piece. They reach well below any dipole's distance to a face.
_MAX_SUBDIVISIONS = 18
# A piece is halved while a point of it is within this many of its radii of the dipole.
_RADII = 1.0


class Rules(NamedTuple):
    """Tables for one element. In each, faces come first and the cell after them."""

    coefficients: Floats  # (n_nodes, 11)
    batches: Floats  # (n_batches, 4, NARROW), x, y, z and weight; one is the faces'
    frames: Floats  # (n_faces + 1, 4, 3)
    children: Floats  # (2, 8, 4, 3)
    depth: int


@cache
def make_rules(element: Element, degree: int | None) -> Rules:
    """Return a fixed rule of this degree, or an adaptive one for None."""
    shape = element.shape
    halves = np.zeros((2, 8, 4, 3), np.float32)
    halves[0, :4], halves[1] = children(shape, 2), children(shape, 3)
    frames = np.concatenate([face_frames(shape), np.eye(4, 3, -1)[None]])
    frames[:-1, 3] = 0
    rules = face_rule(shape, 7), cell_rule(shape, degree or 5)
    return Rules(
        element.coefficients.astype(np.float32),
        np.concatenate([_batches(rule) for rule in rules]),
        frames.astype(np.float32),
        halves,
        0 if degree else _MAX_SUBDIVISIONS,
    )


def _batches(rule: Rule) -> Floats:
    slots = np.arange(-(-len(rule.weights) // NARROW) * NARROW)
    table = np.column_stack(rule)[slots % len(rule.weights)]
    table[len(rule.weights) :, 3] = 0
    return np.ascontiguousarray(table.reshape(-1, NARROW, 4).swapaxes(1, 2), np.float32)


def make_workspace(n: int) -> Workspace:
    """Return scratch space for cells of n nodes."""
    return Workspace(
        np.zeros((4, n, 3), np.float32),
        np.zeros((6, 3, 3), np.float32),
        aligned_zeros((n, 4, NARROW), np.float32),
        aligned_zeros((n, 12, NARROW), np.float32),
        np.zeros((7 * _MAX_SUBDIVISIONS + 2, 5, 3), np.float32),
    )


@kernel
def integrate(
    rules: Rules, work: Workspace, term: Term, face: int, radius: float
) -> None:
    """Add a term's integrals over a face, or for -1 the cell, to ``work.sums``."""
    stack, solid = work.stack, face < 0
    for i in range(4):
        for k in range(3):
            stack[0, i, k] = rules.frames[face, i, k]
    stack[0, 4, 0], stack[0, 4, 1] = 0, 1  # the level, and the scale
    reach = radius * _RADII
    waiting = 1
    while waiting:
        waiting -= 1
        piece = stack[waiting]
        origin, sides = row(piece, 0), (row(piece, 1), row(piece, 2), row(piece, 3))
        level, scale = piece[4, 0], piece[4, 1]
        for batch in range(1 if solid else 0, len(rules.batches) if solid else 1):
            local = (
                narrow(rules.batches, (batch, 0)),
                narrow(rules.batches, (batch, 1)),
                narrow(rules.batches, (batch, 2)),
            )
            x, jacobian = _map(rules, work, scaled_sum(times(sides, local), 1, origin))
            weight = narrow(rules.batches, (batch, 3))
            close = rules.depth > 0 and least(dot(x, x)) < (reach * scale) ** 2
            if close and level < rules.depth:
                for child in range(8 if solid else 4):
                    frame = rules.children[int(solid), child]
                    for i in range(4):
                        moved = times(sides, row(frame, i))
                        for k in range(3):
                            stack[waiting, i, k] = moved[k] + (i == 0) * origin[k]
                    stack[waiting, 4, 0], stack[waiting, 4, 1] = level + 1, scale / 2
                    waiting += 1
                break
            if not solid:
                whole = rules.frames[face]
                first = times(jacobian, row(whole, 1))
                second = times(jacobian, row(whole, 2))
                add_face_terms(
                    work, term, x, jacobian, first, second, weight * scale**2
                )
            elif not close:  # the smallest piece around the dipole is negligible
                add_cell_terms(work, term, x, jacobian, weight * scale**3)


@inlined
def _map(rules: Rules, work: Workspace, point: tuple) -> tuple:
    """Fill ``work.basis``, and return the offset from the dipole and the Jacobian."""
    zero = like(point[0], 0)
    x = a = b = c = (zero, zero, zero)
    for i in range(len(rules.coefficients)):
        basis = polynomial(rules.coefficients[i], point[0], point[1], point[2])
        node = row(work.nodal[0], i)
        x, a = scaled_sum(x, basis[0], node), scaled_sum(a, basis[1], node)
        b, c = scaled_sum(b, basis[2], node), scaled_sum(c, basis[3], node)
        for k in range(4):
            store(work.basis, (i, k), basis[k])
    return x, (a, b, c)
