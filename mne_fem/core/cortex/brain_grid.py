"""The brain's tissue map as a conductor. A voxel on an interface is a laminate."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.arrays import Floats, Ints, Mask
from ..._runtime.memory import check_memory
from ..._runtime.threads import count_threads, in_chunks
from ...geometry.tissue_map import TissueMap, planes_per_slab
from ...head.head import Head
from ...head.partial_volumes import contrast_table, layer_normals
from ...head.tissue import each, mean_conductivity
from ...spaces.laminates import Laminates
from ..conduction import tissue_tensors
from .voxel_grids import Lines, VoxelConductor, lines_around
from .voxel_solver import BYTES_PER_VOXEL

# Voxels: the width of the Gaussian kernel that finds a voxel's normal. It is the least
# that shows no steps, and wider is worse (`tests.benchmarks.constants --fields`).
_NORMALS = 0.5


@dataclass(frozen=True, eq=False)
class BrainGrid:
    """The voxels inside the skull, with a head's conductivities."""

    head: Head
    brain: TissueMap

    @staticmethod
    def of(head: Head) -> "BrainGrid":
        """Return the grid of a head whose first map is resolved."""
        return BrainGrid(head, head.maps[0])

    def conducts_like(self, other: "BrainGrid") -> bool:
        """Tell whether both have one map and its conductivities, whatever the skull."""
        return self.brain is other.brain and self._key == other._key

    @property
    def contrast(self) -> float:
        """The ratio of the grid's highest conductivity to its lowest."""
        values = self._values[self.brain.present]
        return float(values.max() / values.min())

    def used_rows(self) -> Mask:
        """Tell which rows of `lines` are corners of filled voxels."""
        corners = self._filled[self.brain.voxels]
        for axis in range(3):
            view = np.moveaxis(corners, axis, 0)
            view[1:] |= view[:-1]
        return np.append(
            False, corners[self.lines.stored(slice(None), corners.shape[2])[0]]
        )

    @cached_property
    def _filled(self) -> Mask:
        return np.asarray(self.brain.palette.any(axis=1))

    @cached_property
    def lines(self) -> Lines:
        """Where each corner's unknown is stored."""
        voxels = self.brain.voxels
        starts, ends = np.zeros((2, *voxels.shape[:2]), int)
        for a, plane in enumerate(voxels[:-1, :-1, :-1]):
            filled = self._filled.take(plane)
            starts[a, :-1] = filled.argmax(axis=1)
            ends[a, :-1] = (
                plane.shape[1] - filled[:, ::-1].argmax(axis=1)
            ) * filled.any(axis=1)
        return lines_around(starts, ends)

    @cached_property
    def _key(self) -> object:
        """The conductivities of its tissues, and a checksum of their tensors."""
        present, (kinds, tensors) = self.brain.present, self._tensors
        used = tensors[kinds[:, present][:, self._varied[present]]]
        return *self._values[present], zlib.crc32(np.ascontiguousarray(used).data)

    @property
    def step(self) -> float:
        """A voxel's side, m."""
        return float(np.cbrt(abs(np.linalg.det(self.brain.affine))))

    @property
    def to_grid(self) -> Floats:
        """The rotation from the head's axes to the voxels', (3, 3)."""
        return self.step * np.linalg.inv(self.brain.affine[:3, :3])

    @cached_property
    def _values(self) -> Floats:
        return each(self.head.tissues, mean_conductivity)

    @cached_property
    def _tensors(self) -> tuple[Ints, Floats]:
        """The part of `tissue_tensors` that is for the brain's cells."""
        kinds, tensors = tissue_tensors(self.head)
        return kinds[self.head.resolved_cells], tensors

    @cached_property
    def _varied(self) -> Mask:
        """The mask of the tissues that have tensors of their own."""
        return np.asarray((self._tensors[0] >= len(self._values)).any(axis=0))

    @cached_property
    def _cells(self) -> KDTree:
        centers = self.head.mesh.centers[self.head.resolved_cells]
        return KDTree(centers, balanced_tree=False)

    @cached_property
    def _contrasts(self) -> Floats:
        return contrast_table(self.brain, self._values)

    def laminates(self, voxels: Ints) -> Laminates:
        """Return what these voxels hold. Tensors are those of the nearest cell."""
        brain, (kinds, tensors) = self.brain, self._tensors
        points = brain.positions(voxels)
        normals = layer_normals(brain, self._contrasts, points, _NORMALS * self.step)
        cells = np.zeros(len(voxels), int)
        if self._varied.any():
            cells = self._cells.query(points)[1]
        fractions = brain.shares.take(brain.voxels[*voxels.T], axis=0)
        return Laminates(fractions, normals, kinds.take(cells, axis=0), tensors)

    def conductor(self) -> VoxelConductor:
        """Give a row of the table to each mixture, and to each laminated voxel."""
        palette, voxels, step = self.brain.palette, self.brain.voxels, 1e3 * self.step
        job = f"Resolving the brain on {voxels.size:,} voxels of {step:.2g} mm"
        check_memory(voxels.size, BYTES_PER_VOXEL, job=job, resolution=3 * step)
        lines = self.lines
        totals, turn = palette.sum(axis=1), np.kron(self.to_grid, self.to_grid)
        uneven = ((palette > 0).sum(axis=1) > 1) | palette[:, self._varied].any(axis=1)
        size, threads = planes_per_slab(voxels.shape), count_threads(None)
        kinds = np.zeros(lines.size, np.int32)

        def find(planes: slice) -> tuple[Ints, Ints]:
            stored, rows = lines.stored(planes, voxels.shape[2])
            kinds[rows] = own = voxels[planes][stored]
            special = np.flatnonzero(uneven.take(own))
            return rows.start + special, np.flatnonzero(stored)[
                special
            ] + planes.start * voxels[0].size

        found = in_chunks(find, len(voxels), size, threads)
        rows, special = map(np.concatenate, zip(*found, strict=True))
        table = np.zeros((len(palette) + len(rows), 7), np.float32)

        def put(out: Floats, tensors: Floats, filled: Floats) -> None:
            for first in range(0, len(out), 2048):  # too few for BLAS to start threads
                some = slice(first, first + 2048)
                out[some, :6] = (
                    tensors[some].reshape(-1, 9) @ turn[[0, 1, 2, 4, 5, 8]].T
                )
            out[:, 6] = filled

        def homogenise(chunk: slice) -> None:
            some = np.column_stack(np.unravel_index(special[chunk], voxels.shape))
            tensors = self.laminates(some).conductivities(np.arange(len(some)))
            filled = totals.take(kinds[rows[chunk]])
            put(table[len(palette) :][chunk], filled[:, None, None] * tensors, filled)

        put(
            table[: len(palette)],
            (palette @ self._values)[:, None, None] * np.eye(3),
            totals,
        )
        list(in_chunks(homogenise, len(rows), 8192, threads))
        kinds[rows] = len(palette) + np.arange(len(rows))
        return VoxelConductor(lines, kinds, table)
