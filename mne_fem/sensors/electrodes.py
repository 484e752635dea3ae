"""EEG electrodes: the potential at the nearest point of the scalp."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats
from ..spaces.space import Currents, Space
from .sensor_set import SensorSet


@dataclass(frozen=True, eq=False)
class Electrodes(SensorSet):
    """Point electrodes on the scalp."""

    positions: Floats  # (n_channels, 3), m
    references: Floats  # (n_channels, 3), m; NaN for the mean over the scalp

    def __len__(self) -> int:
        return len(self.positions)

    def direct(self, space: Space, currents: Currents | None) -> sparse.csr_array:
        referenced = np.flatnonzero(np.isfinite(self.references).all(axis=1))
        feet = space.scalp.nearest(
            np.vstack([self.positions, self.references[referenced]])
        )
        identity = sparse.eye_array(len(self), format="csc")
        signs = sparse.hstack([identity, -identity[:, referenced]], format="csr")
        return signs @ space.evaluation(feet.cells, feet.reference) @ _shared(space)


def _shared(space: Space) -> sparse.csr_array:
    """Return the matrix that averages the scalp's unknowns at each node.

    The nearest point is often on an edge, where a discontinuous potential would
    otherwise have two values.
    """
    cells, faces = space.scalp.cells, space.scalp.faces
    local = cells[:, None], space.geometry.element.face_nodes[faces]
    dofs, firsts = np.unique(space.dofs[local], return_index=True)
    nodes = space.geometry.cell_nodes[local].ravel()[firsts]
    roots = np.bincount(nodes)[nodes] ** -0.5
    half = sparse.csr_array((roots, (dofs, nodes)), (space.size, nodes.max() + 1))
    return half @ half.T
