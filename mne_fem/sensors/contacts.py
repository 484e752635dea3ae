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

from .._arrays import Array
from .._jit import kernel
from ..elements.quadrature import cell_rule, children, place
from ..spaces.region import Region
from ..spaces.space import Currents, Space
from ..spaces.surface import Places
from .images import Images, mean_conductivities
from .sensor_set import SensorSet

_RADIUS = 4e-4  # m: closer in, a contact is a ball and not a point
_RESOLVED = 4.5  # cell radii from the contact, beyond which a cell needs no help
_SMOOTH = 1.3  # likewise, for a piece of a cell to need no finer quadrature
_SMALLEST = 4e-6, 1e-4  # m: a piece that is never split, on and off an interface
_FAR = 4.0  # radii of a dipole's loads, beyond which they read G0 well enough


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Contacts(SensorSet):
    """Point contacts of sEEG, ECoG and DBS electrodes, with the fields of `Images`."""

    positions: Array  # (n_channels, 3), m
    # These are empty until the head is known.
    normals: Array = field(default_factory=_nothing)
    depths: Array = field(default_factory=_nothing)
    conductivities: Array = field(default_factory=_nothing)

    singular = True

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def _images(self) -> Images:
        return Images(self.positions, self.normals, self.depths, self.conductivities)

    def direct(self, space: Space, currents: Currents | None) -> sparse.csr_array:
        geometry, mesh = space.geometry, space.geometry.mesh
        places = Region(geometry, np.ones(len(mesh.cells), bool)).locate(self.positions)
        sigma = mean_conductivities(space)
        spokes = (mesh.vertices[corner] - geometry.centers for corner in mesh.cells.T)
        radii = np.max([np.linalg.norm(spoke, axis=1) for spoke in spokes], axis=0)
        patches, rows = _near(geometry.centers, _RESOLVED * radii, self.positions), []
        for i, cells in enumerate(patches):
            image = self._images.take(i)
            charges = image.charges(geometry.centers[cells], sigma[cells])[:, 0]
            defects = _defects(space, cells, image.poles[0], charges, radii[cells])
            entries = defects.ravel(), space.dofs[cells].ravel(), [0, defects.size]
            rows.append(sparse.csr_array(entries, (1, space.size)))
            rows[-1].sum_duplicates()
        return space.evaluation(places.cells, places.reference) + sparse.vstack(rows)

    def near_field(
        self, space: Space, dipoles: Places, starts: Array, nodes: Array, loads: Array
    ) -> Array:
        """Return what loads on nodes misread of G0, (n_dipoles, 3, n_channels)."""
        sigma = mean_conductivities(space, dipoles.cells)
        charges = self._images.charges(dipoles.positions, sigma)
        result = np.zeros((len(dipoles.cells), 3, len(self)))
        poles, points = self._images.poles, space.geometry.nodes[nodes]
        _misread(poles, charges, dipoles.positions, starts, points, loads, result)
        return result


def _near(centers: Array, reach: Array, positions: Array) -> list[Array]:
    """Return for each position the cells that have it within their own reach."""
    from scipy.spatial import KDTree

    close = np.flatnonzero(KDTree(positions).query(centers)[0] < reach)
    centers, limits = centers[close], reach[close] ** 2 - (centers[close] ** 2).sum(1)
    return [close[p @ p - 2 * (centers @ p) < limits] for p in positions]


