"""How a transfer file numbers its rows, whatever order the solver uses.

This is part of the file format, and must never change. That is why it has its own copy
of the curve along which the solver may also happen to number its unknowns.

The nodes are the mesh's vertices and then, for quadratic elements, the middles of its
straight edges, listed by their lower and then their higher vertex. They are sorted
along a Morton curve of 4096 steps a side. Discontinuous unknowns go cell by cell, with
the cells' centres sorted likewise.
"""

import zlib
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints
from ..spaces.space import Space


class Numbering(NamedTuple):
    """The rows of a transfer matrix, as `Loads` lists them, in a file."""

    rows: Ints  # (n_rows,), the file's number for each of the solver's
    checksum: int  # of the file's numbers for each cell's nodes and unknowns

    def solver_rows(self, saved: Ints) -> Ints:
        """Return the solver's number for each of these rows of a file."""
        inverse = np.empty_like(self.rows)
        inverse[self.rows] = np.arange(len(inverse))
        return inverse[saved]


def file_numbering(space: Space) -> Numbering:
    """Match a space's unknowns and nodes with those of the format."""
    geometry, mesh = space.geometry, space.geometry.mesh
    low, high = np.sort(geometry.parents, axis=1).T
    listed = np.lexsort([high, low, low != high])
    nodes = np.empty(len(listed), np.int64)
    nodes[listed] = _ranks((mesh.vertices[low] + mesh.vertices[high])[listed] / 2)
    cell_dofs = cell_nodes = nodes[geometry.cell_nodes]
    if not space.continuous:
        n = cell_nodes.shape[1]
        centers = sum(mesh.vertices[corner] for corner in mesh.cells.T) / n
        cell_dofs = n * _ranks(np.asarray(centers))[:, None] + np.arange(n)
    dofs = np.empty(space.size, np.int64)
    dofs[space.dofs] = cell_dofs
    checksum = 0
    for numbers in (cell_nodes, cell_dofs):
        checksum = zlib.crc32(np.ascontiguousarray(numbers, "<i4").data, checksum)
    fields = 2 * space.size + (3 * nodes[:, None] + np.arange(3)).ravel()
    return Numbering(np.concatenate([dofs, space.size + dofs, fields]), checksum)


def _ranks(points: Floats) -> Ints:
    """Return each point's place on the curve. Ties keep their order."""
    offsets = points - points.min(axis=0)
    steps = (offsets * (4095 / max(float(offsets.max()), 1e-300))).astype(np.int64)
    codes = np.zeros(len(points), np.int64)
    for bit in range(12):
        codes |= (steps >> bit & 1) @ [1, 2, 4] << 3 * bit
    ranks = np.empty_like(codes)
    ranks[np.argsort(codes, kind="stable")] = np.arange(len(codes))
    return ranks
