"""The cells around a dipole, by vertex extensions (Lange 2021)."""

from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Ints, Mask
from ..._runtime.jit import kernel
from ...geometry.mesh import Mesh
from ...spaces.space import Space

_MIN_CONDUCTIVITY_RATIO = 0.2  # to the source tissue's, of cells in a patch


def extend(mesh: Mesh, mask: Mask, times: int, allowed: Mask) -> Mask:
    """Grow a mask repeatedly, by the cells at the vertices of its allowed cells."""
    for _ in range(times):
        touched = np.zeros(len(mesh.vertices), bool)
        touched[mesh.cells[mask & allowed]] = True
        mask = np.asarray(touched[mesh.cells].any(axis=1))
    return mask


def well_conducting(space: Space, sources: Mask) -> Mask:
    """Mask the source cells, and others that neither insulate nor touch the scalp."""
    mesh, scalp, conductor = space.geometry.mesh, space.scalp, space.conductor
    outer = np.zeros(len(mesh.vertices), bool)
    outer[mesh.face_vertices(scalp.cells, scalp.faces)] = True
    means = np.trace(conductor.tensors, axis1=1, axis2=2) / 3
    values = (means + np.minimum(conductor.excess, 0))[conductor.kinds]
    good = values >= _MIN_CONDUCTIVITY_RATIO * values[sources].min()
    return sources | (good & ~outer[mesh.cells].any(axis=1))


class Patches(NamedTuple):
    """The adjacency and the scratch arrays with which patches are grown."""

    extensions: int  # -1 for the whole mesh
    allowed: Mask  # (n_cells,), those that a patch may take in
    starts: Ints  # vertex v is a corner of the cells around[starts[v]:starts[v + 1]]
    around: Ints
    inside: Ints  # (n_vertices,), the stamp of the last patch to hold each
    listed: Ints  # (n_cells,), the stamp of the last patch or its layer to hold each
    cells: Ints  # (n_cells,), the result


@kernel
def grow_patch(
    patches: Patches, corners: Ints, first: int, stamp: int
) -> tuple[int, int]:
    """List a patch and the layer around it. Return their size and their stamp."""
    extensions, allowed, starts, around, inside, listed, cells = patches
    if extensions < 0:
        for cell in range(len(cells)):
            cells[cell] = cell
        return len(cells), 0
    cells[0], listed[first] = first, stamp
    done, count = 0, 1
    for _ in range(extensions + 1):
        done, layer = count, range(done, count)
        for position in layer:
            for i in range(corners.shape[1]):
                vertex = corners[cells[position], i]
                if inside[vertex] == stamp or not allowed[cells[position]]:
                    continue
                inside[vertex] = stamp
                for k in range(starts[vertex], starts[vertex + 1]):
                    if listed[around[k]] != stamp:
                        listed[around[k]], cells[count] = stamp, around[k]
                        count += 1
    return count, stamp
