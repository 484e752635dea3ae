"""Giving a region of a head, such as a burr hole or a resection, its own tissue."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from .._runtime.arguments import check_number
from .._runtime.arrays import Floats, Ints, Mask, format_mm
from .._runtime.log import logger
from ..geometry.cells import corner_jacobians
from ..geometry.level_sets import Indicator, cut_along
from ..geometry.tissue_map import TissueMap
from .conductivity import with_needed_directions
from .contrast import new_contrast
from .head import Head
from .partial_volumes import MAX_CONTRASTS, PartialVolumes, paint
from .refinement import on_finer_mesh
from .tissue import Tissue, check_names, each, find_tissues, mean_conductivity
from .unfitted import UnfittedHead


def with_region(
    head: Head,
    contains: Indicator,
    tissue: Tissue | str,
    within: str | Sequence[str] | None,
    resolution: float,
) -> Head:
    """Do the work of `HeadModel.with_region`."""
    check_number(resolution, "resolution", 0.1, unit="mm")
    if isinstance(tissue, str):
        tissue = head.tissues[find_tissues(head.tissues, tissue)[0]]
    if not isinstance(tissue, Tissue):
        raise TypeError(
            'tissue must be a name or a Tissue, such as Tissue("hole", 0.33), got '
            f"{tissue!r}."
        )
    tissues = head.tissues + (() if tissue in head.tissues else (tissue,))
    check_names(tissues)
    names = [t.name for t in head.tissues] if within is None else within
    replaceable = find_tissues(head.tissues, names)
    label = tissues.index(tissue)
    before, head = head, _widened(head, tissues)
    free, drawn = np.isin(np.arange(len(tissues)), replaceable), 0.0
    if (inner := head.resolved_cells) is not None:
        # The brain's map takes the region, unless that needs a wall of its own.
        brain = head.maps[0]
        values = each(tissues, mean_conductivity)[brain.present | _only(label, free)]
        walled = values.max() > MAX_CONTRASTS[0] * values.min()
        painted, drawn = paint(brain, contains, None if walled else label, replaceable)
        if walled and drawn:
            head, cells = _cut(head, _within(brain, contains, free), inner, resolution)
            head = _fill(head, cells, label)
        head = _with_maps(head, (painted, *head.maps[1:]))
    head, volume = _outside_the_brain(head, contains, label, free, resolution)
    volume, mesh = volume + drawn, head.mesh
    if not volume:
        low, high = mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)
        raise ValueError(
            f"The region holds no cell of {names}. Check its frame and unit (the head "
            f"spans {format_mm(low)} to {format_mm(high)}, and a function is given "
            "metres), or use a finer resolution."
        )
    logger.info(f"Gave {1e6 * volume:.3g} ml to {tissue.name}.")
    if isinstance(head, UnfittedHead):
        head = replace(head, mesh=head.partial_volumes.relabel(mesh))
    head = replace(head, origin=head.origin and replace(head.origin, edited=True))
    head = _without_empty_tissues(head)
    if contrast := new_contrast(head, before):
        raise contrast.refusal(
            "Add the other tissue to within=, or give the region a label in the "
            "segmentation"
        )
    return with_needed_directions(head)


def _only(label: int, like: Mask) -> Mask:
    return np.asarray(np.arange(len(like)) == label)


def _with_maps(
    head: Head, maps: Sequence[TissueMap], index: Ints | None = None
) -> Head:
    assert isinstance(head, UnfittedHead)
    index = head.partial_volumes.map_index if index is None else index
    volumes = replace(head.partial_volumes, maps=tuple(maps), map_index=index)
    return replace(head, partial_volumes=volumes)


def _widened(head: Head, tissues: tuple[Tissue, ...]) -> Head:
    """Return the head with more tissues, which as yet lie nowhere."""
    wider = (0, 0), (0, len(tissues) - len(head.tissues))
    if maps := [replace(m, palette=np.pad(m.palette, wider)) for m in head.maps]:
        head = _with_maps(head, maps)
    return replace(head, tissues=tissues)


def _within(tissues: TissueMap, contains: Indicator, free: Mask) -> Indicator:
    """Limit a region to where the free tissues prevail over the map's others."""
    table = tissues.palette @ np.column_stack([free, ~free])

    def limited(points: Floats) -> Mask:
        inside = np.array(contains(points))
        inside[inside] = np.greater_equal(*tissues.means(table, points[inside]).T)
        return inside

    return limited


