"""The sites around a dipole that can be reached without leaving its tissue."""

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel
from ..spaces.geometry import Geometry
from ..spaces.surface import Places


def nearby_sites(
    geometry: Geometry, tissues: Ints, sites: Ints, dipoles: Places, count: int
) -> Ints:
    """Return ``count`` sites per dipole, (m, count), or -1 where there are no more.

    Cells are visited from face to face, nearest first, so the other bank of a sulcus
    is not mistaken for a neighbour. ``sites``, (n_cells, n), lists those of each cell.
    """
    found = np.full((len(dipoles.cells), count), -1, np.int32)
    _grow(
        geometry.mesh.neighbours,
        geometry.mesh.centers,
        tissues,
        sites,
        dipoles,
        np.zeros(max(len(sites), len(geometry.nodes)), np.int32),
        np.zeros(len(sites), np.int32),
        np.empty((2, 16 * count + 64)),
        found,
    )
    return found


@kernel
def _grow(
    neighbours: Ints,
    centers: Floats,
    tissues: Ints,
    sites: Ints,
    dipoles: Places,
    taken: Ints,
    seen: Ints,
    front: Floats,
    found: Ints,
) -> None:
    for m in range(len(found)):
        cell, stamp, count, waiting = dipoles.cells[m], m + 1, 0, 0
        seen[cell] = stamp
        while count < found.shape[1]:
            for i in range(sites.shape[1]):
                if taken[sites[cell, i]] != stamp and count < found.shape[1]:
                    taken[sites[cell, i]], found[m, count] = stamp, sites[cell, i]
                    count += 1
            for face in range(neighbours.shape[1]):
                other = neighbours[cell, face]
                fresh = other >= 0 and seen[other] != stamp and waiting < front.shape[1]
                if fresh and tissues[other] == tissues[cell]:
                    squared = 0.0
                    for k in range(3):
                        squared += (centers[other, k] - dipoles.positions[m, k]) ** 2
                    # The front is kept sorted, with the nearest cell last.
                    seen[other], slot = stamp, waiting
                    while slot > 0 and front[0, slot - 1] < squared:
                        front[0, slot] = front[0, slot - 1]
                        front[1, slot] = front[1, slot - 1]
                        slot -= 1
                    front[0, slot], front[1, slot] = squared, other
                    waiting += 1
            if waiting == 0:
                break
            waiting -= 1
            cell = int(front[1, waiting])
