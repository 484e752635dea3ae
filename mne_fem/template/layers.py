"""Four smooth surfaces from a template's brain labels and scalp.

A template's own skull is of little use: an average of many heads blurs it, and its BEM
surfaces are loose. So CSF and bone of typical thickness are laid round the envelope of
its brain, and the skull is continued into the middle of the face. Each surface is a
radius along one set of rays, so they cannot cross.
"""

import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._runtime.arrays import Floats, unit_vectors
from ..checks.rays import directions, reach
from ..forward.coregistration.fitting import head_frame
from ..geometry.surface import Surface
from ..geometry.triangles import vertex_normals
from ..meshing.surfaces.sizes import check_size
from ..meshing.tetrahedra.spheres import count_vertices, unit_sphere

NAMES = ("brain", "inner_skull", "outer_skull", "outer_skin")
# An adult's CSF over the gyri, and skull, m. This skull has no marrow or openings,
# so it resists like a thicker one. Both were chosen by the lead fields of five heads.
_THICKNESS = np.array([3e-3, 4e-3])
# The most that each takes of the distance from brain to skin, which decides in infants.
_FRACTION = np.array([0.215, 0.36])
# The bones and air sinuses between the eyes and under them block current as one piece:
# its centre and radii in the head frame, over the distance from the ears to the nasion.
_FACE = np.array([[0, 0.6, -0.2], [0.3, 0.4, 0.3]])
_MIN_DEPTH = 3e-3  # m from brain to skin, where the scalp is cut off or too tight
_CLOSING = 0.25  # of the brain's radius: a ball that bridges sulci and fissures
_BINS, _NEAR = 8000, 400  # directions 2 degrees apart, and how many that ball can span
_SMOOTHING = 0.04  # radians, about 3 mm: the Gaussian kernel that removes voxel steps
_EDGES_PER_RADIUS = 11  # as in other heads of shells
_STEEPEST = 0.4  # the least cosine by which a thickness is divided, under the brain


def center_of(brain: Floats) -> Floats:
    """Return a point just above the middle, which sees round the temporal lobes."""
    return brain.min(axis=0) + np.ptp(brain, axis=0) * [0.5, 0.5, 0.55]


def make_layers(
    brain: Floats, scalp: Surface, fiducials: Floats, edge: float | None
) -> list[Surface]:
    """Return the surfaces from the inside out, given points on the brain's border."""
    center = center_of(brain)
    if edge is not None:
        extent = np.ptp(brain, axis=0).mean() / 2
        check_size(len(NAMES) * count_vertices(extent, edge), edge)
    bins = directions(_BINS)
    envelope = _envelope(brain - center, bins)
    radius = float(np.median(envelope))
    sphere = unit_sphere(count_vertices(radius, edge or radius / _EDGES_PER_RADIUS))
    rays = sphere.vertices
    angles, near = KDTree(bins).query(rays, 40)
    weights = np.exp(-0.5 * (angles / _SMOOTHING) ** 2)
    inner = np.sum(weights * envelope[near], axis=1) / weights.sum(axis=1)

    normals = vertex_normals(Surface(inner[:, None] * rays, sphere.triangles))
    cosines = np.maximum(np.sum(normals * rays, axis=1), _STEEPEST)
    skin = reach(scalp.vertices, scalp.triangles, center, rays)
    if np.mean(~(skin > inner)[rays[:, 2] > 0]) > 0.1:
        raise ValueError(
            "The template's brain does not lie inside its scalp. Check that its aseg "
            "and its head surface are of one subject."
        )
    skin = np.fmax(skin, inner + _MIN_DEPTH / cosines)
    # The vault sets the thicknesses, lest an infant get an adult's skull base.
    usual = np.median(((skin - inner) * cosines)[rays[:, 2] > 0])
    thickness = np.minimum(_THICKNESS, _FRACTION * usual)[:, None] / cosines
    steps = np.minimum(thickness, 1.2 * _FRACTION[:, None] * (skin - inner))
    radii = [inner, *(inner + np.cumsum(steps, axis=0)), skin]
    face = np.minimum(_face(fiducials, center, rays), skin - usual / 2)
    radii[2] = np.maximum(radii[2], face)
    return [
        Surface(center + own[:, None] * rays, sphere.triangles, name)
        for own, name in zip(radii, NAMES, strict=True)
    ]


def _face(fiducials: Floats, center: Floats, rays: Floats) -> Floats:
    """Return where each ray leaves the ellipsoid of facial bone and air, or 0."""
    frame = head_frame(fiducials)
    middle, radii = _FACE * apply_trans(frame, fiducials[1])[1]
    start = (apply_trans(frame, center) - middle) / radii
    along = rays @ frame[:3, :3].T / radii
    a, b = np.sum(along**2, axis=1), along @ start
    squares = b**2 - a * (start @ start - 1)
    return np.where(squares > 0, (np.sqrt(np.abs(squares)) - b) / a, 0)


def _envelope(points: Floats, bins: Floats) -> Floats:
    """Return the radii of the points' morphological closing, along unit vectors."""
    tree, lengths = KDTree(bins), np.linalg.norm(points, axis=1)
    radii = np.zeros(len(bins))
    np.maximum.at(radii, tree.query(unit_vectors(points))[1], lengths)
    chords, near = tree.query(bins, _NEAR)
    cosines, ball = 1 - chords**2 / 2, _CLOSING * np.median(radii[radii > 0])
    for sign in (1, -1):  # dilate, then erode
        along = radii[near] * cosines
        squares = ball**2 - radii[near] ** 2 + along**2
        ends = np.where(squares > 0, sign * along + np.sqrt(np.abs(squares)), -np.inf)
        radii = sign * ends.max(axis=1)
    return radii
