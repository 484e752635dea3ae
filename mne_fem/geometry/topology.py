"""Which cells touch which."""

import numpy as np

from .._runtime.arrays import Ints, Mask
from .._runtime.jit import kernel
from .._runtime.vectors import greater, lesser


def incidence(cells: Ints, n_vertices: int) -> tuple[Ints, Ints]:
    """Return ``starts, found``: vertex v is in ``found[starts[v]:starts[v + 1]]``."""
    starts, found = np.zeros(n_vertices + 2, np.int64), np.empty(cells.size, np.int32)
    if (cells := unsigned(cells)).max(initial=0) >= max(n_vertices, 1):
        raise IndexError(f"A cell has a vertex that is not among the {n_vertices}.")
    _fill_incidence(cells, starts, found)
    return starts[:-1], found


def count_marked(marks: Mask, cells: Ints) -> Ints:
    """Return ``marks[cells].sum(axis=1)``, which NumPy is slow at."""
    counts = np.empty(len(cells), np.uint8)
    _count(np.array(marks, bool).view(np.uint8), unsigned(cells), counts)
    return counts


def unsigned(cells: Ints) -> Ints:
    """Return vertex numbers as kernels take them, with no test for negative ones."""
    cells = np.ascontiguousarray(cells, np.int32).view(np.uint32)
    cells.flags.writeable = False  # so that one compiled kernel serves all
    return cells


@kernel
def _count(marks: Ints, cells: Ints, counts: Ints) -> None:
    for cell in range(len(cells)):
        count = 0
        for i in range(cells.shape[1]):
            count += marks[cells[cell, i]]
        counts[cell] = count


@kernel
def _fill_incidence(cells: Ints, starts: Ints, found: Ints) -> None:
    counts, cursor = starts[2:], starts[1:]
    for cell in range(len(cells)):
        for i in range(cells.shape[1]):
            counts[cells[cell, i]] += 1
    for vertex in range(len(counts)):
        counts[vertex] += cursor[vertex]
    for cell in range(len(cells)):
        for i in range(cells.shape[1]):
            vertex = cells[cell, i]
            found[np.uint64(cursor[vertex])] = cell
            cursor[vertex] += 1


def face_neighbours(cells: Ints, faces: Ints, n_vertices: int) -> Ints:
    """Return the cell across each face, (n_cells, n_faces), or -1 on the boundary."""
    neighbours = np.full((len(cells), len(faces)), -1, np.int32)
    starts, found = incidence(cells, n_vertices)
    room = np.empty((np.diff(starts).max(initial=0) * len(faces), 4), np.int64)
    latest = np.full(n_vertices, -1)
    _fill_neighbours(cells, faces, starts, found, latest, room, neighbours)
    return neighbours


@kernel
def _fill_neighbours(
    cells: Ints,
    faces: Ints,
    starts: Ints,
    found: Ints,
    latest: Ints,
    met: Ints,
    neighbours: Ints,
) -> None:
    """Pair the faces around their least vertex, by their next two.

    ``met`` has each one's second vertex, third, number, and the one before it that has
    the same second vertex. ``latest`` leads from a second vertex to the last of those.
    """
    for vertex in range(len(starts) - 1):
        count = 0
        for k in range(starts[vertex], starts[vertex + 1]):
            cell = np.uint32(found[k])
            for face in range(len(faces)):
                a = b = c = len(starts)
                for i in range(faces.shape[1]):
                    v = np.int64(cells[cell, np.uint64(faces[face, i])])
                    a, b, c = (
                        lesser(a, v),
                        lesser(b, greater(a, v)),
                        lesser(c, greater(b, v)),
                    )
                if a != vertex:
                    continue
                other = latest[b]
                while other >= 0 and met[other, 1] != c:
                    other = met[other, 3]
                if other >= 0:
                    twin, side = met[other, 2] >> 3, met[other, 2] & 7
                    neighbours[cell, face], neighbours[twin, side] = twin, cell
                    continue
                met[count, 0], met[count, 1], met[count, 2] = (
                    b,
                    c,
                    8 * np.int64(cell) + face,
                )
                met[count, 3], latest[b] = latest[b], count
                count += 1
        for k in range(count):
            latest[met[k, 0]] = -1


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


def unique_edges(
    cells: Ints, local: Ints, n_vertices: int, *, numbered: bool = True
) -> tuple[Ints, Ints]:
    """Return the edges in sorted order, (n_edges, 2), and each cell's edge numbers.

    Those take half of the time, and are left empty unless ``numbered``.
    """
    cells, local = unsigned(cells), np.array(local, np.uint64)
    numbers = np.zeros((len(cells) * numbered, len(local)), np.uint32)
    # Room for the worst case costs nothing, since untouched pages take no memory.
    edges = np.empty((len(cells) * len(local) + 1, 2), np.uint32)
    work = np.zeros((2, n_vertices), np.uint32)
    star = incidence(cells.view(np.int32), n_vertices)
    count = _number_edges(cells, local, *star, *work, edges, numbers)
    return edges[:count].astype(np.int32), numbers.view(np.int32)


@kernel
def _number_edges(
    cells: Ints,
    local: Ints,
    starts: Ints,
    found: Ints,
    seen: Ints,
    places: Ints,
    edges: Ints,
    numbers: Ints,
) -> int:
    """Go round each vertex twice: to list its edges to later ones, then number them.

    Which of a cell's edges those are is too hard to predict for branches.
    """
    count, one = np.uint64(0), np.uint64(1)
    for vertex in range(len(starts) - 1):
        first, star = count, found[starts[vertex] : starts[vertex + 1]]
        for cell in star:
            own = cells[np.uint32(cell)]
            for e in range(len(local)):
                a, b = own[local[e, 0]], own[local[e, 1]]
                edges[count, 1] = end = greater(a, b)
                fresh = (lesser(a, b) == vertex) & (seen[end] <= vertex)
                seen[end] = greater(np.int64(seen[end]), fresh * (vertex + 1))
                count += np.uint64(fresh)
        for place in range(first, count):
            end, slot = edges[place, 1], np.uint64(place)
            while slot > first and edges[slot - one, 1] > end:
                edges[slot, 1] = edges[slot - one, 1]
                slot -= one
            edges[place, 0], edges[slot, 1] = vertex, end
        if not len(numbers):
            continue
        for place in range(first, count):
            places[edges[place, 1]] = place
        for cell in star:
            own, out = cells[np.uint32(cell)], numbers[np.uint32(cell)]
            for e in range(len(local)):
                a, b = own[local[e, 0]], own[local[e, 1]]
                out[e] |= places[greater(a, b)] * (lesser(a, b) == vertex)
    return int(count)