def _cut(
    head: Head, contains: Indicator, among: Mask, resolution: float
) -> tuple[Head, Mask]:
    """Cut some cells along a region's boundary, and tell which pieces lie inside."""
    if head.mesh.shape.simplex and among.any():
        mesh, parents = cut_along(head.mesh, contains, among, 1e-3 * float(resolution))
        head, among = on_finer_mesh(head, mesh, parents), among[parents]
    inside = among.copy()
    if among.any():
        inside[among] = contains(head.mesh.centers[among])
    return head, inside


def _fill(head: Head, cells: Mask, label: int) -> Head:
    """Give whole cells to a tissue."""
    head = head.only_tensors(~cells[head.tensor_cells])
    if isinstance(head, UnfittedHead):
        index = np.where(cells, -1, head.partial_volumes.map_index)
        head = _with_maps(head, head.maps, index)
    labels = np.where(cells, label, head.mesh.labels)
    return replace(head, mesh=head.mesh.with_labels(labels))


def _volumes(head: Head, cells: Mask) -> Floats:
    jacobians = corner_jacobians(head.mesh.vertices, head.mesh.cells[cells])
    return np.asarray(jacobians.mean(axis=1) / (6 if head.mesh.shape.simplex else 1))


def _outside_the_brain(
    head: Head, contains: Indicator, label: int, free: Mask, resolution: float
) -> tuple[Head, float]:
    """Give the region the free tissues of cells outside a resolved brain.

    A cell that also holds other tissues goes on to read a map, in which the region's
    tissue stands for the free ones. The volume that was taken is returned too, m³.
    """
    among = np.zeros(len(head.mesh.cells), bool)
    among[head.cells_with(np.flatnonzero(free).tolist())] = True
    if (inner := head.resolved_cells) is not None:
        among &= ~inner
    head, whole = _cut(head, contains, among, resolution)
    volume = 0.0
    if isinstance(head, UnfittedHead):
        volumes = head.partial_volumes
        maps, index = list(volumes.maps), volumes.map_index.copy()
        for number, tissues in enumerate(volumes.maps):
            cells = whole & (index == number)
            if not (cells.any() and (tissues.present & ~free).any()):
                continue
            volume += _volumes(head, cells) @ head.fractions[cells] @ free
            palette = tissues.palette * ~free
            palette[:, label] += tissues.palette @ free
            maps.append(replace(tissues, palette=palette))
            index[cells], whole = len(maps) - 1, whole & ~cells
        lost = (index != volumes.map_index)[head.tensor_cells] & free[
            head.tensor_owners
        ]
        head = _with_maps(head.only_tensors(~lost), maps, index)
    return _fill(head, whole, label), float(volume + _volumes(head, whole).sum())


def _without_empty_tissues(head: Head) -> Head:
    used = np.bincount(head.mesh.labels, minlength=len(head.tissues)) > 0
    if isinstance(head, UnfittedHead):
        volumes = head.partial_volumes
        read = np.isin(np.arange(len(volumes.maps)), volumes.map_index)
        index = np.append(np.cumsum(read) - 1, -1)[volumes.map_index]
        maps = list(compress(volumes.maps, read))
        used |= np.any([used, *(tissues.present for tissues in maps)], axis=0)
        maps = [replace(m, palette=m.palette[:, used]) for m in maps]
        resolved = volumes.resolved and bool(read[0])
        volumes = PartialVolumes(tuple(maps), index, resolved)
        head = replace(head, partial_volumes=volumes) if maps else head.fitted()
    tissues, numbers = tuple(compress(head.tissues, used)), np.cumsum(used) - 1
    if not any(tissue.sources for tissue in tissues):
        raise ValueError(
            "The region replaces all of the tissue that may hold dipoles. Make it "
            "smaller, limit it with `within`, or give its Tissue sources=True."
        )
    head = head.only_tensors(used[head.tensor_owners])
    mesh, owners = head.mesh.with_labels(numbers[head.mesh.labels]), head.tensor_owners
    head = replace(head, mesh=mesh, tissues=tissues)
    return head.with_tensor_list(head.tensor_cells, head.tensors, numbers[owners])
