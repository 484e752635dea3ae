"""Moving a cell's integrals to the rows of the loads."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._jit import inlined
from ..._lanes import like, narrow, store, total
from ...spaces.vectors import row, scaled_sum
from .domain import Dipole, Domain, potentials_at
from .integrands import CUTOFFS, Work


class Entries(NamedTuple):
    """Loads as they are gathered."""

    slots: Array  # (n_rows,), one more than the last entry made for each row
    rows: Array  # (capacity,)
    weights: Array  # (capacity, 3)
    span: Array  # (2,), the current dipole's first entry, and the next free one


@inlined
def _entry(entries: Entries, number: int) -> np.uint64:
    """Return the current dipole's entry for a row, which starts at zero."""
    slot = entries.slots[np.uint64(number)] - 1
    if slot < entries.span[0]:
        slot = entries.span[1]
        entries.span[1] = entries.slots[np.uint64(number)] = slot + 1
        entries.rows[slot] = number
        for d in range(3):
            entries.weights[slot, d] = 0
    return np.uint64(slot)


@inlined
def _move(work: Work, i: int, k: int, number: int, entries: Entries) -> None:
    sums = work.sums
    x, y, z = narrow(sums, (i, k)), narrow(sums, (i, k + 1)), narrow(sums, (i, k + 2))
    totals, slot = (total(x), total(y), total(z)), _entry(entries, number)
    totals = scaled_sum(row(entries.weights, slot), 1.0, totals)
    for d in range(3):
        entries.weights[slot, d] = totals[d]
        store(sums, (i, k + d), like(x, 0))


@inlined
def flush(domain: Domain, work: Work, cell: int, bits: int, entries: Entries) -> None:
    """Move a cell's loads, and the currents at the nodes with these bits set."""
    for i in range(len(work.basis)):
        _move(work, i, 0, np.int64(domain.dofs[cell, i]), entries)
    for i in range(len(work.basis) if bits else 0):
        first = 2 * domain.size + 3 * domain.cell_nodes[cell, i]
        for k in range(3 * (bits >> i & 1)):
            _move(work, i, 3 + 3 * k, first + k, entries)
        for k in range(3, 12):
            store(work.sums, (i, k), like(narrow(work.sums, (i, k)), 0))


@inlined
def set_value(
    domain: Domain, work: Work, dipole: Dipole, cell: int, i: int, entries: Entries
) -> None:
    """Record the analytic potential at a cell's node."""
    slot = _entry(entries, domain.size + domain.dofs[cell, i])
    potentials = potentials_at(work, dipole, i)
    for d in range(3):
        entries.weights[slot, d] = work.nodal[CUTOFFS, i, 0] * potentials[d]


@inlined
def balance(domain: Domain, cell: int, values: Array, entries: Entries) -> None:
    """Make the loads sum to zero. What quadrature leaves arose next to the dipole."""
    charge = (0.0, 0.0, 0.0)
    for k in range(entries.span[0], entries.span[1]):
        charge = scaled_sum(
            charge, entries.rows[k] < domain.size, row(entries.weights, k)
        )
    for i in range(len(values)):
        slot = _entry(entries, np.int64(domain.dofs[cell, i]))
        for d in range(3):
            entries.weights[slot, d] -= values[i] * charge[d]
