"""The painter of segmentations."""

from collections.abc import Sequence

import numpy as np

from ..._runtime.threads import side_by_side
from ...geometry.tissue_map import TissueMap
from ...head.contrast import Spans, conductivity_bounds
from ...head.head import Head
from ...head.partial_volumes import MAX_CONTRASTS
from ...head.tissue import (
    Tissue,
    barriers,
    each,
    is_intracranial,
    is_scalp,
    is_source,
    length_scale,
)
from ...meshing.cortex.painting import (
    SPACING,
)
from ...meshing.voxels.walls import RIM, walls_between
from ...meshing.voxels.zones import (
    TissueKinds,
    filled,
    is_hollow,
    is_smooth_body,
    split_zones,
)
from .painting import BrainPainter, Painting, check_lattice, mesh_head, paint_brain

# The least cranium, m³, and the voxel, m, for which the default spacing was chosen.
_ADULT, _ADULT_VOXEL = 9e-4, 1e-3


def zones_of(
    whole: TissueMap, tissues: Sequence[Tissue], spans: Spans | None = None
) -> list[TissueMap]:
    """Return the parts of a map whose borders a mesh must follow, the brain's first."""
    sources = each(tissues, is_source)
    kinds = TissueKinds(
        each(tissues, is_intracranial) | sources,
        barriers(tissues),
        each(tissues, is_scalp),
        sources,
        conductivity_bounds(tissues, spans),
    )
    scale = length_scale(cranial_volume(whole, tissues))
    zones = split_zones(whole, kinds, MAX_CONTRASTS, scale)
    # A mesh that can follow the sources' boundary is better than the correction for a
    # cortex. And in a hollow zone that correction's three fields are nearly dependent.
    mixed = zones[0].present.sum() > 1
    if mixed and (is_smooth_body(whole, sources) or is_hollow(zones[0])):
        return split_zones(whole, kinds, (1, MAX_CONTRASTS[1]), scale)
    return zones


def cranial_volume(whole: TissueMap, tissues: Sequence[Tissue]) -> float:
    """Return the volume of the brain and the CSF, m³."""
    inner = each(tissues, is_intracranial) | each(tissues, is_source)
    return float(whole.volumes[inner].sum())


def default_spacing(whole: TissueMap, tissues: Sequence[Tissue]) -> float:
    """Return an adult's, m, in proportion to the brain as far as the voxels allow."""
    volume = cranial_volume(whole, tissues)
    factor = max(np.cbrt(volume / _ADULT), whole.steps.min() / _ADULT_VOXEL)
    return float(SPACING * min(factor, length_scale(volume)))


def voxel_head(
    whole: TissueMap,
    tissues: Sequence[Tissue],
    spacing: float,
    anchor: float = 0.0,
    spans: Spans | None = None,
    painter: BrainPainter | None = None,
) -> Head:
    """Mesh a map of a whole head, with nodes this far apart in the cortex, m.

    The lattice and the brain's grid have a point at the voxel index ``anchor``, along
    each axis. A ``painter`` draws the brain finer than the map does.
    """
    maps = zones_of(whole, tissues, spans)
    zones = [z if z.present.sum() > 1 else int(z.present.argmax()) for z in maps]
    resolved = painter is not None or isinstance(zones[0], TissueMap)
    check_lattice(whole.volumes.sum(), spacing, resolved)
    zones[0], walls = side_by_side(
        lambda: (
            paint_brain(maps[0], spacing, painter, anchor) if resolved else zones[0]
        ),
        lambda: walls_between(maps, filled(whole)),
    )
    return mesh_head(Painting(tuple(tissues), zones, walls, spacing), anchor + RIM)
