"""The tissues of a whole head, from its T1 and the labels of its brain."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._runtime.arrays import Floats, Ints, Mask, unit_vectors
from .columns import HEIGHTS, STEP, VAULT, Columns, columns_around
from .components import connected
from .envelope import brain_axes, envelope_of, find_eyes
from .flaws import check_contrast, check_walls
from .intensity import fluid_level, noise_floor, normalise, without_floor
from .morphology import bounding_box, dilate, distance, erode, opening, smooth
from .resampling import upsample
from .scalp import missing_parts, outline
from .skull import Walls, find_walls
from .strata import LEAST_BONE, Profiles

AIR, WHITE, GREY, CSF, SCALP, COMPACT, SPONGY, BLOOD = 0, 1, 2, 3, 5, 7, 8, 9  # SimNIBS
INTRACRANIAL = (WHITE, GREY, CSF, BLOOD)
# Parts of the brain. The dural venous sinuses run where two of the first three meet.
LEFT, RIGHT, CEREBELLUM, STEM = 1, 2, 3, 4
_SINUS = 12  # mm from both parts
_TISSUE = 0.45  # of white matter: brighter than CSF, and darker than blood
_BLACK = 0.2  # of white matter: bone or air, and darker than the eyes
_MARROW = 0.12  # of white matter: bone that is so much brighter than the darkest
_TABLE = 1.5  # mm of compact bone on each side of the spongy bone
_THIN = 0.4  # of white matter: a voxel that is half soft tissue
_LEAST_SKIN = 3  # mm over any bone
# In mm: the radii of the foramen magnum and its dural sac, and the brain's length.
_FORAMEN, _CANAL, _ADULT = 15, 10, 170


class Segmented(NamedTuple):
    """A head's labels, and what of them the image does not show."""

    labels: Ints  # (nx, ny, nz)
    cranium: Mask  # (nx, ny, nz), the skull, what is in it, and the vault's scalp
    foramen: Mask  # (nx, ny, nz), where the skull is open: the foramen magnum
    unseen: float  # the share of the vault where the image lacks the skull or the skin
    added: list[str]  # "neck" and "face", if they are stand-ins


def segment(t1: Floats, tissues: Ints, parts: Ints) -> Segmented:
    """Label a head whose axes point right, forwards and up.

    ``tissues`` is `WHITE`, `GREY` or 0, and ``parts`` is `LEFT` to `STEM` or 0.
    """
    white, grey = tissues == WHITE, tissues == GREY
    box = bounding_box(tissues > 0, 38)  # all that concerns the cranium
    check_contrast(t1[box], white[box], grey[box])
    brain, parts, view = tissues[box] > 0, parts[box], np.zeros(t1.shape, bool)
    view[bounding_box(t1 > 0)] = True
    floor = noise_floor(t1[box], dilate(brain, 25) & ~brain)
    t1 = normalise(without_floor(t1, floor), white, grey)
    whole = smooth(t1, 0.7)
    blurred, axes = whole[box], brain_axes(brain, parts == LEFT, parts == RIGHT)
    columns = columns_around(envelope_of(brain, blurred, axes))
    near = [dilate(parts == part, _SINUS) for part in (LEFT, RIGHT, CEREBELLUM)]
    sinuses = near[0] & near[1] | (near[0] | near[1]) & near[2]
    cortex = columns.labels(brain) & (HEIGHTS < 1)
    levels = columns.feet @ axes.directions[2]
    profiles = Profiles(
        columns.profiles(t1[box]),
        columns.labels(view[box]),
        np.where(cortex, HEIGHTS, HEIGHTS[0]).max(axis=1) + STEP / 2,
        columns.averaged(columns.labels(sinuses)[:, HEIGHTS == 0][:, 0]),
        (levels - levels.min()) / np.ptp(levels),
        fluid_level(blurred, columns.level < -6, np.median(blurred[grey[box]])),
    )
    walls = find_walls(columns, profiles)
    check_walls(columns, profiles, walls)

    head, cranium = _outline(whole, box, brain, columns, walls)
    added = missing_parts(head, tissues > 0)
    labels = np.uint8(SCALP) * reduce(np.logical_or, added.values(), head)
    own, eyes = labels[box], find_eyes(blurred, columns.level, axes)
    inner, outer = _paint_skull(
        own, blurred, brain, (head & view)[box], eyes, columns, walls
    )
    cranium[box] |= dilate(outer, _LEAST_SKIN)
    foramen = np.zeros(head.shape, bool)
    radii = _below_stem(parts == STEM) * min(_ADULT / axes.length, 3)
    foramen[box], canal = radii < _FORAMEN, radii < _CANAL
    own[foramen[box]], own[inner | canal] = SCALP, CSF
    bright = (inner | canal) & ~brain & (blurred > _TISSUE)
    own[connected(opening(bright & sinuses, 1), columns.level > -3)] = BLOOD
    own[bright & canal] = WHITE
    own[brain] = tissues[box][brain]
    unseen = np.mean((~walls.seen | walls.cut)[columns.normals[:, 2] > VAULT])
    return Segmented(labels, cranium, foramen, float(unseen), list(added))


