"""Assembling a matrix of discontinuous elements, as blocks that cells alike share."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from .._runtime.arrays import Floats, Ints, Mask, aligned_zeros
from .._runtime.jit import kernel
from .._runtime.threads import in_chunks
from ..elements.cell_blocks import CellBlocks, make_cell_blocks
from ..geometry.mesh import Mesh
from .assembly import CHUNK
from .classes import distinct


def inner_faces(mesh: Mesh, among: Mask | None = None) -> tuple[Ints, Ints, Ints, Ints]:
    """Return each inner face once, or those that touch a mask of cells.

    A face is given as a cell and its side, then the other cell and its side.
    """
    neighbours = mesh.neighbours
    wanted = neighbours > np.arange(len(neighbours), dtype=np.int32)[:, None]
    if among is not None:
        wanted &= among[:, None] | among[neighbours]
    cells, faces = np.nonzero(wanted)
    cells, others = cells.astype(np.int32), neighbours[wanted]
    other_faces = (neighbours[others] == cells[:, None]).argmax(axis=1)
    return cells, faces.astype(np.int8), others, other_faces.astype(np.int8)


def assemble_blocks(
    mesh: Mesh,
    ranks: Ints,
    shapes: Ints,
    inside: Callable[[Ints], Floats],
    between: Callable[[Ints, Ints, Ints], Floats],
    *,
    threads: int,
    dtype: DTypeLike,
) -> CellBlocks:
    """Sum the integrals ``inside(cells)`` and ``between(cells, faces, others)``.

    ``ranks`` gives each cell its place in the matrix, and ``shapes`` its class.
    """
    n, order = mesh.cells.shape[1], np.argsort(ranks)
    # Blocks are stored in the order in which a sweep reads them.
    shapes, neighbours = shapes[order], mesh.across(ranks, -1)[order]
    firsts, classes = distinct(lambda: (shapes, *np.append(shapes, -1)[neighbours].T))
    leaders, numbers = order[firsts], np.full(len(ranks), -1)
    numbers[leaders] = np.arange(len(leaders))
    inner = inner_faces(mesh, numbers >= 0)
    picks = np.argsort(np.minimum(ranks[inner[0]], ranks[inner[2]]), kind="stable")
    cells, faces, others, other_faces = (array[picks] for array in inner)
    own, values = (aligned_zeros((len(a), n, n), dtype) for a in (leaders, cells))
    links = np.full((len(leaders), len(mesh.shape.faces)), -1, np.int32)
    sides = (cells, faces, slice(0, n)), (others, other_faces, slice(n, None))

    def fill(some: slice) -> None:
        own[some] = inside(leaders[some])

    def on_faces(some: slice) -> tuple[slice, Floats]:
        found = between(cells[some], faces[some], others[some])
        values[some] = found[:, :n, n:]
        return some, found

    list(in_chunks(fill, len(leaders), CHUNK, threads))
    for some, found in in_chunks(on_faces, len(cells), CHUNK, threads):
        for side, (whose, which, part) in enumerate(sides):
            used = np.flatnonzero(numbers[whose[some]] >= 0)
            kinds = numbers[whose[some][used]]
            links[kinds, which[some][used]] = 2 * (some.start + used) + side
            _add_blocks(own, kinds, found[used, part, part])
    return make_cell_blocks(classes, neighbours, links, own, values)


@kernel
def _add_blocks(sums: Floats, numbers: Ints, blocks: Floats) -> None:
    for m in range(len(numbers)):
        for i in range(blocks.shape[1]):
            for j in range(blocks.shape[2]):
                sums[numbers[m], i, j] += blocks[m, i, j]