def _defects(
    space: Space, cells: Array, poles: Array, charges: Array, radii: Array
) -> Array:
    """Return the elements' error on G0, for each node of each of these cells."""
    geometry, shape = space.geometry, space.geometry.mesh.shape
    rule, halves = cell_rule(shape, 5), children(shape, 3)
    nodes = geometry.cell_nodes[cells]
    corners = geometry.nodes[nodes]
    apart = np.linalg.norm(corners[:, :, None] - poles, axis=3)
    nodal = (charges[:, None] / np.maximum(apart, _RADIUS)).sum(axis=2)
    defects = np.zeros(nodal.shape)
    smallest = np.clip(np.linalg.norm(poles[1] - poles[0]) / 20, *_SMALLEST)
    # Pieces of cells, at first whole: whose they are, and their frames within them.
    owners, picks = np.arange(len(cells)), np.zeros(len(cells), int)
    frames, level = np.eye(4, 3, -1)[None], 0
    while len(owners):
        middles = place(frames, shape.corners.mean(axis=0, keepdims=True))[picks, 0]
        offsets = geometry.positions(cells[owners], middles)[:, None] - poles
        gaps = np.where(charges[owners] == 0, np.inf, np.linalg.norm(offsets, axis=2))
        sizes = radii[owners] / 2**level
        split = (gaps.min(axis=1) < _SMOOTH * sizes) & (sizes > smallest)

        if len(done := owners[~split]):
            points = place(frames, rule.points)
            values, gradients, volumes = geometry.sample(
                cells[done], points, picks[~split]
            )
            errors = volumes[..., None] * (rule.weights[:, None] / 8**level)
            errors = errors * _gradient_errors(
                values,
                gradients,
                corners[done],
                nodal[done],
                poles,
                charges[done],
                smallest / 2,
            )
            flux = space.conductor.apply(
                cells[done], nodes[done], values, errors[:, None]
            )
            flat = gradients.reshape(*values.shape[:2], -1)
            np.add.at(defects, done, (flat @ flux.reshape(len(done), -1, 1))[..., 0])

        used, picks = np.unique(picks[split], return_inverse=True)
        parents = frames[used, None]
        frames = halves @ parents[:, :, 1:]
        frames[:, :, 0] += parents[:, :, 0]
        frames, level = frames.reshape(-1, 4, 3), level + 1
        owners = np.repeat(owners[split], len(halves))
        picks = (len(halves) * picks[:, None] + np.arange(len(halves))).ravel()
    return defects


def _gradient_errors(
    values: Array,
    gradients: Array,
    corners: Array,
    nodal: Array,
    poles: Array,
    charges: Array,
    nearest: float,
) -> Array:
    """Return grad(I G0 - G0) at the quadrature points of m pieces, (m, q, 3)."""
    m, n, q = values.shape
    errors = (nodal[:, None] @ gradients.reshape(m, n, -1)).reshape(m, q, 3)
    points = values.swapaxes(1, 2) @ corners
    for pole, charge in zip(poles, charges.T, strict=True):
        offsets = points - pole
        squared = np.einsum("mqk,mqk->mq", offsets, offsets).clip(nearest**2)
        errors += offsets * (charge[:, None] / (squared * np.sqrt(squared)))[..., None]
    return errors


@kernel
def _squared(a: Array, b: Array) -> float:
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2


@kernel
def _misread(
    poles: Array,
    charges: Array,
    dipoles: Array,
    starts: Array,
    points: Array,
    loads: Array,
    result: Array,
) -> None:
    """Set ``result`` to the gradient of G0 less its values summed with the loads."""
    for m in range(len(dipoles)):
        spread = 0.0
        for i in range(starts[m], starts[m + 1]):
            spread = max(spread, _squared(points[i], dipoles[m]))
        for n in range(len(poles)):
            for p in range(2):
                pole, charge = poles[n, p], charges[m, n, p]
                squared = _squared(pole, dipoles[m])
                if charge == 0 or squared > _FAR**2 * spread:
                    continue
                slope = charge / max(squared, _RADIUS**2) ** 1.5
                for k in range(3):
                    result[m, k, n] += slope * (pole[k] - dipoles[m, k])
                for i in range(starts[m], starts[m + 1]):
                    value = charge / np.sqrt(max(_squared(points[i], pole), _RADIUS**2))
                    for k in range(3):
                        result[m, k, n] -= value * loads[i, k]
