"""Partial volumes: the tissues that cut through the cells of an unfitted mesh.

Homogenisation needs two things of a cell. Its volume fractions are the map's,
integrated over the cell. The normal of its laminate is the direction in which the
logarithm of the conductivity varies about its centre: the slope beside an interface,
and the curvature in the middle of a thin layer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from .._runtime.arrays import Floats, Ints, Mask, frozen
from .._runtime.jit import kernel
from .._runtime.threads import in_chunks
from .._runtime.vectors import dots, row, scaled, scaled_sum
from ..geometry.level_sets import Indicator
from ..geometry.mesh import Mesh
from ..geometry.tissue_map import TissueMap, map_of_fractions

# The figures here are from `tests.benchmarks.constants --cells --contrasts`.
# The distance, in voxels, between the points at which a cell reads the map. Any thin
# layer is then met, and half the distance gains nothing.
_POINT_SPACING = 2.0
# Outside the brain, a cell reads one that is larger by this fraction. Neighbours then
# differ less, and current finds fewer ways around the skull's tables (``--bone``).
_OVERLAP = 0.3
# The kernel for a normal spans the cell, and the curvature has this weight beside the
# slope. Halving or doubling either moves the error by a twentieth at most.
_NORMAL_WIDTH, _CURVATURE = 0.25, 0.3
_MIN_FRACTION = 1e-4  # less leaves the cell pure
# The greatest contrast between tissues that share cells: in the brain, and elsewhere.
# Up to these, homogenising a thin layer adds 0.3 % and 0.6 % of error, and
# the usual tissues need no more walls: CSF conducts 13 times as well as white matter,
# and spongy bone 3 times as well as compact bone.
MAX_CONTRASTS = 20.0, 4.0


@dataclass(frozen=True, eq=False)
class PartialVolumes:
    """Maps of a head's tissues, and the cells that read them."""

    # The mesh follows the borders between the maps, where conductivities differ most.
    maps: tuple[TissueMap, ...]
    map_index: Ints  # (n_cells,), the map that each cell reads, or -1 for its label
    # Whether the first map is the brain's, on the grid on which its field is resolved.
    resolved: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "map_index", frozen(self.map_index, np.int8))

    @property
    def mixed(self) -> Mask:
        """The mask of the cells that read a map."""
        return self.map_index >= 0

    def fractions(self, mesh: Mesh) -> Floats:
        """Return each cell's volume fractions, or zeros where no map is read."""
        found = np.zeros((len(mesh.cells), self.maps[0].palette.shape[1]), np.float32)

        def fill(tissues: TissueMap, cells: Ints) -> None:
            corners = mesh.vertices[mesh.cells[cells]]
            if not (self.resolved and tissues is self.maps[0]):
                corners += _OVERLAP * (corners - corners.mean(axis=1, keepdims=True))
            own = tissues.in_cells(corners, _POINT_SPACING)
            own /= own.sum(axis=1, keepdims=True) + 1e-6
            own[own < _MIN_FRACTION] = 0
            empty = ~own.any(axis=1)
            own[empty, mesh.labels[cells[empty]]] = 1
            found[cells] = own / own.sum(axis=1, keepdims=True)

        self._for_cells(self.mixed, fill)
        return found

    def normals(self, mesh: Mesh, conductivities: Floats, among: Mask) -> Floats:
        """Return `layer_normals` for these cells, and zeros for the others."""
        found = np.zeros((len(mesh.cells), 3, 3), np.float32)
        tables = {m: contrast_table(m, conductivities) for m in self.maps}

        def fill(tissues: TissueMap, cells: Ints) -> None:
            widths, centers = _NORMAL_WIDTH * _sizes(mesh, cells), mesh.centers[cells]
            found[cells] = layer_normals(tissues, tables[tissues], centers, widths)

        self._for_cells(among, fill)
        return found

    def labels_at(self, mesh: Mesh, cells: Ints, points: Floats) -> Ints:
        """Return the tissue that prevails at a point in each of these cells."""
        labels = mesh.labels[cells]
        for index, tissues in enumerate(self.maps):
            own = np.flatnonzero(self.map_index[cells] == index)
            fractions = tissues.means(tissues.palette, points[own])
            found = fractions.any(axis=1)
            labels[own[found]] = fractions[found].argmax(axis=1)
        return labels

    def relabel(self, mesh: Mesh) -> Mesh:
        """Label each cell with the tissue at its centre."""
        cells = np.arange(len(mesh.cells))
        return mesh.with_labels(self.labels_at(mesh, cells, mesh.centers))

    def _for_cells(self, among: Mask, work: Callable[[TissueMap, Ints], None]) -> None:
        parts = [
            (tissues, cells[start : start + 8192])
            for index, tissues in enumerate(self.maps)
            for cells in [np.flatnonzero(among & (self.map_index == index))]
            for start in range(0, len(cells), 8192)
        ]
        list(in_chunks(lambda i: work(*parts[i.start]), len(parts), 1))


