"""The loads of any subtraction model."""

import numpy as np

from ..._runtime.arrays import Mask
from ...geometry.topology import incidence
from ...spaces.geometry import Geometry
from ...spaces.space import Space
from ...spaces.surface import LocatedPoints
from ..multipole import Multipole
from ..protocol import Loads, SourceAssembler
from .batch import Batch, fill
from .domain import make_domain
from .entries import Entries
from .interfaces import ON, Mirrors, NearInterfaces, merged
from .patch import Patches, extend, well_conducting
from .quadrature import make_rules, make_workspace

_MARGIN = 2e-4  # the least distance to a cell's faces, in reference coordinates
_ENTRIES = 2_000_000  # about the most load entries in one chunk of dipoles


def subtraction_loader(
    space: Space,
    sources: Mask,
    *,
    extensions: int | None = None,
    stop_at_skull: bool = False,
    mirror: bool = False,
    degree: int | None = None,
    projected: bool = False,
) -> SourceAssembler:
    """Set up for a patch of some vertex extensions, or the whole head for None."""
    geometry, mesh, (n_cells, n) = space.geometry, space.geometry.mesh, space.dofs.shape
    domain, rules = make_domain(space), make_rules(geometry.element, degree)
    n_rows, whole = 2 * space.size + 3 * len(geometry.nodes), extensions is None
    by_parts = degree is None and not (whole and space.continuous)
    around = incidence(mesh.cells[:0] if whole else mesh.cells, len(mesh.vertices))
    allowed = (
        well_conducting(space, sources) if stop_at_skull else np.ones(n_cells, bool)
    )
    interfaces, nodal = (
        NearInterfaces(space, sources),
        Multipole()._prepare(space, sources),
    )

    def integrated(batch: Batch, currents: bool, capacity: int = _ENTRIES) -> Loads:
        patches = Patches(
            -1 if extensions is None else extensions,
            allowed,
            *around,
            np.zeros(len(mesh.vertices), np.int32),
            np.zeros(n_cells, np.int32),
            np.empty(n_cells, np.int64),
        )
        entries = Entries(
            np.zeros(n_rows, np.int32),
            np.empty(capacity, np.int32),
            np.empty((capacity, 3)),
            np.zeros(2, np.int64),
        )
        flags = by_parts, projected, currents
        if not fill(domain, rules, make_workspace(n), batch, patches, flags, entries):
            return integrated(batch, currents, 4 * capacity)
        used = slice(batch.starts[-1])
        return Loads(
            batch.starts, entries.rows[used], entries.weights[used], batch.moments
        )

    def loads(dipoles: LocatedPoints, currents: bool) -> Loads:
        distances, feet = interfaces.approach(dipoles)
        on = distances < ON
        if on.all():
            return nodal.loads(dipoles, currents)
        off = _inset(geometry, dipoles.take(~on))
        mirrors = interfaces.mirrors(off, distances[~on] + (not mirror), feet.take(~on))
        found = integrated(_batch(space, off, mirrors), currents)
        return (
            merged(nodal.loads(dipoles.take(on), currents), found, on)
            if on.any()
            else found
        )

    if extensions is None:
        return SourceAssembler(
            np.ones(n_cells, bool), loads, max(1, _ENTRIES // n_rows)
        )
    return SourceAssembler(
        extend(mesh, sources, extensions + 1, allowed) | nodal.reach, loads, 128
    )


def _batch(space: Space, dipoles: LocatedPoints, mirrors: Mirrors) -> Batch:
    geometry, cells = space.geometry, dipoles.cells.astype(np.int64)
    values = np.ascontiguousarray(geometry.element.basis(dipoles.reference)[..., 0])
    tensors = space.conductor.at(cells, geometry.cell_nodes[cells], values)
    return Batch(
        np.ascontiguousarray(dipoles.positions),
        cells,
        values,
        tensors,
        np.linalg.inv(tensors),
        np.linalg.det(tensors) ** -0.5 / (4 * np.pi),
        mirrors,
        np.zeros(len(cells) + 1, np.int64),
        np.tile(np.eye(3), (len(cells), 1, 1)),
    )


def _inset(geometry: Geometry, dipoles: LocatedPoints) -> LocatedPoints:
    """Move dipoles that are on a face, an edge or a node just inside their cell."""
    shape, reference = geometry.mesh.shape, dipoles.reference
    far = reference.sum(axis=1) if shape.simplex else reference.max(axis=1)
    lacking = np.maximum(_MARGIN - np.minimum(reference.min(axis=1), 1 - far), 0)
    middle = shape.corners.mean(axis=0)
    reference = reference + lacking[:, None] / middle * (middle - reference)
    return LocatedPoints(
        geometry.positions(dipoles.cells, reference), dipoles.cells, reference
    )
