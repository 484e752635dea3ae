"""Finer cells under scalp electrodes, on a mesh that is good enough to need them.

Where flat triangles meet, the potential has a weak singularity. An electrode reads it
at a point, so its error falls only in proportion to the cells there.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.arrays import Floats
from ..._runtime.log import logger
from ...geometry.surface import Surface
from ...head.refinement import refine_head
from ..discretization import Discretization

_EDGE_RATIO = 0.2  # of the edges at an electrode to the scalp's
_MIN_VERTICES = 30_000  # on a coarser mesh, the error of the rest hides the gain


def fit_to_electrodes(
    discretization: Discretization, positions: Floats
) -> Discretization:
    """Return the discretisation with a finer mesh at these points, if that helps."""
    head, mesh = discretization.head, discretization.head.mesh
    faceted = isinstance(head.inner_skull, Surface) and not len(mesh.curved_edges)
    fine = discretization.order == 2 and len(mesh.vertices) > _MIN_VERTICES
    if not (fine and faceted and not head.maps):
        return discretization
    scalp = discretization.space.scalp
    corners = mesh.vertices[mesh.face_vertices(scalp.cells, scalp.faces)]
    edge = float(np.median(np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1)))
    tree = KDTree(scalp.nearest(positions).positions)
    head = refine_head(
        head,
        lambda x: _EDGE_RATIO * edge + tree.query(x, distance_upper_bound=2 * edge)[0],
    )
    if not (added := len(head.mesh.vertices) - len(mesh.vertices)):
        return discretization
    logger.info(f"Added {added} vertices under the electrodes")
    return replace(discretization, head=head)
