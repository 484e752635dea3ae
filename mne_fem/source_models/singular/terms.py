"""Which integrals each cell and each face needs."""

from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Ints
from ..._runtime.jit import inlined, kernel
from .domain import Dipole, Domain, gather, patch_corners
from .entries import Entries, flush, set_value
from .integrands import CURRENT, CUTOFFS, LOAD, OUTFLOW, SIGMA, SOURCE, Term, Workspace
from .quadrature import Rules, integrate


class _Side(NamedTuple):
    """A cell as the dipole sees it. Outside the mesh, all its numbers are 0."""

    cell: int
    kind: np.int64
    bits: int  # its corners in the patch
    full: float  # 1 if chi is 1 throughout, else 0
    s: float  # s_K
    scalar: float  # its conductivity if that is isotropic, else 0
    matched: bool  # whether it is in the patch, with sigma = s_K sigma_0


@inlined
def _side(domain: Domain, dipole: Dipole, inside: Ints, cell: int) -> _Side:
    kinds = domain.conductor.kinds
    if cell < 0 or (dipole.alone and kinds[cell] != kinds[dipole.cell]):
        return _Side(-1, np.int64(0), 0, 0.0, 0.0, 0.0, False)
    conductor, bits = domain.conductor, patch_corners(domain, dipole, inside, cell)
    kind = np.int64(conductor.kinds[cell])
    scalar = conductor.scalars[kind]
    if bits + 1 != 1 << domain.corners.shape[1]:
        return _Side(cell, kind, bits, 0.0, 0.0, scalar, False)
    if (
        scalar > 0
        and dipole.scalar > 0
        and (dipole.by_parts or scalar == dipole.scalar)
    ):
        return _Side(cell, kind, bits, 1.0, scalar / dipole.scalar, scalar, True)
    same = kind == conductor.kinds[dipole.cell] and conductor.excess[kind] == 0
    return _Side(cell, kind, bits, 1.0, 1.0, scalar, same)


@kernel
def add_cells(
    domain: Domain,
    rules: Rules,
    work: Workspace,
    dipole: Dipole,
    inside: Ints,
    cells: Ints,
    entries: Entries,
) -> None:
    """Add what these cells contribute. ``work`` holds sigma_0 and its inverse."""
    broken = len(domain.couplings.flux_weights) > 0
    for cell in cells:
        here = _side(domain, dipole, inside, cell)
        if here.cell < 0:
            continue
        radius, magnetic = 0.0, 0  # the cell's radius, and bits for nodes with currents
        currents = dipole.currents and here.scalar == 0
        if (currents or not here.matched) if here.full else not broken:
            radius = gather(domain, work, dipole, cell, here.bits)
            magnetic = -int(currents)
            term = _cell_term(domain, work, dipole, here, currents)
            integrate(rules, work, term, np.int64(-1), radius)

        faces = -1 if broken or here.full else domain.borders[cell]
        for face in range(domain.neighbours.shape[1] if faces else 0):
            if not faces >> face & 1:
                continue
            there = _side(
                domain, dipole, inside, np.int64(domain.neighbours[cell, face])
            )
            needed, term = _face_term(domain, work, dipole, here, there, face)
            if not needed:
                continue
            if radius == 0:
                radius = gather(domain, work, dipole, cell, here.bits)
            if not (broken or _touches(domain, work, face)):
                continue
            integrate(rules, work, term, face, radius)
            for i in domain.face_nodes[face]:
                magnetic |= term.currents << i
                if (there.cell < 0 and not dipole.alone) or (
                    term.currents and not broken
                ):
                    set_value(domain, work, dipole, cell, i, entries)
            magnetic |= -int(term.outflow)
        if radius > 0:
            flush(domain, work, cell, magnetic, entries)


@inlined
def _cell_term(
    domain: Domain, work: Workspace, dipole: Dipole, here: _Side, currents: bool
) -> Term:
    """Set the tensors of a cell's volume integral, and return its `Term`."""
    for j in range(3):
        for k in range(3):
            sigma = domain.conductor.tensors[here.kind, j, k]
            work.tensors[LOAD, j, k] = sigma - here.s * work.tensors[SOURCE, j, k]
            work.tensors[SIGMA, j, k] = sigma
    outflow = dipole.currents and domain.couplings.conservative and not here.matched
    own, excess = here.cell == dipole.cell, domain.conductor.excess[here.kind]
    return Term(
        dipole.factor,
        dipole.projected,
        not here.full,
        currents,
        own,
        excess,
        0.0,
        0.0,
        outflow,
    )


@inlined
def _face_term(
    domain: Domain,
    work: Workspace,
    dipole: Dipole,
    here: _Side,
    there: _Side,
    face: int,
) -> tuple[bool, Term]:
    """Tell whether this side must integrate over a face, and if so set the tensors."""
    couplings, outer = domain.couplings, there.cell < 0
    # What both sides share is left to the one in the patch, or else the first.
    leads = outer or (here.full, there.cell) > (there.full, here.cell)
    # The weights of sigma_0 in the load, and of both sides' sigma in the mean flux.
    source, near, far = here.s - there.s, 0.0, 0.0
    isotropic = here.scalar - there.scalar
    penalty, weighting = 0.0, 1.0 * (dipole.alone and outer)
    broken = len(couplings.flux_weights) > 0
    if broken:
        source = here.s
        isotropic = here.full * here.scalar - there.full * there.scalar
        weighting, jump = (
            couplings.flux_weights[here.cell, face],
            here.full - there.full,
        )
        near, far = here.full * weighting, there.full * (1 - weighting)
        penalty, weighting = (
            jump * couplings.penalties[here.cell, face],
            jump * weighting,
        )
    # Green's formula also gives the current in the dipole's own anisotropic cell.
    own = 1.0 * (here.cell == dipole.cell) - 1.0 * (there.cell == dipole.cell)
    own *= dipole.scalar == 0
    currents = dipole.currents and leads and (isotropic != 0 or own != 0)
    if broken:
        smooth = here.matched and there.matched and here.kind == there.kind
        needed = currents or (here.full + there.full > 0 and not smooth)
    else:
        needed = leads and (source != 0 or currents or outer)
    tensors, sigmas = work.tensors, domain.conductor.tensors
    for j in range(3 if needed else 0):
        for k in range(3):
            sigma, sigma_0 = sigmas[here.kind, j, k], tensors[SOURCE, j, k]
            mean = near * sigma + far * sigmas[there.kind, j, k]
            tensors[SIGMA, j, k], tensors[LOAD, j, k] = sigma, source * sigma_0 - mean
            tensors[OUTFLOW, j, k] = here.matched * sigma - mean
            tensors[CURRENT, j, k] = own * sigma_0 + (j == k) * isotropic
    tapered = not (here.full or broken)
    outflow = dipole.currents and couplings.conservative
    return needed, Term(
        dipole.factor,
        dipole.projected,
        tapered,
        currents,
        False,
        0.0,
        penalty,
        weighting,
        outflow,
    )


@inlined
def _touches(domain: Domain, work: Workspace, face: int) -> bool:
    """Tell whether chi is anywhere above zero on a face."""
    cutoff = 0.0
    for i in domain.face_nodes[face]:
        cutoff += work.nodal[CUTOFFS, i, 0]
    return cutoff > 0
