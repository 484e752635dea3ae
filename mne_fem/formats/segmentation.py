"""A label volume, from a file of labels or from probability maps."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints, Numbers
from .._runtime.inputs import ImageLike
from .._runtime.log import logger
from .fieldtrip_volume import LabelVolume, read_fieldtrip
from .images import Frame, image_frame, read_image
from .legend import Legend

_MAX_LABELS = 1000
_ROUNDING = 0.01  # a scale factor in the header leaves a mask this close to 0 and 1
_OVERLAP = 0.01  # the share of a tissue's voxels that may overlap another
_MAX_TOTAL = 1.2  # the largest sum of probabilities: resampling can exceed 1
# Any other file is nibabel's.
_READERS: dict[str, Callable[[Path], LabelVolume]] = {".mat": read_fieldtrip}


class Segmentation(NamedTuple):
    """A label volume, with what its file says about it."""

    indices: Ints  # (nx, ny, nz), into `labels`
    labels: list[int]  # those that occur
    affine: Floats  # from voxels to the frame, mm
    frame: Frame | None  # None stands for scanner RAS
    legend: Legend
    maps: list[Numbers]  # the probability maps, if the labels are the likeliest of some


def read_segmentation(
    image: ImageLike | Sequence[ImageLike],
) -> Segmentation:
    """Read labels, or give each voxel the most probable of several maps."""
    values: Numbers
    frame, legend = None, Legend()
    maps: list[Numbers] = []
    path = Path(image if isinstance(image, str | os.PathLike) else "").expanduser()
    if reader := _READERS.get(path.suffix.lower()):
        values, affine, frame, legend = reader(path)
    elif isinstance(image, list | tuple):
        maps, affine = _read_maps(image)
        frame = image_frame(image[0])
    else:
        values, affine = read_image(image, "the segmentation")
        frame = image_frame(image)
        if values.ndim == 4:
            maps = list(np.moveaxis(values, 3, 0))
    if maps and all(map(_is_mask, maps)):
        values, maps = _paint_masks(maps), []
    elif maps:
        values = _most_probable(maps)
    if values.dtype.kind == "f":
        values = np.nan_to_num(values, posinf=0.5, neginf=0.5)  # SPM's air is NaN
        whole = np.rint(values)
        # A scale factor in the header leaves labels a little off their integers.
        if (error := np.abs(values - whole)).max() > 0.05:
            raise ValueError(
                "The image is not a label volume: it holds values such as "
                f"{values.flat[error.argmax()]:.4g}. Give probability maps as a list "
                "with one for each tissue, and resample labels by nearest neighbour."
            )
        values = whole
    labels = np.unique(values.ravel("K"))
    if len(labels) > _MAX_LABELS:
        raise ValueError(
            f"The image is not a label volume: it holds {len(labels)} different "
            "values, like an MRI. Segment it first."
        )
    if not labels.any():
        raise ValueError("The image is empty: all of its voxels are 0.")
    indices = np.empty(values.shape, np.int16)
    for k in range(values.shape[2]):  # by slices, which keeps 64-bit indices small
        indices[:, :, k] = np.searchsorted(labels, values[:, :, k])
    return Segmentation(indices, [*map(int, labels)], affine, frame, legend, maps)


def _read_maps(images: Sequence[ImageLike]) -> tuple[list[Numbers], Floats]:
    if not images:
        raise ValueError("The list of probability maps is empty.")
    read = [read_image(one, f"probability map {i}") for i, one in enumerate(images, 1)]
    shape, affine = read[0][0].shape[:3], read[0][1]
    for i, (values, other) in enumerate(read, 1):
        if values.shape != shape or not np.allclose(other, affine, atol=1e-2):
            raise ValueError(
                f"Probability map {i} is not one volume on the grid of the first: "
                "their shapes or affines differ. Resample them to one grid."
            )
    return [values for values, _ in read], affine


def _is_mask(values: Numbers) -> bool:
    return not (np.minimum(np.abs(values), np.abs(values - 1.0)) > _ROUNDING).any()


def _paint_masks(maps: list[Numbers]) -> Ints:
    """Give mask k the label k + 1. A mask that lies within another is cut out of it.

    That is right for filled masks, in which the scalp's covers the skull and the brain.
    """
    sizes = np.array([0, *(np.count_nonzero(values > 0.5) for values in maps)])
    labels, order = np.zeros(maps[0].shape, np.int16), np.argsort(-sizes[1:]) + 1
    for label in order[sizes[order] > 0]:
        mask = maps[label - 1] > 0.5
        covered = np.bincount(labels[mask], minlength=len(sizes))
        for other in np.flatnonzero(covered[1:] > _OVERLAP * sizes[label]) + 1:
            shared = np.count_nonzero(maps[other - 1][mask] > 0.5)
            if shared == sizes[other]:
                raise ValueError(
                    f"Masks {other} and {label} are the same. Give each tissue once."
                )
            if shared <= (1 - _OVERLAP) * sizes[label]:
                raise ValueError(
                    f"Masks {other} and {label} overlap in {shared:,} voxels, and "
                    "neither lies within the other, so the tissue there is unknown. "
                    "Give one volume of labels, or take the one mask out of the other."
                )
            logger.info(f"Mask {label} lies within mask {other}, and is cut out.")
        labels[mask] = label
    return labels


def _most_probable(maps: list[Numbers]) -> Ints:
    """Give map k the label k + 1, and air the probability that is left over."""
    labels = np.zeros(maps[0].shape, np.int16)
    best, air = np.zeros(labels.shape, np.float32), np.ones(labels.shape, np.float32)
    for label, values in enumerate(maps, 1):
        values = np.nan_to_num(values.astype(np.float32))
        if values.min() < -0.1 or values.max() > 1.1:
            raise ValueError(
                f"Volume {label} of the segmentation is not a probability map: it runs "
                f"from {values.min():g} to {values.max():g}. Scale each map to lie "
                "between 0 and 1, or give a single volume of labels."
            )
        labels[values > best] = label
        np.maximum(best, values, out=best)
        air -= values
    labels[air > best] = 0
    over, volumes = air < 1 - _MAX_TOTAL, np.bincount(labels.ravel())
    counts = np.bincount(labels[over], minlength=len(volumes))
    if (counts > _OVERLAP * volumes).any():
        raise ValueError(
            f"The probability maps overlap: in {counts.sum():,} voxels they sum to "
            f"between {_MAX_TOTAL} and {1 - air.min():.2g}. Take out of each map "
            "any other that it includes, or give one volume of labels."
        )
    return labels
