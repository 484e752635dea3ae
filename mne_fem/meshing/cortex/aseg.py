"""White matter, grey matter and CSF from FreeSurfer's labels and surfaces."""

from functools import reduce
from typing import Literal

import numpy as np

from ..._runtime.arrays import Floats, Ints, Numbers
from .painting import VoxelGrid
from .rasterise import Slabs

WHITE, GREY, CSF, CORTEX, VENTRICLE = range(5)
BRAIN = WHITE, GREY, CORTEX
# FreeSurferColorLUT numbers. Every other structure is grey matter, the brain stem
# included, so that MNE's subcortical source spaces lie in source tissue.
_WHITE = [2, 41, 7, 46, 77, 78, 79, 85, 192, *range(250, 256), 5001, 5002]
_WHITE += [*range(3000, 5000)]  # the parcels of wmparc
# Lesions, capsules, an infant's white matter, and the optic nerve.
_WHITE += [100, 109, *range(155, 163), 219, 223, 498, 499, 690, 691, 703, 930]
_CORTEX = [3, 42, *range(1000, 3000), *range(11100, 12200)]
# The brain stem: whole, in Infant FreeSurfer's three parts, and its peduncle (178).
STEM = [16, 173, 174, 175, 178]
# The ventricles, with the choroid plexus.
_VENTRICLES = [4, 5, 14, 15, 24, 31, 43, 44, 63, 72, 75, 76, 213, 221]
# What is not brain is CSF where it lies inside the inner skull: background, vessels,
# the outer CSF (257), and the dura, bone, air and soft tissue of a whole head.
_FLUID = [0, 1, 30, 40, 62, 98, *range(118, 126), *range(127, 136), 140]
_FLUID += [*range(142, 155), 165, 167, 224, 257, 258, 259, *range(262, 267), 701]
_FLUID += [902, 907, 908, 909, 911, 914, 915, 916]
_CHARM_HEAD = [501, 502, 506, 507, 508, 509, 511, 514, 515, 516, 517, 520, 525]
_LAST = 12200  # above all those numbers


def classify(labels: Numbers) -> Ints:
    """Return one of the five classes for each FreeSurfer label."""
    table = np.full(_LAST + 1, GREY, np.int8)
    lists = {WHITE: _WHITE, CSF: _FLUID, CORTEX: _CORTEX, VENTRICLE: _VENTRICLES}
    for kind, numbers in lists.items():
        table[numbers] = kind
    # 511 is charm's skin. In FreeSurfer, 501 to 508 are hippocampal. NumPy before 2.2.2
    # crashes if a view of bytes is compared with a plain number that they cannot hold.
    if np.int16(511) in labels:
        table[_CHARM_HEAD] = CSF
    order: Literal["C", "F"] = "F" if labels.flags.f_contiguous else "C"
    given, classes = labels.ravel(order), np.empty(labels.size, np.int8)
    with np.errstate(invalid="ignore"):
        for first in range(0, len(given), 2**16):
            some = given[first : first + 2**16].astype(np.int64)
            some[some < 0] = _LAST
            classes[first : first + 2**16] = table.take(some, mode="clip")
    return classes.reshape(labels.shape, order=order)


def brain_of_labels(grid: VoxelGrid, classes: Ints, affine: Floats) -> Slabs:
    """Draw the volume fractions of white matter, grey matter and CSF."""
    return _drawn(grid, classes, affine, [WHITE], [GREY, CORTEX], [CSF, VENTRICLE])


def structures(grid: VoxelGrid, classes: Ints, affine: Floats) -> Slabs:
    """Draw what `add_structures` takes."""
    return _drawn(grid, classes, affine, [WHITE], [GREY], [VENTRICLE], [CSF, CORTEX])


def add_structures(drawn: Floats, white: Floats, pial: Floats) -> list[Floats]:
    """Return the fractions of white and grey matter, given those inside the surfaces.

    The surfaces alone say where the cortex is. Inside them the labels add deep grey
    matter and ventricles, and outside them all the brain that is not cortex.
    """
    (tracts, nuclei, ventricles, _), outside = drawn, 1 - pial
    return [
        white * (1 - nuclei - ventricles) + outside * tracts,
        pial - white + (white + outside) * nuclei,
    ]


def _drawn(grid: VoxelGrid, classes: Ints, affine: Floats, *groups: list[int]) -> Slabs:
    box, affine = grid.crop(affine)  # already, so that the masks are small
    masks = [reduce(np.logical_or, (classes[box] == k for k in g)) for g in groups]
    return grid.sharp_fractions(masks, affine)
