"""Implanted contacts: the potential at points inside the head.

By reciprocity a contact's row is the gradient of G, the potential of a unit current
that enters at the contact. No mesh resolves G there, so an analytic G0 that is as
singular (see `images`) is subtracted twice. The right-hand side gains the error that
the elements make on G0,

    int sigma grad(I G0 - G0) . grad(v),    with I the nodal interpolant,

after which the solution has G's own values at the nodes. And a dipole reads only the
smooth G - G0 through its loads, and G0 exactly. G0 may differ from cell to cell, and be
left out wherever the mesh resolves it.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import inlined, kernel
from .._runtime.threads import in_chunks
from .._runtime.vectors import (
    Vector,
    adjugate,
    dot,
    dots,
    greater,
    row,
    scaled,
    scaled_sum,
    times,
)
from ..elements.lagrange import polynomial
from ..elements.quadrature import cell_rule, children, place
from ..spaces.space import Currents, Space
from ..spaces.surface import LocatedPoints
from .images import Images
from .sensor_set import SensorSet

_RADIUS = 4e-4  # m: closer in, a contact is a ball and not a point
_RESOLVED_RADII = 4.5  # cell radii from a contact, beyond which G0 is left out
_SMOOTH_RADII = 1.3  # radii from a contact, beyond which a piece is not subdivided
_MIN_SUBCELL = 4e-6, 1e-4  # m: a piece that is never split, on and off an interface
# Beyond this many radii of a dipole's loads, they read G0 without a correction.
_FAR_FIELD_RADII = 4.0


def _nothing() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Contacts(SensorSet):
    """Point contacts of sEEG, ECoG and DBS electrodes, with the fields of `Images`."""

    positions: Floats  # (n_channels, 3), m
    # These are empty until the head is known.
    normals: Floats = field(default_factory=_nothing)
    depths: Floats = field(default_factory=_nothing)
    conductivities: Floats = field(default_factory=_nothing)
    stretches: Floats = field(default_factory=_nothing)

    singular = True

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def _images(self) -> Images:
        return Images(*(getattr(self, name) for name in Images._fields))

    def direct(self, space: Space, currents: Currents | None) -> sparse.csr_array:
        mesh, places = space.geometry.mesh, space.head.locate(self.positions)
        spokes = (mesh.vertices[corner] - mesh.centers for corner in mesh.cells.T)
        radii = np.max([np.linalg.norm(spoke, axis=1) for spoke in spokes], axis=0)
        patches = _near(mesh.centers, _RESOLVED_RADII * radii, self.positions)

        def defects_of(one: slice) -> sparse.csr_array:
            cells, image = patches[one.start], self._images.take(one.start)
            defects = _defects(space, cells, radii[cells], image)
            entries = defects.ravel(), space.dofs[cells].ravel(), [0, defects.size]
            found = sparse.csr_array(entries, (1, space.size))
            found.sum_duplicates()
            return found

        rows = list(in_chunks(defects_of, len(self), 1))
        return space.evaluation(places.cells, places.reference) + sparse.vstack(rows)

    def near_field(
        self,
        space: Space,
        dipoles: LocatedPoints,
        starts: Ints,
        nodes: Ints,
        loads: Floats,
    ) -> Floats:
        """Return what loads on nodes misread of G0, (n_dipoles, 3, n_channels)."""
        images, points = self._images, space.geometry.nodes[nodes]
        charges = images.charges(space, dipoles.cells, dipoles.positions)
        result = np.zeros((len(dipoles.cells), 3, len(self)))
        poles = images.poles, np.ascontiguousarray(images.metrics), charges
        _misread(*poles, dipoles.positions, starts, points, loads, result)
        return result


def _near(centers: Floats, reach: Floats, positions: Floats) -> list[Ints]:
    """Return, for each position, the cells that are too near to resolve it."""
    distances = KDTree(positions).query(centers, distance_upper_bound=reach.max())[0]
    close = np.flatnonzero(distances < reach)
    centers, limits = centers[close], reach[close] ** 2 - (centers[close] ** 2).sum(1)
    return [close[p @ p - 2 * (centers @ p) < limits] for p in positions]


def _defects(space: Space, cells: Ints, radii: Floats, image: Images) -> Floats:
    """Return the elements' error on G0, for each node of each of these cells."""
    geometry, shape = space.geometry, space.geometry.mesh.shape
    rule, halves = cell_rule(shape, 5), children(shape, 3)
    nodes = geometry.cell_nodes[cells]
    corners = geometry.nodes[nodes]
    poles, metrics = image.poles[0], image.metrics[0]
    charges = image.charges(space, cells, geometry.mesh.centers[cells])[:, 0]
    offsets = np.stack([(corners - poles[p]) @ metrics[p] for p in range(2)], axis=2)
    apart = np.linalg.norm(offsets, axis=3)
    nodal = (charges[:, None] / np.maximum(apart, _RADIUS)).sum(axis=2)
    defects = np.zeros(nodal.shape)
    smallest = np.clip(image.depths[0] / 10, *_MIN_SUBCELL)
    conductor, basis = space.conductor, np.empty((nodes.shape[1], 3))
    kinds, radial = conductor.kinds[cells], conductor.normals
    radial = radial[nodes] if len(radial) else np.zeros(corners.shape)
    material = conductor.tensors[kinds], conductor.excess[kinds], radial
    fields = nodal, np.array(charges), np.array(poles), np.array(metrics, order="C")
    given = geometry.element.coefficients, corners, material, fields
    # Pieces of cells, at first whole: whose they are, and their frames within them.
    owners, picks = np.arange(len(cells)), np.zeros(len(cells), int)
    frames, level = np.eye(4, 3, -1)[None], 0
    while len(owners):
        middles = place(frames, shape.corners.mean(axis=0, keepdims=True))[picks, 0]
        offsets = geometry.positions(cells[owners], middles)[:, None] - poles
        gaps = np.where(charges[owners] == 0, np.inf, np.linalg.norm(offsets, axis=2))
        sizes = radii[owners] / 2**level
        split = (gaps.min(axis=1) < _SMOOTH_RADII * sizes) & (sizes > smallest)

        points, weights = place(frames, rule.points).copy(), rule.weights / 8**level
        pieces = owners[~split], picks[~split], points, weights
        _integrate(*pieces, *given, (smallest / 2) ** 2, basis, defects)

        used, picks = np.unique(picks[split], return_inverse=True)
        parents = frames[used, None]
        frames = halves @ parents[:, :, 1:]
        frames[:, :, 0] += parents[:, :, 0]
        frames, level = frames.reshape(-1, 4, 3), level + 1
        owners = np.repeat(owners[split], len(halves))
        picks = (len(halves) * picks[:, None] + np.arange(len(halves))).ravel()
    return defects


