"""Dividing a segmentation into zones, whose borders the mesh follows.

Within a zone, tissues share cells and are homogenised, which holds only up to some
contrast. So the inside of the skull, the barriers and the rest are zones, and each is
divided again wherever its conductivities are too far apart.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..._runtime.arrays import Floats, Ints, Mask
from ...geometry.tissue_map import TissueMap
from .grid import interfaces

_ENCLOSED = 8e-3  # m from the brain or CSF, up to which a venous sinus is inside
# Tissue that touches the brain and CSF this many times more than the scalp is inside.
_MIN_CONTACT_RATIO = 100
_NARROW = 0.05  # the brain ends where a slice has this share of its largest area
_CANAL = 0.01  # m of spinal canal beyond the brain's end that count as inside
_SMOOTH = 1.5  # times a ball's area, as for surfaces: a cortex has several times more


class TissueKinds(NamedTuple):
    """What the mesher knows of each tissue, as arrays of shape (n_tissues,)."""

    intracranial: Mask
    barrier: Mask  # bone, and whatever else conducts as poorly
    scalp: Mask
    sources: Mask
    conductivity: Floats  # (n_tissues, 2), the least and the greatest, S/m


def split_zones(
    whole: TissueMap, kinds: TissueKinds, limits: tuple[float, float], scale: float
) -> list[TissueMap]:
    """Return maps that add up to the whole, the brain's first.

    ``limits`` are the greatest contrasts within the brain's zone and within another.
    ``scale`` multiplies the lengths that hold for a human head.
    """
    inner, enclosed = _inside(whole, kinds)
    places = _places(whole, inner, enclosed, kinds.sources, scale)
    voxels = whole.voxels + len(whole.palette) * places
    counts = np.bincount(voxels.ravel(), minlength=3 * len(whole.palette))
    amounts = np.einsum("pm,mk->pk", counts.reshape(3, -1), whole.palette)

    # Each tissue's part of the head: in general, beside the brain, and down the canal.
    usual = np.where(inner, 0, np.where(kinds.barrier, 1, 2))
    parts = np.array([usual, np.where(enclosed, 0, usual), np.maximum(usual, 1)])
    canal = (np.arange(3) == 2)[:, None] & inner
    zones = []
    for part in range(3):
        own = (parts == part) & ~canal
        held = np.flatnonzero((own * amounts).any(axis=0))
        groups = group_by_contrast(held, kinds.conductivity, limits[part > 0])
        if part == 0:
            groups = _brain_first(groups, kinds, amounts.sum(axis=0), limits[1])
        zones += [own & np.isin(np.arange(len(inner)), group) for group in groups]
        # The canal needs no walls of its own, so it is part of the bone around it.
        if part == 1 and groups:
            zones[-1] |= canal
        elif part == 1 and (canal * amounts).any():
            zones.append(canal)

    voxels = (np.cumsum(counts > 0) - 1).astype(np.uint16)[voxels]
    voxels.flags.writeable = False
    palettes = (whole.palette * zone[:, None] for zone in zones)
    return [
        TissueMap(voxels, p.reshape(len(counts), -1)[counts > 0], whole.affine)
        for p in palettes
    ]


def group_by_contrast(tissues: Ints, conductivity: Floats, limit: float) -> list[Ints]:
    """Part tissues at the widest gaps in conductivity, until no group exceeds limit."""
    tissues = tissues[np.argsort(conductivity[tissues].prod(axis=1), kind="stable")]
    low, high = conductivity[tissues].T
    if not ((high[:, None] > limit * low) & ~np.eye(len(low), dtype=bool)).any():
        return [tissues] if len(tissues) else []
    halves = np.split(tissues, [(high[1:] / low[:-1]).argmax() + 1])
    return [g for half in halves for g in group_by_contrast(half, conductivity, limit)]


def _brain_first(
    groups: list[Ints], kinds: TissueKinds, volumes: Floats, limit: float
) -> list[Ints]:
    """Lead with the group that has most source tissue, and divide the others further.

    Only the first is resolved on a grid, so only there may sources lie in a mixture.
    """
    first = max(groups, key=lambda group: (kinds.sources * volumes)[group].sum())
    others = np.setdiff1d(np.concatenate(groups), first)
    sources = kinds.sources[others]
    rest = group_by_contrast(others[~sources], kinds.conductivity, limit)
    return [first, *others[sources, None], *rest]


def filled(tissues: TissueMap) -> Floats:
    """Return the volume fraction of all the tissues in each voxel."""
    return tissues.palette.sum(axis=1).astype(np.float32)[tissues.voxels]


def is_hollow(zone: TissueMap) -> bool:
    """Tell whether a zone is a shell: whether its middle is mostly something else."""
    own = np.argwhere(filled(zone)[::2, ::2, ::2] > 0.5)
    if not len(own):
        return False
    radius = np.sqrt(own.var(axis=0) @ (2 * zone.steps) ** 2)
    middle = zone.positions(2 * own.mean(axis=0, keepdims=True))
    return bool(zone.means(zone.palette, middle, 0.4 * radius).sum() < 0.5)


def is_smooth_body(whole: TissueMap, tissues: Mask) -> bool:
    """Tell whether some tissues have little more area than a ball of their volume."""
    own, voxel = np.pad(_mostly(whole, tissues), 1), whole.steps.prod()
    faces = [np.count_nonzero(np.diff(own, axis=axis)) for axis in range(3)]
    area = faces @ (voxel / whole.steps) / 1.5  # steps add a half, on average
    return bool(area < _SMOOTH * np.cbrt(36 * np.pi * (voxel * own.sum()) ** 2))


def _mostly(whole: TissueMap, tissues: Mask) -> Mask:
    return (whole.palette[:, tissues].sum(axis=1) > 0.5)[whole.voxels]


def _inside(whole: TissueMap, kinds: TissueKinds) -> tuple[Mask, Mask]:
    """Tell which tissues lie within the barriers, and which do so beside the brain."""
    inner, n = kinds.intracranial, len(kinds.sources)
    unknown = ~(inner | kinds.barrier | kinds.scalp) & kinds.barrier.any()
    if not unknown.any():
        return inner, unknown
    fractions = np.column_stack([whole.palette, 1 - whole.palette.sum(axis=1)])
    labels = fractions.argmax(axis=1).astype(np.int16)[whole.voxels]
    contacts = count_contacts(np.pad(labels, 1, constant_values=n), n + 1).toarray()
    skin = kinds.scalp | (np.arange(n) == contacts[n, :n].argmax())
    inside, outside = contacts[:n, :n] @ inner, contacts[:n, :n] @ skin
    unknown &= ~skin
    # Tissues of no known role are judged together with those that they touch.
    touching = contacts[:n, :n] * np.outer(unknown, unknown)
    clusters = scipy.sparse.csgraph.connected_components(touching)[1]
    shut = np.bincount(clusters, inside - _MIN_CONTACT_RATIO * outside) > 0
    wholly = unknown & shut[clusters]
    return inner | wholly, unknown & ~wholly & (inside > outside)


def _places(
    whole: TissueMap, inner: Mask, enclosed: Mask, sources: Mask, scale: float
) -> Ints:
    """Return 1 where enclosed tissue is beside the brain, 2 down the canal, else 0."""
    brain, cortex = _mostly(whole, inner), _mostly(whole, sources)
    places = np.zeros(brain.shape, np.uint16)
    if enclosed.any():
        steps = max(round(scale * _ENCLOSED / whole.steps.mean()), 1)
        room = _mostly(whole, enclosed)
        places[scipy.ndimage.binary_dilation(brain, iterations=steps, mask=room)] = 1
    for axis, step in enumerate(whole.steps):
        others = tuple({0, 1, 2} - {axis})
        areas, reach = brain.sum(axis=others), max(round(scale * _CANAL / step), 2)
        wide = np.flatnonzero((areas >= _NARROW * areas.max()) | cortex.any(others))
        far = np.moveaxis(places, axis, 0)
        far[: max(wide[0] - reach, 0)] = far[wide[-1] + reach + 1 :] = 2
    return places


def count_contacts(labels: Ints, count: int) -> scipy.sparse.csr_array:
    """Count the faces that each two labels share, as a symmetric matrix."""
    pairs = labels.ravel()[np.hstack([*map(np.stack, interfaces(labels))])]
    ones = np.ones(pairs.shape[1], np.int64)
    found = scipy.sparse.csr_array((ones, tuple(pairs)), (count, count))
    return found + found.T
