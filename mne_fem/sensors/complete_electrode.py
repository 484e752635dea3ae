"""Electrodes with a size: the complete electrode model.

An electrode is a piece e of the mesh's boundary, with one potential U behind a contact
impedance Z that is spread evenly over it (Ollikainen et al. 2000, Pursiainen et al.
2012). The current density into it is ``(u - U) / (Z |e|)``. None leaves through the
amplifier, so U is the mean of u over e, and the weak form gains

    (mean(u v) - mean(u) mean(v)) / Z.

The mesh need not follow an electrode's rim, since faces are integrated in pieces.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import sparse
from scipy.spatial import KDTree

from .._runtime.arrays import Floats, Ints
from ..elements.quadrature import children, face_frames, face_rule, place
from ..spaces.continuous import ContinuousSpace
from ..spaces.space import Currents, Space
from ..spaces.surface import Faces
from .sensor_set import SensorSet

SCALP, SHEET, SHAFT = range(3)  # what an electrode lies on
_MAX_SLOPE = 0.85  # of a shaft's surface against the axis of one of its contacts
_RIM_WIDTH = 0.1  # the width of the faded rim, over the smaller half-width


class Footprint(NamedTuple):
    """The integrals over one electrode."""

    dofs: Ints  # (n,)
    means: Floats  # (n,), of the basis functions
    spread: Floats  # (n, n), their covariance
    area: float  # m²


@dataclass(frozen=True, eq=False)
class SizedElectrodes(SensorSet):
    """Discs on the scalp or on a sheet, and cylinders on a shaft."""

    supports: Ints  # (n,), SCALP, SHEET or SHAFT
    centers: Floats  # (n, 3), m
    axes: Floats  # (n, 3), unit; a disc's points out of the tissue
    radii: Floats  # (n,), m
    lengths: Floats  # (n,), m, of the cylinders
    impedances: Floats  # (n,), ohm, maybe infinite

    def __len__(self) -> int:
        return len(self.centers)

    @property
    def areas(self) -> Floats:
        """The electrodes' nominal areas, (n,), m²."""
        widths = np.where(self.supports == SHAFT, 2 * self.lengths, self.radii)
        return np.pi * self.radii * widths

    @property
    def implanted(self) -> bool:
        return bool((self.supports != SCALP).any())

    def direct(self, space: Space, currents: Currents | None) -> sparse.csr_array:
        if isinstance(space, CompleteElectrodeSpace) and space.electrodes is self:
            footprints = space.footprints
        else:
            footprints = find_footprints(space, self)
        starts = np.cumsum([0, *(len(footprint.dofs) for footprint in footprints)])
        dofs = np.concatenate([footprint.dofs for footprint in footprints])
        means = np.concatenate([footprint.means for footprint in footprints])
        return sparse.csr_array((means, dofs, starts), (len(self), space.size))


@dataclass(frozen=True, eq=False)
class CompleteElectrodeSpace(ContinuousSpace):
    """A space in which current also flows through the electrodes' metal."""

    electrodes: SizedElectrodes

    @cached_property
    def footprints(self) -> list[Footprint]:
        """The integrals over each electrode."""
        return find_footprints(self, self.electrodes)

    def _shunts(self) -> list[tuple[Ints, Floats, Floats]]:
        """Return the unknowns, matrix and centre of each electrode that conducts."""
        found = zip(
            self.footprints,
            self.electrodes.impedances,
            self.electrodes.centers,
            strict=True,
        )
        return [(p.dofs, p.spread / z, c) for p, z, c in found if p.area and z < np.inf]

    def stiffness(self, threads: int = 1) -> sparse.csr_array:
        blocks = [(dofs, dofs, matrix) for dofs, matrix, _ in self._shunts()]
        return _plus(super().stiffness(threads), blocks)

    def lower_stiffness(self, threads: int = 1) -> sparse.csr_array:
        blocks = [(dofs, dofs, matrix) for dofs, matrix, _ in self._shunts()]
        lower = _plus(super().lower_stiffness(threads), blocks)
        return sparse.tril(lower, -1, format="csr") if blocks else lower

    def currents(self, threads: int = 1) -> Currents:
        """Add the current in the metal, as a current dipole in each electrode."""
        currents, blocks = super().currents(threads), []
        for dofs, matrix, center in self._shunts():
            offsets = self.geometry.nodes[dofs] - center
            sample = np.searchsorted(
                currents.nodes, dofs[norm(offsets, axis=1).argmin()]
            )
            blocks.append((dofs, 3 * sample + np.arange(3), -matrix @ offsets))
        (chained,) = currents.chain
        return currents._replace(chain=[_plus(chained, blocks)])


def _plus(
    matrix: sparse.csr_array, blocks: Sequence[tuple[Ints, Ints, Floats]]
) -> sparse.csr_array:
    """Return a matrix with dense blocks added at their rows and columns."""
    if not blocks:
        return matrix
    rows = np.concatenate([np.repeat(r, len(c)) for r, c, _ in blocks], dtype=np.int32)
    columns = np.concatenate([np.tile(c, len(r)) for r, c, _ in blocks], dtype=np.int32)
    values = np.concatenate([block.ravel() for _, _, block in blocks])
    return matrix + sparse.csr_array((values, (rows, columns)), matrix.shape)


