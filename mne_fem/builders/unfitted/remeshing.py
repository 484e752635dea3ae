"""A head made again from its segmentation, for another resolution or contrast."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.log import logger
from ...geometry.tissue_map import TissueMap
from ...head.conductivity import with_tensors
from ...head.contrast import Spans, new_contrast
from ...head.head import Head
from ...meshing.cortex.painting import unsharp
from ...meshing.voxels.subvoxel import subvoxel_fractions
from ...meshing.voxels.walls import zones_at_corners
from ...meshing.voxels.zones import filled
from .voxels import default_spacing, voxel_head, zones_of

_UNSHARP = 1.5  # undoes the blur of a voxel, and of the mean of eight


def with_needed_walls(head: Head, before: Head, spans: Spans | None = None) -> Head:
    """Mesh a head again if tissues that share its cells have come to differ too much.

    With ``spans``, the mesh holds for every conductivity within those.
    """
    if not (contrast := new_contrast(head, before, spans)):
        return head
    if head.origin is None or head.origin.edited:
        raise contrast.refusal(
            ("Narrow the range. " if spans else "")
            + "A model from a segmentation is meshed for any conductivities that are "
            "set before its regions, and others take theirs as conductivity="
        )
    logger.info(f"Meshing again, to part {contrast.better} from {contrast.poorer}.")
    return remeshed(head, head.origin.spacing, spans=spans)


def remeshed(
    head: Head, spacing: float, *, resampled: bool = False, spans: Spans | None = None
) -> Head:
    """Return tetrahedra with the head's conductivities, but without its regions.

    With ``resampled``, they come from what the labels might have been on another grid.
    """
    assert head.origin is not None
    now = {tissue.name: tissue for tissue in head.tissues}
    tissues = [now.get(tissue.name, tissue) for tissue in head.origin.tissues]
    whole = subvoxel_fractions(head.origin.whole)
    if resampled:
        whole = subvoxel_fractions(_at_corners(whole, zones_of(whole, tissues)))
    new = voxel_head(whole, tissues, spacing, 0.5 if resampled else 0.0, spans)
    origin = replace(head.origin, spacing=spacing, edited=False)
    kept = {
        key: getattr(head, key)
        for key in ("subject", "subjects_dir", "frames", "provenance")
    }
    new = replace(new, origin=origin, **kept)
    for owner in np.unique(head.tensor_owners).tolist():
        if head.tissues[owner] not in tissues:
            continue
        own, tensor = head.tensor_owners == owner, np.full(len(head.mesh.cells), -1)
        tensor[head.tensor_cells[own]] = np.flatnonzero(own)
        label = tissues.index(head.tissues[owner])
        old, cells = head.cells_with([owner]), new.cells_with([label])
        nearest = KDTree(head.mesh.centers[old]).query(new.mesh.centers[cells])[1]
        has = (picks := tensor[old[nearest]]) >= 0
        new = with_tensors(new, cells[has], head.tensors[picks[has]], label)
    return new


def spacing_for_tetrahedra(head: Head) -> float:
    """Return the resolution, m, of the tetrahedra that stand in for these hexahedra."""
    assert (origin := head.origin) is not None
    return max(origin.spacing, default_spacing(origin.whole, origin.tissues))


def _at_corners(whole: TissueMap, zones: Sequence[TissueMap]) -> TissueMap:
    """Return the labels at the voxels' corners: the zone, and its commonest tissue."""
    owners, count = zones_at_corners(zones, filled(whole)), whole.palette.shape[1]
    labels = np.zeros(owners.shape, np.uint16)
    most = np.full(owners.shape, -np.inf, np.float32)
    for tissue in np.flatnonzero(whole.present).tolist():
        values = unsharp(whole.volume_of(tissue), 0.7, _UNSHARP)
        for _ in range(3):
            values = np.moveaxis(values[1:] + values[:-1], 0, -1)
        allowed = np.array([*(zone.present[tissue] for zone in zones), False])
        better = allowed[owners] & (values > most)
        labels[better], most[better] = tissue + 1, values[better]
    affine = whole.affine.copy()
    affine[:3, 3] += affine[:3, :3].sum(axis=1) / 2
    return TissueMap(labels, np.eye(count + 1, count, -1), affine)
