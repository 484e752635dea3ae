"""Ruge-Stuben coarse levels, from PyAMG's steps.

Ctrl-C cannot stop a compiled call, so the slow steps take a large matrix by parts. A
row of the interpolation depends only on that unknown's neighbours and the couplings
among them, so the parts give just what the whole would.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._runtime.arrays import Ints
from .._runtime.threads import in_chunks

_ENTRIES = 4_000_000  # the most entries of a matrix that one compiled call takes
_SHARED = 500_000  # entries of a matrix for each task of a Galerkin product
_MAX_LEVELS = 30
# Couplings under this share of both diagonals are half of a coarse matrix's entries.
# Smoothing without them takes no more iterations, even at three times the share.
_NEGLIGIBLE = 2e-3


def coarsen(
    matrix: sparse.csr_array, coarsest: int, small: float
) -> tuple[list[sparse.csr_array], list[sparse.csr_array]]:
    """Return each level's matrix, and the prolongations to all levels but the last.

    A matrix with more than ``small`` rows is `thinned`. The next level is made from
    the whole matrix, since on coarse levels only weak couplings cross the skull.
    """
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    matrices: list[sparse.csr_array] = []
    prolongations: list[sparse.csr_array] = []
    while matrix.shape[0] > coarsest and len(matrices) < _MAX_LEVELS:
        kept = thinned(matrix) if matrix.shape[0] > small else matrix.sorted_indices()
        # Only negative couplings count as strong: stretched cells give positive ones.
        strong = classical_strength_of_connection(kept, theta=0.25, norm="min")
        coarse = RS(strong, second_pass=False)
        if coarse.all() or not coarse.any():
            break
        prolongation = _interpolation(kept, strong, coarse)
        matrix = _galerkin(matrix, prolongation)
        matrices.append(kept)
        prolongations.append(prolongation)
    return [*matrices, matrix], prolongations


def thinned(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return a symmetric matrix, sorted, with negligible couplings in its diagonal."""
    limits = _NEGLIGIBLE * matrix.diagonal()
    lengths = np.diff(matrix.indptr)
    least = np.minimum(limits.repeat(lengths), limits.take(matrix.indices))
    values = np.where(np.abs(matrix.data) < least, 0, matrix.data)
    kept = sparse.csr_array(
        (values, matrix.indices, matrix.indptr), matrix.shape, copy=True
    )
    kept.eliminate_zeros()
    kept = kept.T.tocsr()
    lost = matrix.sum(axis=1) - kept.sum(axis=1)
    return kept + sparse.diags_array(lost, format="csr")


def _galerkin(matrix: sparse.csr_array, step: sparse.csr_array) -> sparse.csr_array:
    restriction, count = step.T.tocsr(), step.shape[1]

    def part(rows: slice) -> sparse.csr_array:
        return restriction[rows] @ matrix @ step

    size = -(-count // (1 + matrix.nnz // _SHARED))
    return _stack([*in_chunks(part, count, size)])


def _parts(n_rows: int, n_entries: int) -> Iterator[slice]:
    size = -(-n_rows // (1 + n_entries // _ENTRIES))
    return (slice(i, min(i + size, n_rows)) for i in range(0, n_rows, size))


def _stack(parts: list[sparse.csr_array]) -> sparse.csr_array:
    return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")


def _interpolation(
    matrix: sparse.csr_array, strong: sparse.csr_array, coarse: Ints
) -> sparse.csr_array:
    from pyamg.classical.interpolate import classical_interpolation

    if matrix.nnz < _ENTRIES:
        return classical_interpolation(matrix, strong, coarse)
    numbers, parts = np.cumsum(coarse, dtype=np.int32) - 1, []
    for rows in _parts(len(coarse), matrix.nnz):
        mask = np.zeros(len(coarse), bool)
        mask[rows] = True
        mask[matrix.indices[matrix.indptr[rows.start] : matrix.indptr[rows.stop]]] = (
            True
        )
        near = np.flatnonzero(mask)
        among = strong[near][:, near]
        start, stop = np.searchsorted(near, [rows.start, rows.stop])
        part = classical_interpolation(matrix[near][:, near], among, coarse[near])
        part = part[start:stop]
        columns = numbers[near[coarse[near] == 1]][part.indices]
        shape = (stop - start, numbers[-1] + 1)
        parts.append(sparse.csr_array((part.data, columns, part.indptr), shape))
    return _stack(parts)
