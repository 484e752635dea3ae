"""Moving a cell's integrals to the rows of the loads."""

from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ..._runtime.jit import inlined
from ..._runtime.lanes import like, narrow, store, total
from ..._runtime.vectors import dot, row, scaled_sum
from .domain import Dipole, Domain, potentials_at
from .integrands import CUTOFFS, Workspace


class Entries(NamedTuple):
    """Loads as they are gathered."""

    slots: Ints  # (n_rows,), one more than the last entry made for each row
    rows: Ints  # (capacity,)
    weights: Floats  # (capacity, 3)
    span: Ints  # (2,), the current dipole's first entry, and the next free one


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
def _move(work: Workspace, i: int, k: int, number: int, entries: Entries) -> None:
    sums = work.sums
    x, y, z = narrow(sums, (i, k)), narrow(sums, (i, k + 1)), narrow(sums, (i, k + 2))
    totals, slot = (total(x), total(y), total(z)), _entry(entries, number)
    totals = scaled_sum(row(entries.weights, slot), 1.0, totals)
    for d in range(3):
        entries.weights[slot, d] = totals[d]
        store(sums, (i, k + d), like(x, 0))


@inlined
def flush(
    domain: Domain, work: Workspace, cell: int, bits: int, entries: Entries
) -> None:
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
    domain: Domain, work: Workspace, dipole: Dipole, cell: int, i: int, entries: Entries
) -> None:
    """Record the analytic potential at a cell's node."""
    slot = _entry(entries, domain.size + domain.dofs[cell, i])
    potentials = potentials_at(work, dipole, i)
    for d in range(3):
        entries.weights[slot, d] = work.nodal[CUTOFFS, i, 0] * potentials[d]


@inlined
def reflect(entries: Entries, normal: tuple[float, ...]) -> None:
    """Turn the entries so far into those of the unit dipoles' mirror images."""
    for k in range(entries.span[0], entries.span[1]):
        along = 2 * dot(row(entries.weights, k), normal) / dot(normal, normal)
        for d in range(3):
            entries.weights[k, d] -= along * normal[d]


@inlined
def balance(domain: Domain, cell: int, values: Floats, entries: Entries) -> None:
    """Make the loads sum to zero, by correcting those next to the dipole."""
    charge = (0.0, 0.0, 0.0)
    for k in range(entries.span[0], entries.span[1]):
        charge = scaled_sum(
            charge, entries.rows[k] < domain.size, row(entries.weights, k)
        )
    for i in range(len(values)):
        slot = _entry(entries, np.int64(domain.dofs[cell, i]))
        for d in range(3):
            entries.weights[slot, d] -= values[i] * charge[d]


@inlined
def close_current(
    domain: Domain, position: tuple[float, ...], entries: Entries, moments: Floats
) -> None:
    """Set the primary current to minus the net volume current, in a continuous space.

    That is the dipole's moment up to the quadrature's error, which it cancels. MEG
    would magnify that error for deep sources, whose two fields nearly cancel.
    """
    x = y = z = (0.0, 0.0, 0.0)
    for k in range(entries.span[0], entries.span[1]):
        number, weights = entries.rows[k], row(entries.weights, k)
        if number < domain.size:
            lever = scaled_sum(row(domain.nodes, number), -1.0, position)
        elif number >= 2 * domain.size:
            axis = (number - 2 * domain.size) % 3
            lever = (-1.0 * (axis == 0), -1.0 * (axis == 1), -1.0 * (axis == 2))
        else:
            continue
        x, y = scaled_sum(x, weights[0], lever), scaled_sum(y, weights[1], lever)
        z = scaled_sum(z, weights[2], lever)
    for k in range(3):
        moments[0, k], moments[1, k], moments[2, k] = x[k], y[k], z[k]
