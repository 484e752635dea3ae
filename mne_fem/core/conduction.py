"""Each cell's conductivity: its tissue's, its own, or a homogenised laminate's."""

import numpy as np

from .._runtime.arrays import Floats, Ints, unit_vectors
from ..geometry.cells import corner_jacobians
from ..head.head import Head
from ..head.tissue import barriers, each, is_intracranial, is_shell, mean_conductivity
from ..head.unfitted import UnfittedHead
from ..spaces.conductor import Conductor, make_conductor
from ..spaces.geometry import Geometry
from ..spaces.laminates import Laminates

# Rounds of averaging between neighbours in layered bone. Two leave a seventh more
# error, and eight gain little (`tests.benchmarks.constants --bone`).
_EXCHANGES = 4
_RATE = 1 / 5  # per face: with four faces, a cell keeps a positive weight of its own
_METAL = 100.0  # a conductor above this multiple of the brain's is a metal
# Metals are limited to this multiple, at which they are equipotentials to 0.1 %. More
# would drown the tissues' terms in rounding.
_PERFECT_CONDUCTOR = 1e5


def conductor_of(head: Head, like: tuple[Head, Conductor] | None = None) -> Conductor:
    """Return the conductivity throughout a head. `with_normals` completes it.

    ``like`` is the same head with other conductivities, and its conductor.
    """
    pairs: Floats = np.array([np.broadcast_to(t.conductivity, 2) for t in head.tissues])
    kinds, cells, own = head.mesh.labels.copy(), head.tensor_cells, head.tensors
    bases = np.zeros(len(own))
    if isinstance(head, UnfittedHead):
        mixed = np.flatnonzero(head.partial_volumes.mixed)
        kept = ~head.partial_volumes.mixed[cells]
        cells = np.concatenate([cells[kept], mixed])
        own = np.concatenate([own[kept], _homogenised(head, mixed, like)])
        bases = np.concatenate([bases[kept], _bases(head)[mixed]])
    kinds[cells] = len(pairs) + np.arange(len(own))
    tensors = np.concatenate([pairs[:, 1, None, None] * np.eye(3), own])
    excess = np.pad(pairs[:, 0] - pairs[:, 1], (0, len(own)))
    brain = pairs[head.source_tissues].max(initial=0) or pairs.max()
    contrasts = (np.einsum("nii->n", tensors) + excess) / (3 * brain)
    if contrasts.max() > _PERFECT_CONDUCTOR:
        scales = np.minimum(_PERFECT_CONDUCTOR / contrasts, 1)
        tensors, excess = tensors * scales[:, None, None], excess * scales
    return make_conductor(kinds, tensors, excess)._replace(
        bases=np.pad(bases, (len(pairs), 0)), metals=contrasts > _METAL
    )


def _homogenised(
    head: UnfittedHead, cells: Ints, like: tuple[Head, Conductor] | None
) -> Floats:
    """Return the mixed cells' tensors. Those of maps that are as in ``like`` stay."""
    found: Floats = np.empty((len(cells), 3, 3))
    volumes, wanted, before = head.partial_volumes, head.partial_volumes.mixed, head
    if like is not None and not like[1].metals.any():
        assert isinstance(like[0], UnfittedHead)
        before = like[0]
        pairs = zip(head.tissues, before.tissues, strict=True)
        changed = np.array([a.conductivity != b.conductivity for a, b in pairs])
        changed |= barriers(head.tissues) != barriers(before.tissues)
        touched = volumes.map_index[before.fractions[:, changed].any(axis=1)]
        wanted &= np.isin(volumes.map_index, touched)
        found = like[1].tensors[like[1].kinds[cells]]
    new = wanted[cells]
    # Layered bone averages its neighbours' normals, so pure cells need them too.
    if (brain := head.resolved_cells) is not None:
        wanted &= ~brain | (np.count_nonzero(before.fractions, axis=1) > 1)
    values = each(head.tissues, mean_conductivity)
    normals = volumes.normals(head.mesh, values, wanted)
    even = _even_in_bone(head, before.fractions.copy(), normals)
    found[new] = Laminates(*even, *tissue_tensors(head)).conductivities(cells[new])
    return found


