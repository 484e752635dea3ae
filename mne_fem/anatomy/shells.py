"""Three smooth, nested surfaces around a head's compartments.

All three have their vertices on the same rays from the middle of the brain. Each radius
is greater than the one within, so no two surfaces can cross, nor can one cross itself.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from .._runtime.arrays import Floats, Ints, Mask, unit_vectors
from ..geometry.surface import Surface
from ..geometry.triangles import edges_of, graph, vertex_normals
from .components import fill_holes
from .morphology import closing, erode, opening, sample, smooth

_GAP = 2.5  # mm between surfaces, under which a BEM's collocation loses its accuracy
_CLEARANCE = 1.0  # mm from the centres of the brain's voxels to the inner skull
_VAULT = 12.0  # mm: a thicker shell is the base's, whose outline is ragged
_BASE = 70.0  # mm: the skull's shell takes in the paranasal sinuses, which insulate too
_STEP = 0.5  # mm along a ray


def nested_shells(
    masks: Sequence[Mask], cortex: Floats, rays: Floats, triangles: Ints
) -> list[Floats]:
    """Return the vertices of the inner skull, outer skull and skin, in voxels.

    The masks are of the brain, the inside of the skull, the bone and the head. The
    inner skull encloses the brain, and the points of ``cortex``, (n, 3).
    """
    brain, inner, bone, head = masks
    centre = np.argwhere(brain[::2, ::2, ::2]).mean(axis=0) * 2
    links = graph(edges_of(Surface(rays, triangles))[0], len(rays))
    links = (links + links.T) > 0
    corner = np.maximum(centre, head.shape - centre)
    steps = np.arange(0, np.linalg.norm(corner) + 3, _STEP)

    def reach(mask: Mask, limit: Floats | float = np.inf) -> Floats:
        """Return where each ray last leaves the mask."""
        values = sample(
            np.pad(smooth(mask, 1), 1), 1 + centre + steps[:, None, None] * rays
        )
        values[steps[:, None] > np.broadcast_to(limit, len(rays))] = 0
        last = len(steps) - 1 - (values[::-1] > 0.5).argmax(axis=0)
        before, after = np.take_along_axis(values, np.array([last, last + 1]), 0)
        return _STEP * (last + (before - 0.5) / (before - after))

    def around(radii: Floats, points: Floats) -> Floats:
        """Smooth the radii, as far as the surface still encloses the points."""
        least = _enclosing(radii, rays, triangles, points)
        for _ in range(4):  # Taubin's two steps, which do not shrink it
            for rate in (0.5, -0.53):
                radii = radii + rate * (links @ radii / links.sum(axis=1) - radii)
            radii = np.maximum(radii, least)
        return radii

    def offset(radii: Floats) -> Floats:
        surface = Surface(radii[:, None] * rays, triangles)
        moved = surface.vertices + _GAP * vertex_normals(surface)
        return np.vstack([moved, (radii + _GAP)[:, None] * rays])

    rim = np.vstack([np.argwhere(brain & ~erode(brain, 1)), cortex]) - centre
    head = opening(fill_holes(closing(head, 5)), 4)  # without its cavities and ears
    first = around(reach(inner), rim + _CLEARANCE * unit_vectors(rim + 1e-9))
    skin = reach(head | inner)
    second = reach(inner | opening(bone | inner, 2), np.minimum(first + _BASE, skin))
    excess = (second - first - _VAULT).clip(0)
    second -= excess
    for _ in range(max(len(rays) // 1000, 1)):  # over about 10 mm
        excess = (excess + links @ excess) / (1 + links.sum(axis=1))
    second = np.minimum(second + excess, np.maximum(skin - 2 * _GAP, second))
    second = around(second, offset(first))
    third = around(skin, offset(second))
    return [centre + radii[:, None] * rays for radii in (first, second, third)]


def _enclosing(radii: Floats, rays: Floats, triangles: Ints, points: Floats) -> Floats:
    """Return radii at or above which the surface encloses the points, or 0."""
    tree = KDTree(unit_vectors(rays[triangles].sum(axis=1)))
    near = tree.query(unit_vectors(points + 1e-9), 4)[1]
    to_weights = np.linalg.inv(radii[triangles, None] * rays[triangles])
    weights = np.einsum("nk,ntkc->ntc", points, to_weights[near])
    own = np.arange(len(points)), weights.min(axis=2).argmax(axis=1)
    # The weights of a point sum to 1 on its triangle, so their sum is the scale needed.
    corners, least = triangles[near[own]], np.zeros(len(rays))
    np.maximum.at(least, corners, radii[corners] * weights[own].sum(axis=1)[:, None])
    return least
