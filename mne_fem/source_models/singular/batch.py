"""The compiled loop over dipoles."""

from typing import NamedTuple

from ..._runtime.arrays import Floats, Ints
from ..._runtime.jit import kernel
from ..._runtime.vectors import row, scaled_sum
from .domain import Dipole, Domain
from .entries import Entries, balance, close_current, reflect
from .integrands import INVERSE, SOURCE, Workspace
from .interfaces import Mirrors
from .patch import Patches, grow_patch
from .quadrature import Rules
from .terms import add_cells


class Batch(NamedTuple):
    """Dipoles, with the basis and conductivity at each, and arrays for results."""

    positions: Floats
    cells: Ints
    values: Floats  # of the cell's basis functions
    tensors: Floats  # sigma_0
    inverses: Floats
    factors: Floats
    mirrors: Mirrors
    starts: Ints  # as in `Loads`
    moments: Floats  # as `Loads.moments`


@kernel
def fill(
    domain: Domain,
    rules: Rules,
    work: Workspace,
    batch: Batch,
    patches: Patches,
    flags: tuple[bool, bool, bool],
    entries: Entries,
) -> bool:
    """Gather each dipole's entries. Return False if there might not be room."""
    conductor, (by_parts, projected, currents) = domain.conductor, flags
    for m in range(len(batch.cells)):
        home, position = batch.cells[m], row(batch.positions, m)
        count, stamp = grow_patch(patches, domain.corners, home, m + 1)
        most = min(5 * domain.dofs.shape[1] * count, len(entries.slots))
        if entries.span[1] + most > len(entries.rows):
            return False
        for i in range(3):
            for j in range(3):
                work.tensors[SOURCE, i, j] = batch.tensors[m, i, j]
                work.tensors[INVERSE, i, j] = batch.inverses[m, i, j]
        scalar, cells = conductor.scalars[conductor.kinds[home]], patches.cells[:count]
        # k (u_image - u_inf) in the dipole's tissue alone, then (1 + k) u_inf in all.
        k, image = batch.mirrors.strengths[m], row(batch.mirrors.positions, m)
        for part in range(0 if k else 2, 3):
            pole, alone = position if part else image, part < 2
            factor = batch.factors[m] * (k, -k, 1 + k)[part]
            options = by_parts, projected, currents and not alone, alone
            dipole = Dipole(pole, home, scalar, factor, stamp, *options)
            add_cells(domain, rules, work, dipole, patches.inside, cells, entries)
            if part == 0:
                reflect(entries, scaled_sum(image, -1.0, position))
        balance(domain, home, batch.values[m], entries)
        if currents and not len(domain.couplings.flux_weights):
            close_current(domain, position, entries, batch.moments[m])
        batch.starts[m + 1] = entries.span[0] = entries.span[1]
    return True