def with_normals(conductor: Conductor, head: Head, geometry: Geometry) -> Conductor:
    """Add the radial direction at each node, if a tissue has one."""
    if head.normals is None or not conductor.excess.any():
        return conductor
    radial = unit_vectors(head.normals[geometry.parents].sum(axis=1))
    return conductor._replace(normals=radial)


def tissue_tensors(head: Head) -> tuple[Ints, Floats]:
    """Return each tissue's tensor in each mixed cell, as `Laminates` lists them."""
    mesh, n = head.mesh, len(head.tissues)
    tensors = [each(head.tissues, mean_conductivity)[:, None, None] * np.eye(3)]
    kinds = np.tile(np.arange(n, dtype=np.int32), (len(mesh.cells), 1))
    for label, tissue in enumerate(head.tissues):
        if isinstance(tissue.conductivity, tuple) and head.normals is not None:
            cells, (radial, tangential) = head.cells_with([label]), tissue.conductivity
            axes = unit_vectors(head.normals[mesh.cells[cells]].sum(axis=1))
            along = axes[:, :, None] * axes[:, None]
            kinds[cells, label] = sum(map(len, tensors)) + np.arange(len(cells))
            tensors.append(tangential * np.eye(3) + (radial - tangential) * along)
    own = sum(map(len, tensors)) + np.arange(len(head.tensors))
    kinds[head.tensor_cells, head.tensor_owners] = own
    return kinds, np.concatenate([*tensors, head.tensors])


def _even_in_bone(
    head: UnfittedHead, fractions: Floats, normals: Floats
) -> tuple[Floats, Floats]:
    """Return fractions and normals, evened out between neighbours in layered bone.

    Each cell cuts the skull's tables differently. Current would pick its way through
    those with the least compact bone, as it cannot through the tables themselves.
    Exchanges between cells keep each tissue's volume, and so the skull's resistance.
    """
    mesh, volumes = head.mesh, head.partial_volumes
    bone = [(m.present & barriers(head.tissues)).any() for m in volumes.maps]
    bone[0] &= not volumes.resolved
    # Electrodes read the layer right under them, which averaging would mix with others.
    if skin := np.bincount(volumes.map_index[mesh.boundary()[0]] + 1).argmax():
        bone[skin - 1] = np.False_
    plain = each(head.tissues, lambda t: not (is_shell(t) or is_intracranial(t)))
    plain[head.tensor_owners] = False
    filled = fractions[:, plain].sum(axis=1) > 1 - 1e-5
    cells = np.flatnonzero(filled & np.append(bone, False)[volumes.map_index])
    numbers = np.full(len(fractions) + 1, -1)
    numbers[cells] = np.arange(len(cells))
    others = numbers[mesh.neighbours[cells]]
    sizes = corner_jacobians(mesh.vertices, mesh.cells[cells])[:, :1]
    index = volumes.map_index[cells]
    joined = (others >= 0) & (index[others] == index[:, None])
    rates = joined * np.minimum(sizes[others, 0] / sizes, 1) * _RATE
    for array in (fractions, normals.reshape(-1, 9)):
        own = array[cells]
        for _ in range(_EXCHANGES):
            own += np.einsum("nf,nfk->nk", rates, own[others] - own[:, None])
        array[cells] = own
    # Bone lies in flat layers, so what the normals scatter by is noise.
    squares = normals[cells] @ normals[cells]
    normals[cells] = squares / (np.einsum("nii->n", squares)[:, None, None] + 1e-30)
    return fractions, normals


def _bases(head: Head) -> Floats:
    """Return for each cell a conductivity that few of its neighbours differ from."""
    values, inner = each(head.tissues, mean_conductivity), head.resolved_cells
    own = values[head.mesh.labels]
    return (
        own if inner is None else np.where(inner, values[head.source_tissues][0], own)
    )
