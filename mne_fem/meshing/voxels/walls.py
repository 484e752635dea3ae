"""The walls between a segmentation's zones, as nested level sets.

Each set is the one before it and one more layer, so both sides of a layer are steps in
a smoothed volume fraction, and smoothing keeps its thickness. A zone that lies on both
sides of a closed layer, as the scalp does round a sheet of fat, makes two layers.

Air is no layer, since any tissue may meet it: at a sinus, or where the image is cut.
The layers are continued through it, and the body's own level set cuts them off.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from ..._runtime.arrays import Floats, Ints, Mask
from ..._runtime.jit import kernel
from ..._runtime.threads import in_chunks
from ..._runtime.vectors import greater, lesser
from ...geometry.tissue_map import TissueMap
from ..cortex.filters import as_channels, filtered, gaussian_taps
from ..cortex.painting import WALL_BLUR, WALL_UNSHARP
from .cleaving import Level
from .zones import count_contacts, filled

RIM = 3  # voxels of air round the image, which is as far as the smoothing reaches
_TRACE = 0.1  # of a voxel: less tissue is the noise of a probability map
_OUTERMOST = 0.25  # a layer with this share of a voxel's tissue goes on into its air


class Walls(NamedTuple):
    """Nested level sets, each where a smoothed volume fraction exceeds a half."""

    images: list[Floats]  # from the inside out. The last is the whole body's.
    owners: Ints  # the zone that lies directly inside each
    affine: Floats  # (4, 4), from voxels to m

    @property
    def steps(self) -> Floats:
        """A voxel's sides, (3,), m."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def levels(self) -> list[Level]:
        """Return the images as functions of metres along their axes."""
        return [partial(_interpolate, image, self.steps) for image in self.images]


def smooth_walls(fractions: list[Floats], owners: Ints, affine: Floats) -> Walls:
    """Smooth the volume fractions inside each wall, in place.

    The filter is unsharp masking and then a Gaussian, which is a difference of two.
    """
    shape = fractions[0].shape
    narrow, wide = (
        [
            gaussian_taps(np.arange(float(n)), n, width, reach, continued=True)
            for n in shape
        ]
        for width, reach in ((WALL_BLUR, 3), (np.sqrt(2) * WALL_BLUR, 4))
    )
    image = as_channels(fractions)

    def fill(planes: slice) -> None:
        found = filtered(image, narrow, planes)
        found += np.float32(WALL_UNSHARP) * (found - filtered(image, wide, planes))
        for channel, values in enumerate(fractions):
            values[planes] = found[..., channel]

    list(in_chunks(fill, shape[0], 2))
    return Walls(fractions, owners, affine)


def zones_at_corners(zones: Sequence[TissueMap], total: Floats) -> Ints:
    """Return the zone at each inner corner of the voxels, or -1 in the air."""
    sets, owners, _ = walls_between(zones, total)
    for number, values in enumerate(sets):
        values = values[(slice(RIM, -RIM),) * 3]
        for _ in range(3):
            values = np.moveaxis(values[1:] + values[:-1], 0, -1) / 2
        sets[number] = values
    layers = np.full(sets[0].shape, len(owners), np.int8)
    for number in reversed(range(len(owners))):
        layers[np.minimum(sets[number], sets[-1]) > 0.5] = number
    # A layer of one voxel has no holes, but rounding it a second time would make some.
    for number, axis in product(range(1, len(owners)), range(3)):
        amount = np.minimum(sets[number], sets[-1]) - sets[number - 1]
        own, amount = np.moveaxis(layers, axis, 0), np.moveaxis(amount, axis, 0)
        low, high = np.minimum(own[1:], own[:-1]), np.maximum(own[1:], own[:-1])
        holes = (low < number) & (high > number) & (amount[1:] + amount[:-1] > 0.5)
        own[1:][holes & (amount[1:] > amount[:-1])] = number
        own[:-1][holes & (amount[1:] <= amount[:-1])] = number
    return np.append(owners, -1).astype(np.int8)[layers]


def walls_between(zones: Sequence[TissueMap], total: Floats) -> Walls:
    """Return the walls of these zones, on their grid with `RIM` voxels more."""
    owners, layers = zip(*_layers(zones, total > _TRACE), strict=True)
    outermost = np.zeros(total.shape, np.int8)

    def fractions() -> Iterator[Floats]:
        for zone, where in zip(owners, layers, strict=True):
            yield filled(zones[zone]) * where

    for number, own in enumerate(fractions()):
        outermost[own >= _OUTERMOST * total] = number
    air = np.pad(1 - total, RIM, constant_values=1)
    nearest = np.pad(outermost, RIM)[_nearest(air < 1 - _TRACE)]

    sets, inside = [], np.zeros_like(air)
    for number, own in zip(range(len(owners) - 1), fractions(), strict=False):
        sets.append(inside := inside + np.pad(own, RIM) + air * (nearest == number))
    affine = zones[0].affine.copy()
    affine[:3, 3] -= RIM * affine[:3, :3].sum(axis=1)
    return smooth_walls([*sets, 1 - air], np.array(owners), affine)


