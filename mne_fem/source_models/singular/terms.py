"""Which integrals each cell and face needs, and the rows that they go to."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._jit import inlined, kernel
from ..._lanes import like, narrow, store, total
from ...spaces.conductor import Conductor
from ...spaces.space import Couplings
from ...spaces.vectors import dot, row, times
from .integrands import (
    CURRENT,
    CUTOFFS,
    INVERSE,
    LOAD,
    NORMALS,
    OFFSETS,
    OUTFLOW,
    POTENTIALS,
    SIGMA,
    SOURCE,
    Term,
    Work,
    tensor,
)
from .quadrature import Rules, integrate


class Domain(NamedTuple):
    """A space, as arrays."""

    nodes: Array
    cell_nodes: Array
    corners: Array  # (n_cells, n_corners), the mesh's own vertex numbers
    neighbours: Array
    dofs: Array
    size: int
    parents: Array  # (n_local, 2), the corners that each local node lies between
    face_nodes: Array
    conductor: Conductor
    couplings: Couplings


class Dipole(NamedTuple):
    """One position, and how to treat it."""

    position: tuple[float, float, float]
    cell: int
    scalar: float  # sigma_0 if it is isotropic, else 0
    factor: float
    stamp: int  # marks its patch's vertices
    by_parts: bool  # whether s_K is sigma / sigma_0 where it can be
    projected: bool
    currents: bool


class Entries(NamedTuple):
    """Loads as they are gathered."""

    slots: Array  # (n_rows,), one more than the last entry made for each row
    rows: Array  # (capacity,)
    weights: Array  # (capacity, 3)
    span: Array  # (2,), the current dipole's first entry, and the next free one


@inlined
def entry(entries: Entries, number: int) -> int:
    """Return the current dipole's entry for a row, which starts at zero."""
    slot = entries.slots[number] - 1
    if slot < entries.span[0]:
        slot = entries.span[1]
        entries.span[1] = entries.slots[number] = slot + 1
        entries.rows[slot] = number
        for d in range(3):
            entries.weights[slot, d] = 0
    return slot


@inlined
def _factors(
    domain: Domain, dipole: Dipole, inside: Array, cell: int
) -> tuple[float, float, float]:
    """Return for a cell: whether chi is 1 throughout, s_K, and its isotropic sigma."""
    if cell < 0:
        return 0.0, 0.0, 0.0
    scalar = domain.conductor.scalars[domain.conductor.kinds[cell]]
    for i in range(domain.corners.shape[1]):
        if inside[domain.corners[cell, i]] != dipole.stamp:
            return 0.0, 0.0, scalar
    by_parts = dipole.by_parts and scalar > 0 and dipole.scalar > 0
    return 1.0, scalar / dipole.scalar if by_parts else 1.0, scalar


@kernel
def add_cells(
    domain: Domain,
    rules: Rules,
    work: Work,
    dipole: Dipole,
    inside: Array,
    cells: Array,
    entries: Entries,
) -> None:
    """Add what these cells contribute. ``work`` holds sigma_0 and its inverse."""
    conductor, couplings, tensors = domain.conductor, domain.couplings, work.tensors
    broken, n = len(couplings.shares) > 0, domain.cell_nodes.shape[1]
    source_kind = conductor.kinds[dipole.cell]
    for cell in cells:
        kind, own = conductor.kinds[cell], cell == dipole.cell
        full, s, scalar = _factors(domain, dipole, inside, cell)
        tapered, excess = not (full or broken), conductor.excess[kind]
        radius, magnetic = 0.0, 0  # the nodes with currents, as bits

        currents = dipole.currents and scalar == 0
        matched = (kind == source_kind and excess == 0) or (
            scalar > 0 and (scalar == dipole.scalar or s != 1)
        )
        if tapered or (full and (currents or not matched)):
            radius = _gather(domain, work, dipole, inside, cell)
            for j in range(3):
                for k in range(3):
                    tensors[LOAD, j, k] = conductor.tensors[kind, j, k]
                    tensors[LOAD, j, k] -= s * tensors[SOURCE, j, k]
            term = Term(
                dipole.factor,
                dipole.projected,
                tapered,
                currents,
                own,
                excess,
                0.0,
                0.0,
            )
            integrate(rules, work, term, -1, radius)
            magnetic = -1 if currents else 0

        for face in range(domain.neighbours.shape[1]):
            other = np.int64(domain.neighbours[cell, face])
            if 0 <= other < cell and not broken:
                continue
            other_full, other_s, other_scalar = _factors(domain, dipole, inside, other)
            # The weights of sigma_0, and of both cells' sigma in the mean flux.
            source, near, far, jump = s - other_s, 0.0, 0.0, 0.0
            isotropic = scalar - other_scalar
            if broken:
                source, isotropic = s, full * scalar - other_full * other_scalar
                if other >= 0:
                    share, jump = couplings.shares[cell, face], full - other_full
                    near, far = full * share, other_full * (1 - share)
                alike = other >= 0 and conductor.kinds[other] == kind
                if full == other_full == 0 or (
                    jump == 0 and alike and matched and scalar > 0
                ):
                    continue
            # Green's formula also serves the dipole's cell if that is anisotropic.
            singular = (dipole.scalar == 0) * (1.0 * own - 1.0 * (other == dipole.cell))
            currents = dipole.currents and not 0 <= other < cell
            currents = currents and (isotropic != 0 or singular != 0)
            if not (broken or source != 0 or currents or other < 0):
                continue
            if radius == 0:
                radius = _gather(domain, work, dipole, inside, cell)
            if not broken and not _touches(domain, work, face):
                continue
            for j in range(3):
                for k in range(3):
                    mean = near * conductor.tensors[kind, j, k]
                    mean += far * conductor.tensors[conductor.kinds[other], j, k]
                    tensors[LOAD, j, k] = source * tensors[SOURCE, j, k] - mean
                    tensors[OUTFLOW, j, k] = full * conductor.tensors[kind, j, k] - mean
                    tensors[CURRENT, j, k] = singular * tensors[SOURCE, j, k]
                tensors[CURRENT, j, j] += isotropic
            penalty = jump * couplings.penalties[cell, face] if jump else 0.0
            share = jump * couplings.shares[cell, face] if jump else 0.0
            term = Term(
                dipole.factor,
                dipole.projected,
                tapered,
                currents,
                own,
                0.0,
                penalty,
                share,
            )
            integrate(rules, work, term, face, radius)
            for i in domain.face_nodes[face]:
                magnetic |= currents << i
                if other < 0 or (currents and not broken):
                    _set_value(domain, work, dipole, cell, i, entries)
            if broken and dipole.currents:
                _add_outflow(domain, work, cell, face, entries)
            for d in range(3):
                store(work.sums, (n, d), like(narrow(work.sums, (n, d)), 0))
        if radius > 0:
            _flush(domain, work, cell, magnetic, entries)