class _Boundary(NamedTuple):
    faces: Faces
    radii: Floats  # of each face, m
    tree: KDTree  # of their middles

    @classmethod
    def of(cls, faces: Faces) -> "_Boundary":
        mesh = faces.geometry.mesh
        corners = mesh.vertices[mesh.face_vertices(faces.cells, faces.faces)]
        middles = corners.mean(axis=1)
        radii = norm(corners - middles[:, None], axis=2).max(axis=1)
        return cls(faces, radii, KDTree(middles))

    def near(self, center: Floats, reach: float) -> Ints:
        found = np.array(
            self.tree.query_ball_point(center, reach + self.radii.max()), int
        )
        gaps = norm(self.tree.data[found] - center, axis=1) - self.radii[found]
        return np.sort(found[gaps < reach])


def scalp_normals(space: Space, feet: Floats, radius: float) -> Floats:
    """Return the scalp's mean normal around points, over more than a voxel's step."""
    scalp, sums = _Boundary.of(space.scalp), []
    step = 0 if space.geometry.mesh.shape.simplex else 3 * float(np.median(scalp.radii))
    for foot in feet:
        near = scalp.near(foot, max(radius, step, 2e-3))
        cells, faces = scalp.faces.cells[near], scalp.faces.faces[near]
        sums.append(space.geometry.on_faces(cells, faces, 2).weights.sum(axis=(0, 1)))
    return np.array(sums) / norm(sums, axis=1, keepdims=True)


def find_footprints(space: Space, electrodes: SizedElectrodes) -> list[Footprint]:
    """Integrate over each electrode. One that misses the boundary has no area."""
    scalp, whole = _Boundary.of(space.scalp), _Boundary.of(space.head.surface)
    return [
        _footprint(space, scalp if support == SCALP else whole, electrodes, i)
        for i, support in enumerate(electrodes.supports)
    ]


def _footprint(
    space: Space, boundary: _Boundary, electrodes: SizedElectrodes, i: int
) -> Footprint:
    geometry, center, axis = space.geometry, electrodes.centers[i], electrodes.axes[i]
    radius, half, tube = (
        electrodes.radii[i],
        electrodes.lengths[i] / 2,
        electrodes.supports[i] == SHAFT,
    )
    blur = _RIM_WIDTH * (min(radius, half) if tube else radius)

    def polar(points: Floats) -> tuple[Floats, Floats]:
        along = (points - center) @ axis
        return along, points - center - along[..., None] * axis

    def beyond_rim(points: Floats) -> Floats:
        along, across = polar(points)
        return np.abs(along) - half if tube else norm(across, axis=-1) - radius

    # A scalp of voxels may step that far above and below a disc.
    depth = max(
        radius, 2 * np.median(boundary.radii) * (electrodes.supports[i] == SCALP)
    )
    near = boundary.near(center, np.hypot(half + blur, 1.5 * depth))
    shape, cells = geometry.mesh.shape, boundary.faces.cells[near]
    frames, sizes = face_frames(shape)[boundary.faces.faces[near]], boundary.radii[near]
    middle = np.array([[1, 1, 0]]) / (3 if shape.simplex else 2)
    owners, done = np.arange(len(near)), []
    while len(owners):
        gaps = beyond_rim(
            geometry.positions(cells[owners], place(frames, middle)[:, 0])
        )
        inside = gaps < sizes + blur / 2
        split = inside & (gaps > -sizes - blur / 2) & (sizes > blur)
        done.append((owners[inside & ~split], frames[inside & ~split]))
        owners, sizes = np.repeat(owners[split], 4), np.repeat(sizes[split], 4) / 2
        frames = _quarter(frames[split], children(shape, 2))
    if not sum(len(owners) for owners, _ in done):
        return Footprint(np.empty(0, int), np.empty(0), np.empty((0, 0)), 0.0)

    owners, frames = (np.concatenate(arrays) for arrays in zip(*done, strict=True))
    rule, pieces = face_rule(shape, 4), np.arange(len(owners))
    values, _, areas = geometry.sample(
        cells[owners], place(frames, rule.points), pieces, frames[:, 3]
    )
    points = values.swapaxes(1, 2) @ geometry.nodes[geometry.cell_nodes[cells[owners]]]
    along, across = polar(points)
    if tube:
        # The shaft may bend away from the axis here. Faces across it are a sheet's.
        weights = norm(areas, axis=2)
        weights *= norm(across, axis=2) < 1.5 * radius + _MAX_SLOPE * np.abs(along)
        weights *= np.abs(areas @ axis) < 0.9 * weights
    else:
        reach = depth if electrodes.supports[i] == SCALP else radius / 2
        weights = areas @ axis * (np.abs(along) < reach)
    weights = weights.clip(0) * (0.5 - beyond_rim(points) / blur).clip(0, 1)
    weights *= rule.weights

    used = weights.any(axis=1)
    local = geometry.element.face_nodes[boundary.faces.faces[near][owners[used]]]
    values, weights = values[pieces[used, None], local], weights[used]
    dofs, slots = np.unique(
        space.dofs[cells[owners[used], None], local], return_inverse=True
    )
    slots, area = slots.reshape(local.shape), float(weights.sum())
    products = np.zeros((len(dofs), len(dofs)))
    weighted = values * weights[:, None] / (area or 1)
    np.add.at(
        products, (slots[..., None], slots[:, None]), weighted @ values.swapaxes(1, 2)
    )
    means = products.sum(axis=1)
    return Footprint(dofs, means, products - np.outer(means, means), area)


def _quarter(frames: Floats, quarters: Floats) -> Floats:
    """Return the frames of the four pieces of each face, with their area normals."""
    result = quarters[..., :2] @ frames[:, None, 1:3]
    result[:, :, 0] += frames[:, None, 0]
    result[:, :, 3] = frames[:, None, 3] / 4
    return result.reshape(-1, 4, 3)
