"""FieldTrip's segmentation: a volume of labels, or one map for each tissue."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask, Numbers
from .fieldtrip import read_frame, read_names, read_scale
from .images import Frame, grid_center
from .legend import Legend
from .matlab import Struct, numbers, read_struct
from .units import unit_scale

_NO_TISSUES = ("anatomy", "inside", "outside")


class LabelVolume(NamedTuple):
    """Labels as they were stored, with what the file says about them."""

    values: Numbers  # (nx, ny, nz)
    affine: Floats  # from voxels, counted from 0, to the frame, mm
    frame: Frame | None
    legend: Legend


def read_fieldtrip(path: Path) -> LabelVolume:
    """Read a ``.mat`` file. An MRI beside the segmentation is passed over."""
    readers = [
        (lambda struct: bool(_volumes(struct).keys() - set(_NO_TISSUES)), _read),
        (lambda struct: "anatomy" in _volumes(struct), _read),
    ]
    return read_struct(path, "segmentation", readers)


def _volumes(struct: Struct) -> dict[str, Numbers]:
    """Return the fields that have a number for each voxel."""
    if not isinstance(struct.get("dim"), np.ndarray) or "transform" not in struct:
        return {}
    shape = tuple(int(n) for n in np.nan_to_num(numbers(struct["dim"])[:3]))
    return {
        name: value.reshape(shape, order="F")
        for name, value in sorted(struct.items())
        if isinstance(value, np.ndarray)
        and value.dtype.kind in "biuf"
        and value.shape in (shape, (math.prod(shape),))
        and len(shape) == 3
    }


def _read(struct: Struct) -> LabelVolume:
    volumes = _volumes(struct)
    # A label image that ft_read_mri read has its labels in "anatomy".
    tissues = {k: v for k, v in volumes.items() if k not in _NO_TISSUES}
    indexed = [
        name
        for name, values in tissues.items()
        if f"{name}label" in struct or np.nanmax(values) > 1.5
    ]
    indexed = [name for name in indexed if name in ("seg", "tissue")] or indexed
    if len(indexed) > 1:
        raise ValueError(
            f"it has several volumes of labels, {indexed}. Remove all but one, and "
            "scale probability maps to lie between 0 and 1"
        )
    if indexed or not tissues:
        key = indexed[0] if indexed else "anatomy"
        values, legend = volumes[key], Legend(read_names(struct, key))
    else:
        names = dict(enumerate(tissues, 1))
        values, legend = _from_maps(tissues), Legend(names, numbered=False)
    affine, system = _affine(struct, values), read_frame(struct)
    frame = Frame(system, grid_center(affine, values.shape)) if system else None
    return LabelVolume(values, affine, frame, legend)


def _affine(struct: Struct, values: Numbers) -> Floats:
    affine = np.array(struct["transform"], float)
    if (
        affine.shape != (4, 4)
        or not np.isfinite(affine).all()
        or np.linalg.matrix_rank(affine[:3, :3]) < 3
    ):
        raise ValueError(f"its transform is no invertible 4 by 4 matrix:\n{affine}")
    affine[:3, 3] += affine[:3, :3].sum(axis=1)  # MATLAB counts voxels from 1
    if (scale := read_scale(struct)) is None:
        head = values > 0
        counts = [head.any(axis=axes).sum() for axes in ((1, 2), (0, 2), (0, 1))]
        sides = np.linalg.norm(affine[:3, :3], axis=0) * counts
        try:
            scale = unit_scale(np.array([0 * sides, sides]), "auto", "the head")
        except ValueError:
            raise ValueError(
                "it has no field unit, and is not the size of a head in m, cm or mm"
            ) from None
    affine[:3] *= 1e3 * scale
    return affine


def _from_maps(maps: dict[str, Numbers]) -> Ints:
    """Number the maps from 1, and give each voxel one of them, or 0.

    FieldTrip's masks may be filled, so that the scalp's covers the skull and the
    brain. So the larger are painted first. Probability maps count as one mask, within
    which the most probable wins.
    """
    number = {name: label for label, name in enumerate(maps, 1)}
    layers: dict[str, tuple[Mask, Ints | int]] = {}
    probabilities: dict[str, Numbers] = {}
    for name, values in maps.items():
        if ((values > 0) & (values < 1)).any():
            probabilities[name] = values
        else:
            layers[name] = values > 0, number[name]
    if probabilities:
        layers[""] = _most_probable(probabilities, number)
    sizes = {name: np.count_nonzero(mask) for name, (mask, _) in layers.items()}
    if "brain" in layers and {"gray", "white"} <= maps.keys():
        # The brain's mask is a smoothed sum of its parts. It only fills their gaps.
        parts = [size for name, size in sizes.items() if name in ("", "gray", "white")]
        sizes["brain"] = max(sizes["brain"], 1 + max(parts))
        layers["brain"] = layers["brain"][0], number.get("csf", number["brain"])
    labels = np.zeros(next(iter(maps.values())).shape, np.int16)
    for name in sorted(layers, key=lambda name: -sizes[name]):
        mask, label = layers[name]
        np.copyto(labels, label, where=mask)
    return labels


def _most_probable(
    maps: dict[str, Numbers], number: dict[str, int]
) -> tuple[Mask, Ints]:
    shape = next(iter(maps.values())).shape
    labels = np.zeros(shape, np.int16)
    best, total = np.zeros((2, *shape), np.float32)
    for name, values in maps.items():
        values = np.nan_to_num(values.astype(np.float32))
        labels[values > best] = number[name]
        np.maximum(best, values, out=best)
        total += values
    return best > 1 - total, labels
