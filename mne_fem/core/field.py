"""One dipole's potential and current throughout the head."""

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats
from .._runtime.threads import in_chunks
from ..head.head import Head
from .cortex.correction import solve_correction
from .discretization import discretize
from .system import System


def solve_dipole(
    head: Head, position: ArrayLike, moment: ArrayLike
) -> tuple[Floats, Floats]:
    """Return the potential at the vertices, V, and each cell's current, A/m².

    The position, m, and the moment, A m, are in the model's frame. Within two or
    three cells of the dipole the field is that of the monopoles that stand for it.
    """
    discretization, point = discretize(head, "multipole"), np.reshape(position, (1, 3))
    space, system = discretization.space, System(discretization)
    dipole = discretization.sources.place_all(point.astype(float), point)
    correction = solve_correction(discretization.head, space)
    potential = system.potentials(dipole, np.eye(3), 1e-5, correction)
    potential = potential @ np.array(moment, float)

    def currents(chunk: slice) -> Floats:
        cells, nodes = np.arange(chunk.start, chunk.stop), space.dofs[chunk]
        values, gradients, _ = space.geometry.in_cells(cells, 1)
        flux = space.conductor.apply(cells, nodes, values, gradients)
        return -np.einsum("mi,mik->mk", potential[nodes], flux[:, :, 0])

    corners = head.mesh.cells
    at_vertices = np.empty(len(head.mesh.vertices))
    at_vertices[corners] = potential[space.dofs[:, : corners.shape[1]]]
    return at_vertices, np.vstack(
        list(in_chunks(currents, len(corners), 4096, system.threads))
    )
