"""The sparse products that set multigrid up, without copies of the finest matrix."""

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel
from .._runtime.threads import count_threads, in_chunks
from .blocks import Matrix, compress

_ENTRIES = 200_000  # the fewest entries of a factor for which another thread pays


def as_csr(matrix: Matrix, n_columns: int) -> sparse.csr_array:
    """Return a `Matrix` as a SciPy array in double precision."""
    starts, columns = matrix.starts.astype(np.int32), matrix.columns.astype(np.int32)
    shape = len(starts) - 1, n_columns
    found = sparse.csr_array((matrix.values.astype(float), columns, starts), shape)
    found.eliminate_zeros()
    return found


def product(left: Matrix, right: Matrix, n_columns: int) -> Matrix:
    """Return ``left @ right``."""
    widest = int(np.diff(right.starts).max(initial=0))

    def part(rows: slice) -> Matrix:
        own = left._replace(starts=left.starts[rows.start : rows.stop + 1])
        size, entries = len(own.starts) - 1, int(own.starts[-1] - own.starts[0])
        # Room for the worst case costs nothing, since untouched pages take no memory.
        room = min(widest * entries, size * n_columns) + size
        found = Matrix(
            np.zeros(size + 1, np.uint64),
            np.empty(room, np.uint32),
            np.empty(room, np.float32),
        )
        _multiply(own, right, np.full(n_columns, -1), found)
        used = slice(found.starts[-1])
        return Matrix(found.starts, found.columns[used], found.values[used])

    count, threads = len(left.starts) - 1, count_threads(None)
    shares = min(threads, 1 + len(left.values) // _ENTRIES)
    parts = list(in_chunks(part, count, -(-count // shares), threads))
    if len(parts) == 1:
        return parts[0]
    starts, columns, values = zip(*parts, strict=True)
    lengths = np.concatenate([starts[0][:1], *map(np.diff, starts)])
    return Matrix(np.cumsum(lengths), np.concatenate(columns), np.concatenate(values))


def galerkin(
    w: Matrix, diagonal: Floats, prolongation: sparse.sparray
) -> sparse.csr_array:
    """Return ``P^T A P``, given ``W = L P``."""
    restriction, step = compress(prolongation.T), compress(prolongation)
    size, lengths = prolongation.shape[1], np.diff(step.starts).astype(int)
    halves = step.values * (diagonal / 2).repeat(lengths)
    first, second = (
        as_csr(product(restriction, part, size), size)
        for part in (w, step._replace(values=halves))
    )
    return symmetrised(first + second)


def symmetrised(half: sparse.csr_array) -> sparse.csr_array:
    """Return ``half + half.T``, with the diagonal that makes its rows sum to zero."""
    matrix = half + half.T
    matrix = (matrix - sparse.diags_array(matrix.sum(axis=1))).T.tocsr()  # which sorts
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    return matrix


@kernel
def _multiply(left: Matrix, right: Matrix, places: Ints, out: Matrix) -> None:
    count = 0
    for i in range(len(left.starts) - 1):
        first = count
        for k in range(left.starts[i], left.starts[i + 1]):
            row, factor = np.uint64(left.columns[k]), left.values[k]
            for m in range(right.starts[row], right.starts[row + np.uint64(1)]):
                j, value = right.columns[m], factor * right.values[m]
                fresh = places[j] < first  # selected, as a branch would mispredict
                place = np.uint64(count if fresh else places[j])
                before = out.values[place]
                out.values[place] = value + (np.float32(0) if fresh else before)
                places[j], out.columns[place] = place, j
                count += fresh
        if count & 1:
            out.columns[count], out.values[count] = out.columns[count - 1], 0
            count += 1
        out.starts[i + 1] = count
