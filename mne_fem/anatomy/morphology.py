"""Distances, balls and blurs on a grid of 1 mm."""

import numpy as np
from scipy import ndimage

from .._runtime.arrays import Floats, Ints, Mask, Numbers
from .._runtime.jit import inlined, kernel
from .._runtime.threads import in_chunks
from .._runtime.vectors import greater, lesser

_PLANES = 32  # that a thread takes at a time


def _squared_distance(mask: Mask, reach: int) -> Ints:
    """Return the squared distance to the mask, or ``(reach + 1) ** 2`` if less.

    With a bounded reach the separable transform is a few vectorised minima, many
    times faster than `scipy.ndimage.distance_transform_edt`, in a tenth of its memory.
    """
    far = (reach + 1) ** 2
    found = np.multiply(~mask, np.uint16(far), order="C")
    between = np.empty_like(found)

    def across(rows: slice) -> None:
        _along_first(found, reach, rows.start, rows.stop, between)

    def within(planes: slice) -> None:
        _along_others(between[planes], reach, np.empty_like(found[0, 0]), found[planes])

    for step in across, within:
        list(in_chunks(step, len(found), _PLANES))
    return found


@inlined
def _lower(least: Ints, values: Ints, cost: int) -> None:
    for k in range(np.uint64(len(least))):
        value = np.uint16(values[k] + cost)
        least[k] = value if value < least[k] else least[k]


@kernel
def _along_first(before: Ints, reach: int, first: int, last: int, after: Ints) -> None:
    for j in range(before.shape[1]):
        for i in range(first, last):
            for k in range(np.uint64(before.shape[2])):
                after[i, j, k] = before[i, j, k]
            for n in range(max(i - reach, 0), min(i + reach + 1, len(before))):
                _lower(after[i, j], before[n, j], (n - i) ** 2)


@kernel
def _along_others(before: Ints, reach: int, row: Ints, after: Ints) -> None:
    nx, ny, nz = before.shape
    for i in range(nx):
        for j in range(ny):
            for k in range(np.uint64(nz)):
                row[k] = before[i, j, k]
            for n in range(max(j - reach, 0), min(j + reach + 1, ny)):
                _lower(row, before[i, n], (n - j) ** 2)
            own = after[i, j]
            for k in range(np.uint64(nz)):
                own[k] = row[k]
            for n in range(1, min(reach + 1, nz)):
                _lower(own[n:], row, n**2)
                _lower(own[: nz - n], row[n:], n**2)


def distance(mask: Mask, reach: int) -> Floats:
    """Return the distance to the mask's nearest voxel, up to ``reach + 1``."""
    return np.sqrt(_squared_distance(mask, reach), dtype=np.float32)


def signed_distance(mask: Mask, inwards: int, outwards: int) -> Floats:
    """Return the distance to the mask's surface, which is negative inside."""
    return np.where(
        mask, 0.5 - distance(~mask, inwards), distance(mask, outwards) - 0.5
    )


def dilate(mask: Mask, radius: float) -> Mask:
    """Dilate by a ball."""
    return _squared_distance(mask, int(radius)) <= radius**2


def erode(mask: Mask, radius: float) -> Mask:
    """Erode by a ball. The grid's edge erodes nothing."""
    return ~dilate(~mask, radius)


def closing(mask: Mask, radius: float) -> Mask:
    """Fill the gaps that a ball does not enter."""
    return erode(dilate(mask, radius), radius)


def opening(mask: Mask, radius: float) -> Mask:
    """Keep the parts in which a ball fits."""
    return dilate(erode(mask, radius), radius)


def nearest_label(labels: Ints, known: Mask) -> Ints:
    """Give each voxel the label of the nearest known one."""
    return labels[*ndimage.distance_transform_edt(~known, None, False, True)]


def smooth(values: Numbers | Mask, width: float) -> Floats:
    """Convolve with a Gaussian kernel of this standard deviation."""
    values, reach = np.ascontiguousarray(values, np.float32), int(3 * width + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2, dtype=np.float32)
    found, (_, ny, nz) = np.zeros_like(values), values.shape

    def fill(planes: slice) -> None:
        work = np.empty((ny, nz), np.float32), np.empty(nz + 2 * reach, np.float32)
        _blur(values, taps / taps.sum(), planes.start, planes.stop, *work, found)

    list(in_chunks(fill, len(values), _PLANES))
    return found


@inlined
def _add(sums: Floats, weight: float, values: Floats, count: int) -> None:
    for k in range(np.uint64(count)):
        sums[k] += weight * values[k]


@kernel
def _blur(
    values: Floats,
    taps: Floats,
    first: int,
    last: int,
    plane: Floats,
    row: Floats,
    out: Floats,
) -> None:
    """Add some planes of the filtered volume to ``out``. Its edges go on outwards."""
    (nx, ny, nz), reach = values.shape, len(taps) // 2
    for i in range(first, last):
        for j in range(ny):
            plane[j].fill(0)
            for n, tap in enumerate(taps):
                near = lesser(greater(i + n - reach, 0), nx - 1)
                _add(plane[j], tap, values[near, j], nz)
        for j in range(ny):
            row.fill(0)
            for n, tap in enumerate(taps):
                near = lesser(greater(j + n - reach, 0), ny - 1)
                _add(row[reach:], tap, plane[near], nz)
            for n in range(reach):
                row[n], row[reach + nz + n] = row[reach], row[reach + nz - 1]
            for n, tap in enumerate(taps):
                _add(out[i, j], tap, row[n:], nz)


def sample(values: Floats, points: Floats) -> Floats:
    """Interpolate at points, (..., 3), in voxels."""
    where = np.moveaxis(points, -1, 0)
    return ndimage.map_coordinates(values, where, order=1, mode="nearest")


def bounding_box(mask: Mask, margin: int = 0) -> tuple[slice, ...]:
    """Return the slices that hold the mask and a margin."""
    ends = (np.flatnonzero(mask.any(axis=a)) for a in ((1, 2), (0, 2), (0, 1)))
    return tuple(
        slice(max(int(e[0]) - margin, 0), min(int(e[-1]) + 1 + margin, size))
        for e, size in zip(ends, mask.shape, strict=True)
    )
