"""The head's outline, and a stand-in for a face or a neck that the image lacks."""

import numpy as np
from scipy import ndimage

from .._runtime.arrays import Floats, Mask
from .components import connected, fill_holes, largest
from .morphology import bounding_box, closing, dilate, erode, opening

NECK = 0.4  # of the brain's length under the brain, about the level of the chin
_SKIN = 0.2, 0.4  # of white matter: half of the darkest skin, and of the brightest
_OPENINGS = 8  # mm: a ball that enters no nostril, ear canal or airway
_TILT = 0.6  # the steepest slope of a cut through the neck. The nape is steeper.
_FACE = 0.35  # an intact head lacks less than this of the space under the forebrain


def outline(t1: Floats, within: Mask, beyond: Mask) -> Mask:
    """Return the head with its cavities filled, given a slightly smoothed T1.

    What is known to lie ``within`` the skin or ``beyond`` it stays so.
    """
    # The skin's edge is at half of its brightness, which is never that of fat.
    soft = (t1 > (ndimage.maximum_filter(t1, 5) / 2).clip(*_SKIN)) & ~beyond | within
    # Without specks of noise, ghosts, and pads that hang on by a thread.
    soft &= dilate(connected(opening(soft, 1.5), within), 1.5)
    # The neck's airway and spine are open at the cut: close them slice by slice.
    solid = closing(soft, _OPENINGS)
    for section in np.moveaxis(solid, 2, 0):
        section[:] = fill_holes(section)
    # What the ball filled in between the ear and the head, or in a fold, is air.
    shallow = solid & ~erode(solid, 3)
    head = solid & ~connected(~solid | (shallow & ~soft), ~solid)
    return fill_holes(largest(opening(head, 2) | within))


def missing_parts(head: Mask, brain: Mask) -> dict[str, Mask]:
    """Return stand-ins for the "neck" and the "face", if the head lacks them.

    Both lie in the brain's shadow along the grid's last axis, which points up.
    """
    _, along, up = bounding_box(brain)
    floor = max(up.start - round(NECK * (along.stop - along.start)), 0)
    shadow, z = brain.any(axis=2), np.arange(head.shape[2])
    found, whole = {}, head
    if head[..., min(floor + 10, up.start)].sum() < shadow.sum() / 12:
        lowest = np.where(head.any(axis=2), head.argmax(axis=2), len(z))
        wide = ndimage.distance_transform_edt(~shadow) < 5
        slope = ndimage.gaussian_gradient_magnitude(
            np.minimum(lowest, up.stop) * 1.0, 1.5
        )
        flat = wide & (lowest <= up.start + 20) & (slope < _TILT)
        ends = lowest * connected(flat, lowest <= lowest[wide].min() + 8)  # no occiput
        ends = ndimage.grey_closing(ends, 17)  # no slits under a ragged cut
        found["neck"] = (z >= floor) & (z < ends[..., None]) & ~head
        whole = head | found["neck"]
    front = shadow & (np.arange(head.shape[1]) > (along.start + along.stop) / 2)
    space = (z >= floor) & (z < (front * brain.argmax(axis=2))[..., None])
    if (space & ~whole).sum() > _FACE * space.sum():
        roof = ndimage.grey_closing(brain.argmax(axis=2), 9)  # no slits under fissures
        space = (z >= floor) & (z < roof[..., None])
        space[:, : along.start + (along.stop - along.start) // 3] = False  # the nape
        found["face"] = space & ~whole
    return found