def _interpolate(values: Floats, steps: Floats, points: Floats) -> Floats:
    found = np.empty(len(points), np.float32)
    _trilinear(values, np.ascontiguousarray(points / steps), found)
    return found


@kernel
def _trilinear(values: Floats, where: Floats, out: Floats) -> None:
    """Interpolate, and continue the edges outwards."""
    for m in range(len(out)):
        x = greater(lesser(where[m, 0], values.shape[0] - 1.000001), 0.0)
        y = greater(lesser(where[m, 1], values.shape[1] - 1.000001), 0.0)
        z = greater(lesser(where[m, 2], values.shape[2] - 1.000001), 0.0)
        i, j, k, total = int(x), int(y), int(z), 0.0
        for a, u in (i, i + 1 - x), (i + 1, x - i):
            for b, v in (j, j + 1 - y), (j + 1, y - j):
                line = values[np.uint64(a), np.uint64(b)]
                total += (
                    u
                    * v
                    * (
                        (k + 1 - z) * line[np.uint64(k)]
                        + (z - k) * line[np.uint64(k + 1)]
                    )
                )
        out[m] = total


def _nearest(mask: Mask) -> tuple[Ints, ...]:
    """Return for each voxel the indices of the nearest one in the mask."""
    return tuple(scipy.ndimage.distance_transform_edt(~mask, None, False, True))


def _layers(zones: Sequence[TissueMap], body: Mask) -> list[tuple[int, Mask | bool]]:
    """Return each layer's zone and where it lies, from the inside out."""
    amounts = np.column_stack([zone.palette.sum(axis=1) for zone in zones])
    labels = np.pad((amounts.argmax(axis=1) + 1).astype(np.int8)[zones[0].voxels], 1)
    labels *= np.pad(body, 1)
    pieces, owners = np.zeros(labels.shape, np.int32), [-1]
    for zone in range(len(zones)):
        numbers, count = scipy.ndimage.label(own := labels == zone + 1)
        pieces[own] = numbers[own] + len(owners) - 1
        owners += [zone] * count
    peeled = _peel(count_contacts(pieces, len(owners)), np.array(owners), len(zones))
    layers: list[tuple[int, Mask | bool]] = []
    for zone, members in reversed(peeled):
        if sum(other == zone for other, _ in peeled) == 1:
            layers.append((zone, True))
        else:  # a voxel's smaller parts belong to the nearest layer of their zone
            where = members[pieces[_nearest(labels == zone + 1)]]
            layers.append((zone, where[1:-1, 1:-1, 1:-1]))
    return layers


def _peel(
    contacts: scipy.sparse.csr_array, owners: Ints, n_zones: int
) -> list[tuple[int, Mask]]:
    """Group the connected pieces of zones into layers, from the outside in.

    Piece 0 is the air. The zones take turns, and each takes its pieces that lie bare.
    """
    gone = np.arange(len(owners)) == 0
    bare = np.arange(len(owners)) == (contacts @ gone).argmax()
    layers: list[tuple[int, Mask]] = []
    around = 0  # the faces on the outside of the latest layer
    while (bare & ~gone).any():
        for zone in reversed(range(n_zones)):
            if not (taken := bare & ~gone & (owners == zone)).any():
                continue
            earlier = [members for other, members in layers if other == zone]
            # Only a shell starts another layer: it covers most of what is left, and
            # is no mere pocket in the layer before.
            exposed = (contacts @ gone) * ~gone
            faces = exposed[taken].sum()
            shell = faces > max(exposed.sum() / 2, around / 5)
            if earlier and not shell:
                earlier[-1] |= taken
            else:
                layers.append((zone, taken))
                around = faces
            gone |= taken
            bare = contacts @ (gone & (owners >= 0)) > 0
    for zone in range(n_zones):  # islands, and zones that nowhere fill a voxel
        if all(other != zone for other, _ in layers):
            layers.insert(
                sum(other > zone for other, _ in layers), (zone, gone & False)
            )
        next(m for other, m in layers if other == zone)[owners == zone] |= ~gone[
            owners == zone
        ]
    return layers
