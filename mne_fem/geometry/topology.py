"""Which cells touch which."""

import numpy as np

from .._runtime.arrays import Ints
from .._runtime.jit import kernel


def incidence(cells: Ints, n_vertices: int) -> tuple[Ints, Ints]:
    """Return ``starts, found``: vertex v is in ``found[starts[v]:starts[v + 1]]``."""
    cells = np.ascontiguousarray(cells, np.int32).view()
    cells.flags.writeable = False  # so that one compiled kernel serves all
    starts = np.zeros(n_vertices + 1, np.int64)
    np.cumsum(np.bincount(cells.ravel(), minlength=n_vertices), out=starts[1:])
    found = np.empty(cells.size, np.int32)
    _fill_incidence(cells, starts[:-1].copy(), found)
    return starts, found


@kernel
def _fill_incidence(cells: Ints, cursor: Ints, found: Ints) -> None:
    for cell in range(len(cells)):
        for i in range(cells.shape[1]):
            vertex = cells[cell, i]
            found[cursor[vertex]] = cell
            cursor[vertex] += 1


def face_neighbours(cells: Ints, faces: Ints, n_vertices: int) -> Ints:
    """Return the cell across each face, (n_cells, n_faces), or -1 on the boundary."""
    neighbours = np.full((len(cells), len(faces)), -1, np.int32)
    _fill_neighbours(cells, faces, *incidence(cells, n_vertices), neighbours)
    return neighbours


@kernel
def _fill_neighbours(
    cells: Ints, faces: Ints, starts: Ints, found: Ints, neighbours: Ints
) -> None:
    for cell in range(len(cells)):
        for face in range(len(faces)):
            a = cells[cell, faces[face, 0]]
            b = cells[cell, faces[face, 1]]
            c = cells[cell, faces[face, 2]]
            for k in range(starts[a], starts[a + 1]):
                other = found[k]
                shared = 0
                for i in range(cells.shape[1]):
                    shared += (cells[other, i] == b) | (cells[other, i] == c)
                if shared == 2 and other != cell:
                    neighbours[cell, face] = other
                    break


def edge_keys(pairs: Ints, n_vertices: int) -> Ints:
    """Give each pair of vertices, (..., 2), one integer, whichever comes first."""
    a, b = pairs[..., 0].astype(np.int64), pairs[..., 1].astype(np.int64)
    return np.minimum(a, b) * n_vertices + np.maximum(a, b)


def find_edges(wanted: Ints, known: Ints) -> Ints:
    """Return the place of each edge, (..., 2), among some known ones, (n, 2), or -1."""
    base = int(max(wanted.max(initial=0), known.max())) + 1
    keys, own = edge_keys(known, base), edge_keys(wanted, base)
    order = np.argsort(keys)
    found = order.take(np.searchsorted(keys[order], own), mode="clip")
    return np.where(keys[found] == own, found, -1)


def unique_edges(cells: Ints, local: Ints, n_vertices: int) -> tuple[Ints, Ints]:
    """Return the edges in sorted order, (n_edges, 2), and each cell's edge numbers."""
    keys, numbers = np.unique(
        edge_keys(cells[:, local], n_vertices).ravel(), return_inverse=True
    )
    edges = np.column_stack(np.divmod(keys, n_vertices)).astype(np.int32)
    return edges, numbers.reshape(len(cells), -1).astype(np.int32)
