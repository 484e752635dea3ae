"""The conductivity at every point of a mesh."""

from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask, unit_vectors


class Conductor(NamedTuple):
    """In cell c, with k = kinds[c], ``sigma = tensors[k] + excess[k] n n^T``.

    The unit vector n is interpolated from the nodes' normals.
    """

    kinds: Ints  # (n_cells,)
    tensors: Floats  # (n_kinds, 3, 3), S/m
    excess: Floats  # (n_kinds,), radial minus tangential conductivity, S/m
    scalars: Floats  # (n_kinds,), the conductivity if it is isotropic, else 0
    normals: Floats  # (n_nodes, 3), or (0, 3) if no kind has an excess
    # For the kinds of mixed cells, a number that their tensors vary around, else 0.
    bases: Floats  # (n_kinds,), S/m
    metals: Mask  # (n_kinds,), those that conduct far better than any tissue

    def at(self, cells: Ints, nodes: Ints, values: Floats) -> Floats:
        """Return tensors, (m, 3, 3), at points given by nodes and basis values."""
        kinds = self.kinds[cells]
        tensors = self.tensors[kinds]
        if len(self.normals):
            n = unit_vectors(np.einsum("mi,mik->mk", values, self.normals[nodes]))
            tensors += self.excess[kinds, None, None] * n[:, :, None] * n[:, None]
        return tensors

    def per_cell(self, cell_nodes: Ints) -> "Conductor":
        """Return the conductor that has throughout each cell its central tensor."""
        cells, kinds = np.flatnonzero(self.excess[self.kinds]), self.kinds.copy()
        nodes = cell_nodes[cells]
        central = self.at(cells, nodes, np.ones(nodes.shape))
        kinds[cells] = len(self.tensors) + np.arange(len(cells))
        tensors = np.concatenate([self.tensors, central])
        return make_conductor(kinds, tensors, np.zeros(len(tensors)))

    def apply(self, cells: Ints, nodes: Ints, values: Floats, fields: Floats) -> Floats:
        """Multiply fields, (m, n, q, 3), at points with basis values, (m, n, q)."""
        kinds = self.kinds[cells]
        if self.scalars[kinds].all():
            return self.scalars[kinds, None, None, None] * fields
        flat = fields.reshape(len(cells), -1, 3) @ self.tensors[kinds]
        result = flat.reshape(fields.shape)
        shell = np.flatnonzero(self.excess[kinds])
        if len(shell):
            n = unit_vectors(values[shell].swapaxes(1, 2) @ self.normals[nodes[shell]])
            radial = np.einsum("miqk,mqk->miq", fields[shell], n)
            radial *= self.excess[kinds[shell], None, None]
            result[shell] += radial[..., None] * n[:, None]
        return result


def make_conductor(kinds: Ints, tensors: Floats, excess: Floats) -> Conductor:
    """Gather the arrays of a `Conductor`, and find which kinds are isotropic."""
    means = (tensors[:, 0, 0] + tensors[:, 1, 1] + tensors[:, 2, 2]) / 3
    spread = np.zeros(len(tensors))
    for i, j in np.ndindex(3, 3):
        np.maximum(spread, np.abs(tensors[:, i, j] - (i == j) * means), out=spread)
    scalars = np.where((spread <= 1e-12 * means) & (excess == 0), tensors[:, 0, 0], 0)
    kinds, normals = np.array(kinds, np.int32), np.empty((0, 3))
    return Conductor(kinds, tensors, excess, scalars, normals, 0 * means, means < 0)