@inlined
def _gather(
    domain: Domain, work: Work, dipole: Dipole, inside: Array, cell: int
) -> float:
    """Copy a cell's data into ``work``, and return its radius."""
    nodal, conductor, longest = work.nodal, domain.conductor, 0.0
    kind = conductor.kinds[cell]
    for i in range(nodal.shape[1]):
        node, squared = domain.cell_nodes[cell, i], 0.0
        a, b = domain.parents[i, 0], domain.parents[i, 1]
        ends = inside[domain.corners[cell, a]], inside[domain.corners[cell, b]]
        nodal[CUTOFFS, i, 0] = 0.5 * (ends[0] == dipole.stamp) + 0.5 * (
            ends[1] == dipole.stamp
        )
        for k in range(3):
            nodal[OFFSETS, i, k] = domain.nodes[node, k] - dipole.position[k]
            squared += (nodal[OFFSETS, i, k] - nodal[OFFSETS, 0, k]) ** 2
            if conductor.excess[kind]:
                nodal[NORMALS, i, k] = conductor.normals[node, k]
        longest = max(longest, squared)
        if dipole.projected:
            potentials = _potentials(work, dipole, i)
            for d in range(3):
                nodal[POTENTIALS, i, d] = potentials[d]
    for j in range(3):
        for k in range(3):
            work.tensors[SIGMA, j, k] = conductor.tensors[kind, j, k]
    return 0.7 * np.sqrt(longest)


@inlined
def _touches(domain: Domain, work: Work, face: int) -> bool:
    """Tell whether chi is anywhere above zero on a face."""
    cutoff = 0.0
    for i in domain.face_nodes[face]:
        cutoff += work.nodal[CUTOFFS, i, 0]
    return cutoff > 0


@inlined
def _potentials(work: Work, dipole: Dipole, i: int) -> tuple[float, float, float]:
    x = row(work.nodal[OFFSETS], i)
    y = times(tensor(work, INVERSE), x)
    squared = np.float64(dot(x, y))
    size = dipole.factor / (squared * np.sqrt(squared))
    return size * y[0], size * y[1], size * y[2]


@inlined
def _set_value(
    domain: Domain, work: Work, dipole: Dipole, cell: int, i: int, entries: Entries
) -> None:
    slot = entry(entries, domain.size + domain.dofs[cell, i])
    potentials = _potentials(work, dipole, i)
    for d in range(3):
        entries.weights[slot, d] = work.nodal[CUTOFFS, i, 0] * potentials[d]


@inlined
def _add_outflow(
    domain: Domain, work: Work, cell: int, face: int, entries: Entries
) -> None:
    """Add the current that takes w's own outflow through a face to the conserved one."""
    n = len(work.basis)
    for d in range(3):
        outflow = total(narrow(work.sums, (n, d))) / n
        for k in range(3 * (domain.neighbours[cell, face] >= 0)):
            for i in range(n):
                slot = entry(
                    entries, 2 * domain.size + 3 * domain.cell_nodes[cell, i] + k
                )
                entries.weights[slot, d] += (
                    outflow * domain.couplings.levers[cell, face, k]
                )


@inlined
def _flush(
    domain: Domain, work: Work, cell: int, magnetic: int, entries: Entries
) -> None:
    """Move a cell's sums to their rows."""
    zero = like(narrow(work.sums, (0, 0)), 0)
    for i in range(len(work.basis)):
        for k in range(4 if magnetic else 1):
            if k == 0 or magnetic >> i & 1:
                number = np.int64(domain.dofs[cell, i])
                if k > 0:
                    number = 2 * domain.size + 3 * domain.cell_nodes[cell, i] + k - 1
                slot = entry(entries, number)
                for d in range(3):
                    entries.weights[slot, d] += total(narrow(work.sums, (i, 3 * k + d)))
            for d in range(3):
                store(work.sums, (i, 3 * k + d), zero)