def _outline(
    t1: Floats, box: tuple[slice, ...], brain: Mask, columns: Columns, walls: Walls
) -> tuple[Mask, Mask]:
    """Return the head, and the vault, whose columns tell skin from what touches it."""
    top = HEIGHTS[-1] - 3
    sure = (columns.normals[:, 2] > VAULT) & (walls.skin < top)
    within, beyond = np.zeros((2, *t1.shape), bool)
    within[box] = columns.beneath(np.where(sure, walls.skin - ~walls.cut, 0)) | brain
    near = columns.beneath(np.where(sure, walls.skin + 1.5, 2 * top))
    beyond[box] = ~near & (columns.level < top)
    return outline(t1, within, beyond), within


def _below_stem(stem: Mask) -> Floats:
    """Return the distance to a line that continues the brain stem, if there is one."""
    line, points = np.zeros(stem.shape, bool), np.argwhere(stem)
    if len(points):
        end = points[points[:, 2] <= points[:, 2].min() + 5].mean(axis=0)
        # The cord bends from the stem's direction to the neck's.
        down = unit_vectors(unit_vectors(end - points.mean(axis=0) + 1e-9) - [0, 0, 1])
        steps = np.rint(end + np.arange(12)[:, None] * down).astype(int)
        line[*steps.clip(0, np.array(stem.shape) - 1).T] = True
    return distance(line, 25)


def _paint_skull(
    labels: Ints,
    t1: Floats,
    brain: Mask,
    head: Mask,
    eyes: Mask,
    columns: Columns,
    walls: Walls,
) -> tuple[Mask, Mask]:
    """Draw bone and air into the labels, and return what is inside each wall."""
    inner = connected(
        columns.beneath(walls.inner) | brain | (columns.level < -5), brain
    )
    least, deep = dilate(inner, LEAST_BONE), erode(labels > 0, _LEAST_SKIN) & ~eyes
    outer = columns.beneath(walls.outer) & deep | least
    labels[dilate(least, _LEAST_SKIN)] = SCALP

    # Far from the coil, even muscle is dark.
    around = smooth(ndimage.maximum_filter(t1[::4, ::4, ::4], 5), 1.5)
    scale = upsample(
        around.clip(0.4, 0.8) / 0.8, 4, tuple(map(slice, (0, 0, 0), t1.shape))
    )
    deep &= erode(head, _LEAST_SKIN)
    black = opening((t1 < _BLACK * scale) & deep & ~inner, 1.5)
    # That threshold stops short of a dark space's edge, and of the thin bone around it.
    walled = dilate(dilate(black & ~outer, 2) & (t1 < _TISSUE * scale), 1) & deep
    bone = connected(outer | walled, outer) & ~inner
    labels[bone] = COMPACT
    up = columns.spread(columns.normals[:, 2])
    labels[
        erode(bone, _TABLE) & (t1 > _MARROW * scale + np.percentile(t1[bone], 3))
    ] = SPONGY
    labels[erode(outer & bone, 2 * _TABLE) & (up > 0.2)] = SPONGY
    # Bone too thin to look dark, as over the orbits, resists less than a voxel of it.
    labels[(up < -0.4) & bone & outer & (t1 > _THIN)] = SPONGY
    # A T1 does not tell air from bone. Wide spaces under the forebrain are sinuses.
    air = opening(black & ~dilate(least, 1), 4)
    along = bounding_box(brain)[1]
    air[:, : (along.start + along.stop) // 2] = False
    labels[air] = AIR
    return inner, outer
