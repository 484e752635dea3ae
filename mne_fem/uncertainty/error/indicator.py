"""A goal-oriented error indicator: where in the mesh a lead field's error arises.

The error of a channel's reading of a source is the energy product of two errors: that
of the channel's transfer field, and that of the source's potential. A field's error
is estimated by gradient recovery, from the cells of one tissue that meet at a
vertex (Zienkiewicz and Zhu 1987). Sums with random signs stand for all the channels,
and for all the sources.
"""

import numpy as np
from scipy import sparse

from ..._runtime.arrays import Floats, Ints
from ..._runtime.threads import in_chunks
from ...core.discretization import Discretization

_CHUNK = 2048


def error_indicator(discretization: Discretization, fields: Floats) -> Floats:
    """Return each vertex's fraction of the error, (n_vertices,).

    ``fields``, (n_unknowns, n_types, 2, n_sums), holds for each type of channel sums
    of transfer fields, and then sums of the sources' potentials.
    """
    space, mesh = discretization.space, discretization.head.mesh
    conductor, flat = space.conductor, fields.reshape(len(fields), -1)
    means = np.trace(conductor.tensors, axis1=1, axis2=2) / 3 + conductor.excess / 3
    # A site is a vertex in one tissue.
    keys = (
        mesh.cells.astype(np.int64) * len(discretization.head.tissues)
        + mesh.labels[:, None]
    )
    taken = np.zeros(len(mesh.vertices) * len(discretization.head.tissues), bool)
    taken[keys] = True
    sites, corners = (np.cumsum(taken) - 1)[keys], mesh.shape.corners[None]

    def moments(chunk: slice) -> tuple[Ints, Floats]:
        """Return sites, and their sums of weights, of gradients and of squares."""
        cells = np.arange(chunk.start, chunk.stop)
        _, basis, volumes = space.geometry.sample(cells, corners, 0 * cells)
        basis = basis.reshape(*basis.shape[:2], -1).swapaxes(1, 2)
        slopes = (basis @ flat[space.dofs[chunk]]).reshape(volumes.size, 3, -1)
        squares = np.einsum("nkc,nkc->nc", slopes, slopes)
        values = [np.ones(len(slopes)), slopes.reshape(len(slopes), -1), squares]
        weights = np.abs(volumes) * means[conductor.kinds[chunk], None]
        own, rows = np.unique(sites[chunk].ravel(), return_inverse=True)
        summing = sparse.csc_array((weights.ravel(), rows, np.arange(len(rows) + 1)))
        return own, summing @ np.column_stack(values)

    sums = np.zeros((taken.sum(), 1 + 4 * flat.shape[1]))
    for own, values in in_chunks(moments, len(sites), _CHUNK):
        sums[own] += values
    parts = sums[:, 1:].reshape(len(sums), 4, *fields.shape[1:])
    spreads = (
        parts[:, 3] - (parts[:, :3] ** 2).sum(axis=1) / sums[:, 0, None, None, None]
    )
    errors = np.sqrt(spreads.clip(0).sum(axis=3)).prod(axis=2)
    fractions = (errors / (errors.sum(axis=0) + 1e-300)).mean(axis=1)
    vertices = np.flatnonzero(taken) // len(discretization.head.tissues)
    return np.bincount(vertices, fractions).astype(float)
