"""Three fields in the brain, resolved on the voxels of its tissue map.

Each is the potential of a uniform current that enters and leaves through the inner
skull, along x, y or z. A voxel that an interface cuts is a laminate.
"""

import zlib
from dataclasses import dataclass
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.arrays import Floats, Ints, Mask
from ..._runtime.log import stage
from ..._runtime.memory import check_memory
from ..._runtime.threads import count_threads, in_chunks, shared_property
from ...geometry.scans import to_voxels
from ...geometry.tissue_map import TissueMap, planes_per_slab
from ...head.head import Head
from ...head.partial_volumes import contrast_table, layer_normals
from ...head.tissue import each, mean_conductivity
from ...source_models.multipole import basis_polynomials
from ...spaces.laminates import Laminates
from ..conduction import tissue_tensors
from .voxel_grids import Lines, VoxelConductor, lines_around
from .voxel_solver import BYTES_PER_VOXEL, solve_uniform_currents

# Voxels: the width of the Gaussian kernel that finds a voxel's normal. It is the least
# that shows no steps, and wider is worse (`tests.benchmarks.constants --fields`).
_NORMALS = 0.5
# A dipole reads the voxels within this many. The field there is that of a harmonic
# polynomial of this degree, whose terms of degree 2 and 3 are held back by the ridges.
# Over the white surface, a constant field has a tenth more error in the median
# (`tests.benchmarks.detailed --folded`, on the left hemisphere).
_RADIUS, _DEGREE, _RIDGES = 2.0, 3, (0.0, 0.0, 1e-4, 1e-2)
_AROUND = np.indices((4, 4, 4)).reshape(3, -1).T - 1
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T
# Each map's latest fields, with what they depend on, which the skull is not part of.
_SOLVED: WeakKeyDictionary[TissueMap, tuple[object, Floats]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class FineFields:
    """The fields of a head whose first map is resolved."""

    head: Head
    brain: TissueMap

    def prepare(self) -> None:
        """Homogenise the voxels ahead of `solve`, if that has work to do."""
        if "potentials" not in vars(self) and self._known() is None:
            _ = self._conductor

    def solve(self) -> Floats:
        """Return `potentials`, which are solved for on first use."""
        return self.potentials

    @shared_property
    def potentials(self) -> Floats:
        """The potentials at the corners of `_lines`, (n, 3), in units of `_step`."""
        if (found := self._known()) is None:
            _SOLVED.pop(self.brain, None)
            values = self._values[self.brain.present]
            with stage("Fields in the brain"):
                found = solve_uniform_currents(
                    self._conductor,
                    self._to_grid.T,
                    values.max() / values.min(),
                    count_threads(None),
                )
            _SOLVED[self.brain] = self._key, found
        vars(self).pop("_conductor", None)
        return found

    def _known(self) -> Floats | None:
        key, found = _SOLVED.get(self.brain, (None, None))
        return found if key == self._key else None

    def pack(self) -> Floats:
        """Return the potentials at the corners of the filled voxels, (3, n)."""
        return np.ascontiguousarray(self.potentials[self._used_rows()].T)

    def unpack(self, packed: Floats) -> None:
        """Take what `pack` gave for the same head, in place of solving."""
        used = self._used_rows()
        if packed.shape != (3, np.count_nonzero(used)):
            raise ValueError("its fields do not match its tissue map")
        values = np.zeros((3, len(used)), np.float32)
        for u, own in zip(values, packed, strict=True):
            u[used] = own
        vars(self)["potentials"] = values.T

    def _used_rows(self) -> Mask:
        corners = self._filled[self.brain.voxels]
        for axis in range(3):
            view = np.moveaxis(corners, axis, 0)
            view[1:] |= view[:-1]
        return np.append(
            False, corners[self._lines.stored(slice(None), corners.shape[2])[0]]
        )

    @cached_property
    def _filled(self) -> Mask:
        return np.asarray(self.brain.palette.any(axis=1))

    @cached_property
    def _lines(self) -> Lines:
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
        """What the potentials depend on, besides the map."""
        present, (kinds, tensors) = self.brain.present, self._tensors
        used = tensors[kinds[:, present][:, self._varied[present]]]
        return *self._values[present], zlib.crc32(np.ascontiguousarray(used).data)

    def gradients(self, points: Floats, tissues: Ints) -> Floats:
        """Return the gradients in a tissue at each point, (n, 3 axes, 3 fields).

        A harmonic function is fitted to that tissue's own field in the voxels around.
        """
        n, brain = len(points), self.brain
        where = to_voxels(points, brain.affine)
        voxels = np.floor(where).astype(int)[:, None] + _AROUND
        offsets = voxels - where[:, None]
        voxels = voxels.clip(0, np.array(brain.voxels.shape) - 2)
        mixtures = brain.voxels[*voxels.T].T
        totals = brain.palette.sum(axis=1)[mixtures]
        held = brain.palette[mixtures, tissues[:, None]]
        weights = (1 - (offsets**2).sum(axis=2) / _RADIUS**2).clip(0) ** 2
        weights *= held**2 + 1e-3 * totals**2
        weights /= weights.sum(axis=1, keepdims=True) + 1e-300

        fields, read = np.zeros((*weights.shape, 3, 3)), weights > 0
        fields[read] = self._mean_fields(voxels[read])
        mixed = read & (held < totals)
        own = np.broadcast_to(tissues[:, None], mixed.shape)[mixed]
        inside = self._laminates(voxels[mixed]).concentrations(np.arange(len(own)), own)
        fields[mixed] = inside @ fields[mixed]

        exponents, slopes, ridge = _harmonic_gradients(_DEGREE, _RIDGES)
        x = (offsets @ (brain.affine[:3, :3] / self._step).T).T
        powers = np.cumprod([np.ones_like(x), *[x] * (_DEGREE - 1)], axis=0)
        monomials = powers[exponents, np.arange(3)].prod(axis=1).T
        basis = (monomials @ slopes).reshape(n, -1, len(ridge))
        weighted = (basis * weights.repeat(3, axis=1)[..., None]).swapaxes(1, 2)
        gram = weighted @ basis + np.diag(ridge + 1e-12)
        return np.linalg.solve(gram, weighted @ fields.reshape(n, -1, 3))[:, :3]

    def voltages(self, points: Floats) -> Floats:
        """Return the potentials at points, (n, 3), whose slopes are `gradients`."""
        where = to_voxels(points, self.brain.affine) + 0.5
        corners = np.floor(where).astype(int)[:, None] + _CORNERS
        weights = (1 - np.abs(corners - where[:, None])).prod(axis=2)
        corners = corners.clip(0, np.array(self.brain.voxels.shape) - 1)
        values = self.potentials[self._lines.rows(corners)]
        return self._step * np.einsum("ni,nik->nk", weights, values)

    def currents(self, points: Floats) -> Floats:
        """Return ``sigma grad(u)`` at points inside, (n, 3 axes, 3 fields)."""
        brain, where = self.brain, to_voxels(points, self.brain.affine)
        voxels = np.floor(where).astype(int)[:, None] + _CORNERS
        weights = (1 - np.abs(voxels - where[:, None])).prod(axis=2)
        weights *= brain.palette.sum(axis=1)[brain.voxels[*voxels.T].T]
        used, found = voxels[weights > 0], np.zeros((*weights.shape, 3, 3))
        tensors = self._laminates(used).conductivities(np.arange(len(used)))
        found[weights > 0] = tensors @ self._mean_fields(used)
        weights /= weights.sum(axis=1, keepdims=True)
        return (weights[..., None, None] * found).sum(axis=1)

    def _mean_fields(self, voxels: Ints) -> Floats:
        values = self.potentials[self._lines.rows(voxels[:, None] + _CORNERS)]
        return ((_CORNERS - 0.5) / 2 @ self._to_grid).T @ values

    @property
    def _step(self) -> float:
        return float(np.cbrt(abs(np.linalg.det(self.brain.affine))))

    @property
    def _to_grid(self) -> Floats:
        return self._step * np.linalg.inv(self.brain.affine[:3, :3])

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

    def _laminates(self, voxels: Ints) -> Laminates:
        """Return what these voxels hold. Tensors are those of the nearest cell."""
        brain, (kinds, tensors) = self.brain, self._tensors
        points = brain.positions(voxels)
        normals = layer_normals(brain, self._contrasts, points, _NORMALS * self._step)
        cells = np.zeros(len(voxels), int)
        if self._varied.any():
            cells = self._cells.query(points)[1]
        fractions = brain.shares.take(brain.voxels[*voxels.T], axis=0)
        return Laminates(fractions, normals, kinds.take(cells, axis=0), tensors)

    @shared_property
    def _conductor(self) -> VoxelConductor:
        """Give a row of the table to each mixture, and to each laminated voxel."""
        palette, voxels, step = self.brain.palette, self.brain.voxels, 1e3 * self._step
        job = f"Resolving the brain on {voxels.size:,} voxels of {step:.2g} mm"
        check_memory(voxels.size, BYTES_PER_VOXEL, job=job, resolution=3 * step)
        lines = self._lines
        totals, turn = palette.sum(axis=1), np.kron(self._to_grid, self._to_grid)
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
            tensors = self._laminates(some).conductivities(np.arange(len(some)))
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


@cache
def _harmonic_gradients(
    degree: int, ridges: tuple[float, ...]
) -> tuple[Ints, Floats, Floats]:
    """Return monomials' exponents, their weights in each gradient, and the ridges.

    The weights are (n_monomials, 3 * n_polynomials). The first polynomials are x, y, z.
    """
    exponents, coefficients = basis_polynomials(degree, harmonic=True)
    coefficients, lower = coefficients[1:], exponents[exponents.sum(axis=1) < degree]
    slopes = [
        (lower[:, None] + step == exponents).all(axis=2) * power @ coefficients.T
        for step, power in zip(np.eye(3, dtype=int), exponents.T, strict=True)
    ]
    degrees = exponents.sum(axis=1)[np.abs(coefficients).argmax(axis=1)]
    return lower, np.hstack(slopes), np.take(ridges, degrees)