def paint(
    tissues: TissueMap,
    contains: Indicator,
    label: int | None,
    replaceable: Sequence[int],
) -> tuple[TissueMap, float]:
    """Give some tissues' part of a region to another, or to none. Return its m³ too."""
    palette, shape = tissues.palette, tissues.voxels.shape
    free = palette[:, replaceable].sum(axis=1).astype(np.float32)[tissues.voxels]

    def inside(voxels: Floats) -> Mask:
        parts = np.array_split(voxels, len(voxels) // 2**17 + 1)
        return np.concatenate([contains(tissues.positions(part)) for part in parts])

    # Every third voxel finds the region, and eight points in each find its border.
    found = np.zeros(free[1::3, 1::3, 1::3].shape, bool)
    probes = np.argwhere(scipy.ndimage.maximum_filter(free[1::3, 1::3, 1::3] > 0, 3))
    found[*probes.T] = inside(3.0 * probes + 1)
    blocks = np.ix_(
        *(
            np.minimum(np.arange(n) // 3, m - 1)
            for n, m in zip(shape, found.shape, strict=True)
        )
    )
    taken = scipy.ndimage.minimum_filter(found, 3)[blocks].astype(np.float32)
    border = np.argwhere(
        scipy.ndimage.maximum_filter(found, 3)[blocks] & (taken == 0) & (free > 0)
    )
    corners = np.indices((2, 2, 2)).reshape(3, -1).T / 2 - 0.25
    taken[*border.T] = np.mean([inside(border + corner) for corner in corners], axis=0)

    fractions: list[Floats | None] = [None] * palette.shape[1]
    for tissue in np.flatnonzero(
        tissues.present | (np.arange(len(fractions)) == label)
    ):
        own = tissues.volume_of(int(tissue))
        own *= 1 - taken if tissue in replaceable else 1
        fractions[tissue] = own + taken * free if tissue == label else own
    volume = abs(np.linalg.det(tissues.affine)) * float((taken * free).sum())
    return map_of_fractions(fractions, tissues.affine), volume


def contrast_table(tissues: TissueMap, conductivities: Floats) -> Floats:
    """Return how full each mixture is, and its sum of logarithms of conductivities."""
    logarithms = np.log(conductivities / conductivities[tissues.present].min())
    return tissues.palette @ np.column_stack([np.ones(len(logarithms)), logarithms])


def layer_normals(
    tissues: TissueMap, table: Floats, points: Floats, widths: Floats | float
) -> Floats:
    """Return the mean of ``n n^T`` around points, (n, 3, 3), for layers' normals n.

    ``table`` is from `contrast_table`.
    """
    found = np.empty((len(points), 3, 3), np.float32)
    axes = np.ascontiguousarray(tissues.affine[:3, :3] / tissues.steps)
    _normals(tissues.moments(table, points, widths), axes, _CURVATURE, found)
    return found


@kernel
def _normals(sums: Floats, axes: Floats, curvature: float, out: Floats) -> None:
    turn = row(axes, 0), row(axes, 1), row(axes, 2)
    for m in range(len(sums)):
        own = sums[m]
        mean = own[0, 1] / max(own[0, 0], 1e-6)
        x, y, z = (
            own[1, 1] - mean * own[1, 0],
            own[2, 1] - mean * own[2, 0],
            own[3, 1] - mean * own[3, 0],
        )
        xx, xy, xz = (
            own[4, 1] - mean * own[4, 0],
            own[5, 1] - mean * own[5, 0],
            own[6, 1] - mean * own[6, 0],
        )
        yy, yz, zz = (
            own[7, 1] - mean * own[7, 0],
            own[8, 1] - mean * own[8, 0],
            own[9, 1] - mean * own[9, 0],
        )
        # The outer products of the slope, and of each column of the curvature.
        a, b, c, weight = (1e-12, 0.0, 0.0), (0.0, 1e-12, 0.0), (0.0, 0.0, 1e-12), 1.0
        for given in (x, y, z), (xx, xy, xz), (xy, yy, yz), (xz, yz, zz):
            v = dots(turn, given)
            a, b = scaled_sum(a, weight * v[0], v), scaled_sum(b, weight * v[1], v)
            c, weight = scaled_sum(c, weight * v[2], v), curvature
        for i, column in enumerate((a, b, c)):
            out[m, i, 0], out[m, i, 1], out[m, i, 2] = scaled(
                1 / (a[0] + b[1] + c[2]), column
            )


def _sizes(mesh: Mesh, cells: Ints) -> Floats:
    """Return the root mean square of the edges of these tetrahedra, m."""
    spokes = mesh.vertices[mesh.cells[cells]] - mesh.centers[cells, None]
    return np.sqrt(np.einsum("nik,nik->n", spokes, spokes) * (2 / 3))