@kernel
def _integrate(
    owners: Ints,
    picks: Ints,
    points: Floats,
    weights: Floats,
    coefficients: Floats,
    corners: Floats,
    material: tuple[Floats, Floats, Floats],
    fields: tuple[Floats, Floats, Floats, Floats],
    nearest: float,
    basis: Floats,
    defects: Floats,
) -> None:
    """Add the integrals of ``sigma grad(I G0 - G0) . grad(v)`` over pieces of cells.

    Piece m lies in the cell ``owners[m]``, and has the reference points ``picks[m]``.
    ``nearest`` is the least squared distance at which G0 is read.
    """
    (tensors, excess, normals), (nodal, charges, poles, metrics) = material, fields
    for m, cell in enumerate(owners):
        for q in range(len(weights)):
            x, y, z = row(points[picks[m]], q)
            a = b = c = at = slope = radial = (0.0, 0.0, 0.0)
            for i in range(len(basis)):
                value, u, v, w = polynomial(coefficients[i], x, y, z)
                basis[i, 0], basis[i, 1], basis[i, 2] = u, v, w
                node = row(corners[cell], i)
                a, b = scaled_sum(a, u, node), scaled_sum(b, v, node)
                c, at = scaled_sum(c, w, node), scaled_sum(at, value, node)
                slope = scaled_sum(slope, nodal[cell, i], (u, v, w))
                radial = scaled_sum(radial, value, row(normals[cell], i))
            cofactors = adjugate(a, b, c)
            error = scaled(1 / dot(a, cofactors[0]), times(cofactors, slope))
            for p in range(2):
                metric = _rows(metrics[p])
                offset = dots(metric, scaled_sum(at, -1.0, row(poles, p)))
                squared = greater(dot(offset, offset), nearest)
                size = charges[cell, p] / (squared * np.sqrt(squared))
                error = scaled_sum(error, size, dots(metric, offset))
            along = excess[cell] * dot(radial, error) / (dot(radial, radial) + 1e-300)
            flux = scaled_sum(dots(_rows(tensors[cell]), error), along, radial)
            flux = scaled(weights[q], dots(cofactors, flux))
            for i in range(len(basis)):
                defects[cell, i] += dot(row(basis, i), flux)


@inlined
def _rows(matrix: Floats) -> tuple[Vector, Vector, Vector]:
    return row(matrix, 0), row(matrix, 1), row(matrix, 2)


@kernel
def _misread(
    poles: Floats,
    metrics: Floats,
    charges: Floats,
    dipoles: Floats,
    starts: Ints,
    points: Floats,
    loads: Floats,
    result: Floats,
) -> None:
    """Set ``result`` to the gradient of G0 less its values summed with the loads."""
    for m in range(len(dipoles)):
        dipole, spread = row(dipoles, m), 0.0
        for i in range(starts[m], starts[m + 1]):
            offset = scaled_sum(dipole, -1.0, row(points, i))
            spread = max(spread, dot(offset, offset))
        for n in range(len(poles)):
            for p in range(2):
                pole, charge, rows = row(poles[n], p), charges[m, n, p], metrics[n, p]
                metric = _rows(rows)
                offset = dots(metric, scaled_sum(pole, -1.0, dipole))
                # Loads in anisotropic tissue match fewer moments.
                far = (
                    _FAR_FIELD_RADII
                    if rows[0, 0] == rows[1, 1] == rows[2, 2] == 1
                    else 2 * _FAR_FIELD_RADII
                )
                if charge == 0 or dot(offset, offset) > far**2 * spread:
                    continue
                slope = charge / max(dot(offset, offset), _RADIUS**2) ** 1.5
                gradient = scaled(slope, dots(metric, offset))
                for i in range(starts[m], starts[m + 1]):
                    offset = dots(metric, scaled_sum(pole, -1.0, row(points, i)))
                    value = charge / np.sqrt(max(dot(offset, offset), _RADIUS**2))
                    # By the loads' own moment, which a correction may change.
                    value -= dot(gradient, scaled_sum(row(points, i), -1.0, dipole))
                    for k in range(3):
                        result[m, k, n] -= value * loads[i, k]
