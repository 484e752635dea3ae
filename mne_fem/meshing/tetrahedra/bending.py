"""Bending the edges of tetrahedra without turning any inside out."""

from dataclasses import replace
from itertools import product

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ...geometry.mesh import Mesh
from ...geometry.topology import find_edges

_MIN_JACOBIAN = 0.3  # Jacobian, as a fraction of the straight cell's
# The Jacobian is cubic, and is tested at the 20 points that determine a cubic.
_POINTS = np.array([p for p in product(range(4), repeat=4) if sum(p) == 3]) / 3
_GRADIENTS = np.vstack([-np.ones(3), np.eye(3)])  # of barycentric coordinates


def bend_edges(mesh: Mesh, edges: Ints, middles: Floats) -> Mesh:
    """Return the mesh with these edges through these points, or as near as is safe."""
    chords = mesh.vertices[edges].mean(axis=1)
    shifts = np.vstack([middles - chords, np.zeros(3)])  # the last is for straight ones
    numbers = find_edges(mesh.cells[:, mesh.shape.edges], edges)

    changed, attempt = np.arange(len(shifts)) < len(edges), 0
    while changed.any():
        cells = np.flatnonzero(changed[numbers].any(axis=1))
        ratios = _least_jacobians(mesh, cells, shifts[numbers[cells]])
        changed[:] = False
        changed[numbers[cells[ratios < _MIN_JACOBIAN]]] = True
        changed &= shifts.any(axis=1)
        shifts[changed] *= 0.7 if attempt < 8 else 0
        attempt += 1
    bent = shifts[:-1].any(axis=1)
    points = chords + shifts[:-1]
    return replace(mesh, curved_edges=edges[bent], curved_points=points[bent])


def _least_jacobians(mesh: Mesh, cells: Ints, shifts: Floats) -> Floats:
    """Return the least relative Jacobian, given the shifts of edges, (n, 6, 3)."""
    a, b = mesh.shape.edges.T
    straight = _GRADIENTS.T @ mesh.vertices[mesh.cells[cells]]
    bubbles = 4 * (
        _POINTS[:, a, None] * _GRADIENTS[b] + _POINTS[:, b, None] * _GRADIENTS[a]
    )
    straight, shifts = (
        straight.transpose(1, 2, 0).copy(),
        shifts.transpose(1, 2, 0).copy(),
    )
    least = np.full(len(cells), np.inf)
    for own in bubbles:
        least = np.minimum(
            least, _determinants(straight + np.einsum("ec,ekn->ckn", own, shifts))
        )
    return least / _determinants(straight)


def _determinants(matrices: Floats) -> Floats:
    """Return the determinants of matrices, (3, 3, n)."""
    (a, b, c), (d, e, f), (g, h, i) = matrices
    return np.asarray(a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g))
