"""Measuring and selecting the cells of a mesh."""

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask, frozen
from .._runtime.jit import kernel
from .._runtime.vectors import cross, dot, row, scaled_sum
from .mesh import Mesh
from .topology import count_marked, find_edges, unsigned

# By number of corners: a corner, and the ends of its edges in right-handed order.
CORNER_FRAMES = {
    4: np.array([[0, 1, 2, 3]]),
    8: np.array(
        [[i, (i + 1) % 4, (i + 3) % 4, i + 4] for i in range(4)]
        + [[i + 4, (i + 3) % 4 + 4, (i + 1) % 4 + 4, i] for i in range(4)]
    ),
}


def corner_jacobians(vertices: Floats, cells: Ints) -> Floats:
    """Return the Jacobians, (n_cells, 8) for hexahedra, (n_cells, 1) for tetrahedra."""
    frames = CORNER_FRAMES[cells.shape[1]]
    jacobians = np.empty((len(cells), len(frames)))
    points = np.ascontiguousarray(vertices, np.float64).view()
    points.flags.writeable = False  # one kernel serves all
    _jacobians(points, unsigned(cells), frames, jacobians)
    return jacobians


@kernel
def _jacobians(vertices: Floats, cells: Ints, frames: Ints, out: Floats) -> None:
    for m in range(len(cells)):
        for i in range(len(frames)):
            origin = row(vertices, cells[m, frames[i, 0]])
            a = scaled_sum(row(vertices, cells[m, frames[i, 1]]), -1.0, origin)
            b = scaled_sum(row(vertices, cells[m, frames[i, 2]]), -1.0, origin)
            c = scaled_sum(row(vertices, cells[m, frames[i, 3]]), -1.0, origin)
            out[m, i] = dot(cross(a, b), c)


def hexahedron_volumes(
    vertices: Floats, cells: Ints, offsets: Floats | float = 0.0
) -> Floats:
    """Return the volumes of trilinear cells with corners ``vertices + offsets``."""
    volumes = np.zeros(len(cells))
    for start in range(0, len(cells), 2**13):
        rows = slice(start, start + 2**13)
        x = (vertices[cells[rows]] + offsets).swapaxes(0, 1)
        a, b, c = x[6] - x[1], x[6] - x[3], x[6] - x[4]
        d, e, f = x[7] - x[0], x[5] - x[0], x[2] - x[0]
        for u, v, w in ((a + d, b, f), (d, b + e, c), (a, e, c + f)):
            volumes[rows] += np.einsum("nk,nk->n", np.cross(u, v), w) / 12
    return volumes


def face_pieces(mesh: Mesh, among: Mask) -> Ints:
    """Number the face-connected pieces of a mask of cells, for the cells in it."""
    pieces = np.where(among, np.int32(-1), np.int32(0))
    _flood(mesh.neighbours, pieces, np.empty(len(pieces), np.uint32))
    return pieces[among]


@kernel
def _flood(neighbours: Ints, pieces: Ints, waiting: Ints) -> None:
    """Number the cells whose piece is -1, in the order of each piece's first cell."""
    count = 0
    for first in range(len(pieces)):
        if pieces[first] < 0:
            pieces[first], waiting[0], size = count, first, 1
            while size:
                size -= 1
                for other in neighbours[waiting[size]]:
                    if other >= 0 and pieces[other] < 0:
                        pieces[other], waiting[size] = count, other
                        size += 1
            count += 1


def submesh(mesh: Mesh, keep: Mask) -> tuple[Mesh, Mask]:
    """Return the mesh of a mask of cells, and the mask of the vertices that it has."""
    cells, n_vertices = mesh.cells[keep], len(mesh.vertices)
    used = np.zeros(n_vertices, bool)
    used[cells] = True
    numbers = np.cumsum(used, dtype=np.int32) - 1
    curved = np.zeros(len(mesh.curved_edges), bool)
    if len(curved):
        ends = np.zeros(n_vertices, bool)
        ends[mesh.curved_edges] = True
        near = cells[count_marked(ends, cells) > 1]
        found = find_edges(near[:, mesh.shape.edges], mesh.curved_edges)
        curved[found[found >= 0]] = True
    part = Mesh(
        mesh.vertices[used],
        numbers[cells],
        mesh.labels[keep],
        numbers[mesh.curved_edges[curved]],
        mesh.curved_points[curved],
    )
    if "neighbours" in vars(mesh):  # renumbering them is faster than finding them
        places = np.where(keep, np.cumsum(keep, dtype=np.int32), 0) - np.int32(1)
        found = np.append(places, np.int32(-1))[mesh.neighbours.compress(keep, axis=0)]
        vars(part)["neighbours"] = frozen(found, np.int32)
    return part, used
