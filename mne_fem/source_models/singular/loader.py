"""The loads of any subtraction model."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._jit import kernel
from ...mesh.topology import incidence
from ...spaces.geometry import Geometry
from ...spaces.space import Space
from ...spaces.surface import Places
from ...spaces.vectors import row
from ..protocol import Loader, Loads
from .domain import Dipole, Domain, make_domain
from .entries import Entries, balance
from .integrands import INVERSE, SOURCE, Work
from .interfaces import off_interfaces
from .patch import Patches, extend, grow_patch, well_conducting
from .quadrature import Rules, make_rules, make_work
from .terms import add_cells

_MARGIN = (
    2e-4  # a dipole's least distance to its cell's faces, in reference coordinates
)
_ENTRIES = 2_000_000  # about how many a chunk may have


class _Batch(NamedTuple):
    """Some dipoles' positions, and what holds there."""

    positions: Array
    cells: Array
    values: Array  # of the cell's basis functions
    tensors: Array  # sigma_0
    inverses: Array
    factors: Array


def subtraction_loader(
    space: Space,
    sources: Array,
    *,
    extensions: int | None = None,
    stop_at_skull: bool = False,
    degree: int | None = None,
    projected: bool = False,
) -> Loader:
    """Set up for a patch of so many vertex extensions, or for None the whole head."""
    geometry, conductor, mesh = space.geometry, space.conductor, space.geometry.mesh
    n_cells, n = space.dofs.shape
    domain = make_domain(space)
    rules, n_rows = (
        make_rules(geometry.element, degree),
        2 * space.size + 3 * len(geometry.nodes),
    )
    by_parts = degree is None and (extensions is not None or not space.continuous)
    around = incidence(
        mesh.cells[: 0 if extensions is None else None], len(mesh.vertices)
    )
    allowed = (
        well_conducting(space, sources) if stop_at_skull else np.ones(n_cells, bool)
    )

    def loads(dipoles: Places, currents: bool) -> Loads:
        places = _inset(geometry, dipoles)
        homes, count = places.cells.astype(np.int64), len(places.cells)
        values = np.ascontiguousarray(geometry.element.basis(places.reference)[..., 0])
        tensors = conductor.at(homes, geometry.cell_nodes[homes], values)
        factors = np.linalg.det(tensors) ** -0.5 / (4 * np.pi)
        positions = np.ascontiguousarray(places.positions)
        batch = _Batch(
            positions, homes, values, tensors, np.linalg.inv(tensors), factors
        )
        patches = Patches(
            -1 if extensions is None else extensions,
            allowed,
            *around,
            np.zeros(len(mesh.vertices), np.int32),
            np.zeros(n_cells, np.int32),
            np.empty(n_cells, np.int64),
        )
        starts, capacity = np.zeros(count + 1, np.int64), _ENTRIES
        while True:
            entries = Entries(
                np.zeros(n_rows, np.int32),
                np.empty(capacity, np.int32),
                np.empty((capacity, 3)),
                np.zeros(2, np.int64),
            )
            flags = by_parts, projected, currents
            if _fill(
                domain, rules, make_work(n), batch, patches, flags, entries, starts
            ):
                break
            patches.inside[:], patches.listed[:], capacity = 0, 0, 4 * capacity
        rows, weights = entries.rows[: starts[-1]], entries.weights[: starts[-1]]
        return Loads(starts, rows, weights, np.tile(np.eye(3), (count, 1, 1)))

    if extensions is None:
        loader = Loader(np.ones(n_cells, bool), loads, max(1, _ENTRIES // n_rows))
    else:
        loader = Loader(extend(mesh, sources, extensions + 1, allowed), loads, 128)
    return off_interfaces(loader, space, sources)


@kernel
def _fill(
    domain: Domain,
    rules: Rules,
    work: Work,
    batch: _Batch,
    patches: Patches,
    flags: tuple[bool, bool, bool],
    entries: Entries,
    starts: Array,
) -> bool:
    """Gather each dipole's entries. Return False if there might not be room."""
    conductor = domain.conductor
    for m in range(len(batch.cells)):
        home = batch.cells[m]
        count, stamp = grow_patch(patches, domain.corners, home, m + 1)
        most = min(5 * domain.dofs.shape[1] * count, len(entries.slots))
        if entries.span[1] + most > len(entries.rows):
            return False
        for j in range(3):
            for k in range(3):
                work.tensors[SOURCE, j, k] = batch.tensors[m, j, k]
                work.tensors[INVERSE, j, k] = batch.inverses[m, j, k]
        scalar, position = (
            conductor.scalars[conductor.kinds[home]],
            row(batch.positions, m),
        )
        dipole = Dipole(position, home, scalar, batch.factors[m], stamp, *flags)
        add_cells(
            domain, rules, work, dipole, patches.inside, patches.cells[:count], entries
        )
        balance(domain, home, batch.values[m], entries)
        starts[m + 1] = entries.span[0] = entries.span[1]
    return True


def _inset(geometry: Geometry, dipoles: Places) -> Places:
    """Move dipoles that are on a face, an edge or a node just inside their cell."""
    shape, reference = geometry.mesh.shape, dipoles.reference
    far = reference.sum(axis=1) if shape.simplex else reference.max(axis=1)
    lacking = np.maximum(_MARGIN - np.minimum(reference.min(axis=1), 1 - far), 0)
    middle = shape.corners.mean(axis=0)
    reference = reference + lacking[:, None] / middle * (middle - reference)
    return Places(
        geometry.positions(dipoles.cells, reference), dipoles.cells, reference
    )
