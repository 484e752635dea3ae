"""A matrix of discontinuous elements, as small dense blocks.

A cell's unknowns are consecutive. Cells with the same shape, conductivity and
neighbours are of one class and share their blocks, so a regular grid stores only a few.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints


class CellBlocks(NamedTuple):
    """A symmetric matrix whose rows sum to zero, for cells with n unknowns each."""

    classes: Ints  # (n_cells,)
    neighbours: Ints  # (n_cells, n_faces), or -1
    # Twice the number of the block that couples to each neighbour, plus 1 to transpose.
    links: Ints  # (n_classes, n_faces)
    own: Floats  # (n_classes, n, n), flattened
    across: Floats  # (n_links, n, n), flattened
    excess: Floats  # (n_classes, n), what rounding left of each row's sum
    corners: tuple[int, ...]  # range(n), whose length the compiler knows

    @property
    def nbytes(self) -> int:
        """The size in memory, in bytes."""
        return sum(array.nbytes for array in self[:-1])

    def to_sparse(self) -> sparse.csr_array:
        """Return the matrix as a SciPy array."""
        n, (cells, faces) = len(self.classes), np.nonzero(self.neighbours >= 0)
        links = self.links[self.classes[cells], faces]
        block = -1, len(self.corners), len(self.corners)
        across = self.across.reshape(block)[links // 2]
        across[links % 2 == 1] = across[links % 2 == 1].swapaxes(1, 2)
        starts = np.searchsorted(cells, np.arange(n + 1)).astype(np.int32)
        numbers, shape = np.arange(n + 1, dtype=np.int32), (n * len(self.corners),) * 2
        rest = sparse.bsr_array((across, self.neighbours[cells, faces], starts), shape)
        own = sparse.bsr_array(
            (self.own.reshape(block)[self.classes], numbers[:-1], numbers), shape
        )
        rest.sort_indices()
        return own.tocsr() + rest.tocsr()


def make_cell_blocks(
    classes: Ints, neighbours: Ints, links: Ints, own: Floats, across: Floats
) -> CellBlocks:
    """Gather the blocks, (m, n, n). A link is -1 where there is no neighbour."""
    n = own.shape[1]
    sums = np.zeros((len(across) + 1, 2, n))
    for flipped in range(2):
        across.sum(axis=2 - flipped, dtype=float, out=sums[:-1, flipped])
    excess = own.sum(axis=2, dtype=float)
    for link in links.T:
        excess += sums.reshape(-1, n)[link]
    flat = own.ravel(), across.ravel()
    return CellBlocks(
        classes, neighbours, links, *flat, excess.astype(own.dtype), (*range(n),)
    )
