"""The brain's envelope and axes, and the eyes that lie in front of it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from .._runtime.arrays import Floats, Mask, unit_vectors
from .components import fill_holes
from .morphology import bounding_box, closing, dilate, erode, opening, smooth
from .resampling import upsample

_BRIDGE = 10  # mm: a ball that enters no sulcus, but most fossae of the skull base
_ASYMMETRY = 2  # mm by which a sound hemisphere may stand out beyond the other
_CAVITY = 4  # mm: the radius of a ball that fits into a lesion, but no normal hollow
_FLUID = 0.55  # of white matter: brighter than a cavity, and darker than muscle and fat
# The hull's normals over the vault point up by more than the first of these, or else
# forwards or backwards by more than the second. The skull's base has sound hollows.
_BASE, _POLE = -0.15, 0.75
_EYE = 14  # mm, a little over an eyeball's radius
# The least and the most of an eye's centre to the side, forwards and up, in lengths of
# the brain from its middle.
_ORBIT = np.array([[0.16, 0.34, -0.37], [0.24, 0.5, -0.2]])


class Axes(NamedTuple):
    """The brain's own frame, in voxels."""

    centre: Floats  # (3,), on the plane between the hemispheres
    directions: Floats  # (3, 3), whose rows point right, forwards and up
    length: float  # mm from back to front


def brain_axes(brain: Mask, left: Mask, right: Mask) -> Axes:
    """Find the plane between the two cortices, and the brain's long axis within it."""
    brain, left, right = (mask[::2, ::2, ::2] for mask in (brain, left, right))
    points = 2.0 * np.argwhere(brain)
    centre, side = points.mean(axis=0), np.array([1.0, 0, 0])
    if len(fissure := 2.0 * np.argwhere(dilate(left, 2) & dilate(right, 2))) > 3:
        side = np.linalg.eigh(np.cov(fissure.T))[1][:, 0]
        side *= np.copysign(1, side[0])
        centre += side * ((fissure.mean(axis=0) - centre) @ side)
    flat = np.eye(3) - np.outer(side, side)
    ahead = np.linalg.eigh(flat @ np.cov(points.T) @ flat)[1][:, -1]
    ahead = ahead * np.sign(ahead[1]) if abs(ahead[1]) > 0.5 else unit_vectors(flat[1])
    directions = np.array([side, ahead, np.cross(side, ahead)])
    return Axes(centre, directions, float(np.ptp(points @ ahead)))


def envelope_of(brain: Mask, t1: Floats, axes: Axes) -> Mask:
    """Return the brain with its sulci, fissures, ventricles and lesions filled.

    A stroke or a resection leaves a dark hollow, either where the other hemisphere has
    brain, or under the vault, which is convex.
    """
    envelope = fill_holes(closing(brain, _BRIDGE))
    own, side = envelope[::2, ::2, ::2], axes.directions[0]
    mirror = np.eye(3) - 2 * np.outer(side, side)
    other = ndimage.affine_transform(own, mirror, side * (axes.centre @ side), order=0)
    dark, lost = ~own & (t1[::2, ::2, ::2] < _FLUID), np.zeros(own.shape, bool)
    for room in erode(other, _ASYMMETRY / 2), _under_vault(own, axes):
        if (hollow := opening(room & dark, _CAVITY / 2 + 0.5)).any():
            lost |= dilate(hollow, _BRIDGE) & room
    if not lost.any():
        return envelope
    filled = upsample(lost.astype("f"), 2, tuple(map(slice, (0, 0, 0), brain.shape)))
    return fill_holes(closing(brain | (filled > 0.5), _BRIDGE))


def _under_vault(envelope: Mask, axes: Axes) -> Mask:
    """Return what the envelope lacks of its convex hull, but at the skull's base."""
    box = bounding_box(envelope)
    own, found = envelope[box], np.zeros(envelope.shape, bool)
    rim = np.argwhere(own & ~erode(np.pad(own, 1), 1)[1:-1, 1:-1, 1:-1])
    planes = ConvexHull(rim[::7]).equations.astype(np.float32)  # for fewer facets
    _, forwards, up = axes.directions @ planes[:, :3].T
    vault = (up > _BASE) | (np.abs(forwards) > _POLE)
    for voxels in np.array_split(np.argwhere(~own), 32):
        heights = voxels.astype(np.float32) @ planes[:, :3].T + planes[:, 3]
        found[box][*voxels.T] = (heights.max(axis=1) < 0) & vault[heights.argmax(1)]
    return found


def find_eyes(t1: Floats, level: Floats, axes: Axes) -> Mask:
    """Return a ball round the darkest blob in each orbit, which can be as dark as air.

    ``level`` is the distance to the brain's envelope.
    """
    coarse, level = t1[::2, ::2, ::2].clip(max=0.7), level[::2, ::2, ::2]
    voxels = np.argwhere((level > 12) & (level < 24))
    places = (2 * voxels - axes.centre) @ axes.directions.T / axes.length
    blobs = (smooth(coarse, 4.5) - smooth(coarse, 2.5))[*voxels.T]
    centres = np.zeros(t1.shape, bool)
    for sign in (1, -1):
        own = places * [sign, 1, 1]
        inside = np.flatnonzero(((own > _ORBIT[0]) & (own < _ORBIT[1])).all(axis=1))
        if len(inside):
            best = inside[blobs[inside].argmax()]
            centres[*2 * voxels[best]] = True
    return dilate(centres, _EYE)
