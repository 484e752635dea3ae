"""Each tissue's volume fraction in every voxel of a grid, and their local averages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask, Numbers, aligned_zeros, frozen
from .._runtime.jit import kernel
from .._runtime.lanes import QUAD
from .._runtime.threads import in_chunks
from .averages import cell_means, gaussian_means, gaussian_moments
from .scans import to_voxels, transformed

_LEAST_WIDTH = 0.5  # voxels: any narrower, and an average would show their steps
_LEVELS = 32  # fractions are rounded to this many levels, or fewer if need be
_MIXTURES = 2**14  # the most rows of a palette
_MAX_CUTS = 12  # the most parts into which a cell's edge is divided for sampling
_SLAB = 400_000  # voxels at a time, to stay in the cache


@dataclass(frozen=True, eq=False)
class TissueMap:
    """Voxels that each hold one of a list of mixtures. Around the grid is nothing."""

    voxels: Ints  # (nx, ny, nz), rows of the palette
    palette: Floats  # (n_mixtures, n_tissues), fractions that sum to at most 1
    affine: Floats  # (4, 4), from voxels to m

    def __post_init__(self) -> None:
        object.__setattr__(self, "voxels", frozen(self.voxels, np.uint16))
        object.__setattr__(self, "palette", frozen(self.palette))
        object.__setattr__(self, "affine", frozen(self.affine))

    @property
    def steps(self) -> Floats:
        """A voxel's sides, (3,), m."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def present(self) -> Mask:
        """The mask of the tissues that the map holds."""
        return np.asarray(self.palette.any(axis=0))

    @cached_property
    def shares(self) -> Floats:
        """Each mixture's fractions of what it holds, (n_mixtures, n_tissues)."""
        totals = np.maximum(self.palette.sum(axis=1, keepdims=True), 1e-30)
        return (self.palette / totals).astype(np.float32)

    @cached_property
    def volumes(self) -> Floats:
        """Each tissue's volume, (n_tissues,), m³."""
        counts = sum(
            np.bincount(plane.ravel(), minlength=len(self.palette))
            for plane in self.voxels
        )
        return np.asarray(abs(np.linalg.det(self.affine)) * counts @ self.palette)

    def volume_of(self, tissue: int) -> Floats:
        """Return a tissue's fraction of each voxel."""
        return self.palette[:, tissue].astype(np.float32)[self.voxels]

    def positions(self, indices: Numbers) -> Floats:
        """Return the centres of these voxels, (n, 3), m."""
        return transformed(indices, self.affine)

    def means(
        self, table: Floats, points: Floats, widths: Floats | float = 0.0
    ) -> Floats:
        """Average k values of each mixture, (n_mixtures, k), around n points.

        The weight is a Gaussian kernel with the standard deviation ``widths``, m.
        """
        widths = np.broadcast_to(widths, len(points))

        def average(rows: slice, lanes: Floats, out: Floats) -> None:
            gaussians = self._gaussians(points[rows], widths[rows])
            gaussian_means(self.voxels, lanes, *gaussians, out)

        return _by_quads(table, len(points), average)

    def in_cells(self, corners: Floats, spacing: float) -> Floats:
        """Return the mean fractions, (n, n_tissues), in tetrahedra, (n, 4, 3).

        Each is divided evenly, into parts whose edges are ``spacing`` voxels or less.
        A voxel that is partly empty counts whole, or a layer along a wall would shrink.
        """
        corners = np.ascontiguousarray(to_voxels(corners, self.affine))
        spokes = corners - corners.mean(axis=1, keepdims=True)
        edges = np.sqrt(np.einsum("nik,nik->n", spokes, spokes) * (2 / 3))
        cuts = np.ceil(edges / spacing).clip(3, _MAX_CUTS).astype(int)
        starts, points = _subdivisions()
        rules = np.column_stack([starts[cuts - 1], starts[cuts]])

        def average(rows: slice, lanes: Floats, out: Floats) -> None:
            cell_means(self.voxels, lanes, corners[rows], rules[rows], points, out)

        return _by_quads(self.shares, len(corners), average) / cuts[:, None] ** 3

    def moments(self, table: Floats, points: Floats, widths: Floats | float) -> Floats:
        """Return `means` of up to four values times 1, x, y, z, xx, xy, ... and zz.

        The shape is (n, 10, 4). The offsets are along the voxels' axes, in widths.
        """
        sums = np.empty((len(points), 10, QUAD), np.float32)
        gaussians = self._gaussians(points, widths)
        gaussian_moments(self.voxels, _as_lanes(table), *gaussians, sums)
        return sums

    def _gaussians(
        self, points: Floats, widths: Floats | float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the Gaussians' centres and widths in voxels, and room for weights."""
        spans = np.broadcast_to(widths, len(points))[:, None] / self.steps
        spans = np.maximum(spans, _LEAST_WIDTH)
        room = np.empty((3, 3, int(6 * spans.max(initial=0)) + 2), np.float32)
        where = to_voxels(points, self.affine).clip(-1e6, 1e6)
        return np.ascontiguousarray(where), spans, room


def _as_lanes(table: Floats) -> Floats:
    lanes = aligned_zeros((len(table), QUAD), np.float32)
    lanes[:, : table.shape[1]] = table
    return lanes


def _by_quads(
    table: Floats, count: int, average: Callable[[slice, Floats, Floats], None]
) -> Floats:
    """Run a kernel on chunks of rows, for four used columns of a table at a time."""
    found = np.zeros((count, table.shape[1]), np.float32)
    used = np.flatnonzero(np.ones(len(table)) @ np.abs(table))
    groups = [used[first : first + QUAD] for first in range(0, len(used), QUAD)]
    tables = [_as_lanes(table[:, columns]) for columns in groups]

    def fill(rows: slice) -> None:
        sums = np.empty((rows.stop - rows.start, QUAD), np.float32)
        for columns, lanes in zip(groups, tables, strict=True):
            average(rows, lanes, sums)
            found[rows, columns] = sums[:, : len(columns)]

    list(in_chunks(fill, count, 2**14))
    return found


@cache
def _subdivisions() -> tuple[Ints, Floats]:
    """Return the centres of a reference tetrahedron's n³ parts, for each n in turn.

    The first array says where those of each n start.
    """
    offsets, found = np.array([*permutations([0.25, 0.5, 0.75])]), []
    for n in range(1, _MAX_CUTS + 1):
        cubes = np.indices((n, n, n)).reshape(3, -1).T
        x, y, z = ((cubes[:, None] + offsets) / n).reshape(-1, 3).T
        found.append(np.column_stack([x - y, y - z, z])[(x > y) & (y > z)])
    return np.cumsum([0, *map(len, found)]), np.vstack(found)


def planes_per_slab(shape: Sequence[int]) -> int:
    """Return how many planes of a grid to work on at a time."""
    return max(_SLAB // (shape[1] * shape[2]), 1)


def map_of_fractions(fractions: Sequence[Floats | None], affine: Floats) -> TissueMap:
    """Gather one volume of fractions for each tissue, or None for an absent one."""
    shape = next(values.shape for values in fractions if values is not None)

    def draw(planes: slice) -> list[Floats | None]:
        return [None if values is None else values[planes] for values in fractions]

    return map_of_slabs(draw, shape, affine)


def map_of_slabs(
    draw: Callable[[slice], Sequence[Floats | None]],
    shape: tuple[int, ...],
    affine: Floats,
) -> TissueMap:
    """Do as `map_of_fractions`, given what draws a few planes of each volume.

    The first mixture is the empty one.
    """
    voxels, levels = np.zeros(shape, np.uint16), _LEVELS
    size = planes_per_slab(shape)
    while True:

        def fill(planes: slice, levels: int = levels) -> Ints:
            return _mixtures(draw(planes), levels, voxels[planes].ravel())

        found = list(in_chunks(fill, shape[0], size))
        if max(map(len, found)) <= _MIXTURES:
            rows = np.vstack(found)
            keys = rows.view(f"V{rows.shape[1]}")[:, 0]
            _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
            if len(first) <= _MIXTURES:
                break
        levels //= 2
    tables = np.split(numbers.astype(np.uint16), np.cumsum([*map(len, found)]))

    def renumber(planes: slice) -> None:
        voxels[planes] = tables[planes.start // size].take(voxels[planes])

    list(in_chunks(renumber, shape[0], size))
    palette, voxels.flags.writeable = rows[first] / levels, False
    totals = np.maximum(palette.sum(axis=1, keepdims=True), 1)
    return TissueMap(voxels, palette / totals, affine)


def _mixtures(fractions: Sequence[Floats | None], levels: int, voxels: Ints) -> Ints:
    """Number the rounded mixtures in place, and return them, or more than may be."""
    palette, voxels[:] = np.zeros((1, len(fractions)), np.uint8), 0
    for tissue, values in enumerate(fractions):
        if values is not None and len(palette) <= _MIXTURES:
            numbers = np.zeros(len(palette) * (levels + 1), np.int32)
            keys = np.zeros(len(numbers), np.int32)
            values = np.ascontiguousarray(values, np.float32).ravel()
            count = _extend(voxels, values, levels, numbers, keys)
            rows, steps = np.divmod(keys[:count], levels + 1)
            palette = palette[rows]
            palette[:, tissue] = steps
    return palette


@kernel
def _extend(
    voxels: Ints, values: Floats, levels: int, numbers: Ints, keys: Ints
) -> int:
    """Renumber the mixtures with one more tissue, list their keys, and count them."""
    count = 1
    for i in range(len(voxels)):
        step = int(values[i] * np.float32(levels) + np.float32(0.5))
        key = np.uint64(voxels[i] * (levels + 1) + min(max(step, 0), levels))
        if key and not numbers[key]:
            numbers[key], keys[count] = count, key
            count += 1
        voxels[i] = numbers[key]
    return count
