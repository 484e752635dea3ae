"""A head of tetrahedra that reads a segmentation at the image's own resolution."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from ..._runtime.arrays import Floats, Ints, Mask
from ..._runtime.log import logger
from ..._runtime.threads import together, with_spare_threads
from ...geometry.cells import face_pieces, submesh
from ...geometry.mesh import Mesh
from ...geometry.tissue_map import TissueMap, map_of_slabs
from ...head.contrast import Spans, conductivity_bounds
from ...head.head import Head, measure_folds
from ...head.partial_volumes import MAX_CONTRASTS, PartialVolumes
from ...head.tissue import (
    Tissue,
    barriers,
    each,
    is_intracranial,
    is_scalp,
    is_source,
    length_scale,
)
from ...meshing.cortex.filling import near_interfaces
from ...meshing.cortex.lattice import graded_lattice
from ...meshing.cortex.painting import (
    SPACING,
    VOXELS_PER_SPACING,
    WALL_BLUR,
    grid_around,
)
from ...meshing.islands import main_piece
from ...meshing.surfaces.sizes import check_size
from ...meshing.tetrahedra.tetgen import connect_in_box
from ...meshing.voxels.cleaving import cleave
from ...meshing.voxels.walls import level_sets
from ...meshing.voxels.zones import (
    TissueKinds,
    filled,
    is_hollow,
    is_smooth_body,
    split_zones,
)

# The least cranium, m³, and the voxel, m, for which the default spacing was chosen.
_ADULT, _ADULT_VOXEL = 9e-4, 1e-3
_MARGIN = 8  # spacings, or two of its longest edges: how far the lattice enters the air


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
) -> Head:
    """Mesh a map of a whole head, with nodes this far apart in the cortex, m.

    The lattice and the brain's grid have a point at the voxel index ``anchor``, along
    each axis.
    """
    zones = zones_of(whole, tissues, spans)
    volume = whole.volumes.sum()
    resolved = bool(zones[0].present.sum() > 1)
    check_size(volume / spacing**3 / (12 if resolved else 24), spacing)

    # The lattice lies along the image's axes, however the head was turned.
    upright = np.diag([*whole.steps, 1.0])
    to_head = whole.affine @ np.linalg.inv(upright)
    fine = near_interfaces(replace(zones[0], affine=upright), spacing)
    low, high = (
        -5 * spacing * np.ones(3),
        whole.voxels.shape * whole.steps + 5 * spacing,
    )
    shift = anchor * whole.steps

    def lattice() -> tuple[Floats, Ints]:
        points = graded_lattice(low, high, spacing, lambda x: fine(x + shift))
        near = _near_tissue(whole, _MARGIN * spacing, shift + points)
        return connect_in_box(shift + points[near])

    found, given = together(lambda: level_sets(zones, filled(whole)), lattice)
    walls, body, owners = found
    mesh, brain = together(
        partial(cleave, *given, walls, body, float(whole.steps.min())),
        partial(with_spare_threads, _brain_map, zones[0], spacing, anchor)
        if resolved
        else lambda: zones[0],
    )
    del found, given, walls, body
    vertices = mesh.vertices @ to_head[:3, :3].T + to_head[:3, 3]
    cells = mesh.cells if np.linalg.det(to_head) > 0 else mesh.cells[:, [1, 0, 2, 3]]
    mesh = Mesh(vertices, cells, owners[mesh.labels])
    if not (mesh.labels == 0).any():
        raise ValueError(
            f"No cell at a resolution of {1e3 * spacing:g} mm is source tissue. Use a "
            "finer resolution, and check which label has sources=True."
        )
    if (pieces := face_pieces(mesh, np.ones(len(cells), bool))).any():
        mesh = submesh(mesh, main_piece(pieces, mesh.labels == 0))[0]

    commonest = np.array([zone.volumes.argmax() for zone in zones])
    mixed = np.array([zone.present.sum() > 1 for zone in zones])
    zones[0], partial_volumes = brain, None
    map_index = np.where(mixed, np.cumsum(mixed) - 1, -1)[mesh.labels]
    mesh = mesh.with_labels(commonest[mesh.labels])
    if mixed.any():
        maps = tuple(zone for zone, used in zip(zones, mixed, strict=True) if used)
        partial_volumes = PartialVolumes(maps, map_index, resolved)
        mesh = partial_volumes.relabel(mesh)
    logger.info(
        f"Made {len(mesh.cells)} tetrahedra with {len(mesh.vertices)} vertices."
    )
    return measure_folds(Head(mesh, tuple(tissues), partial_volumes=partial_volumes))


def _near_tissue(whole: TissueMap, reach: float, points: Floats) -> Mask:
    """Tell which points, along the image's axes, are within about a reach of tissue."""
    held = np.asarray(whole.palette.any(axis=1))[whole.voxels]
    sizes = reach / 4 // whole.steps + 1
    for axis, size in enumerate(sizes.astype(int)):
        held = np.logical_or.reduceat(held, range(0, held.shape[axis], size), axis)
    widths = 2 * np.ceil(reach / (sizes * whole.steps)).astype(int) + 1
    blocks = (
        (points // (sizes * whole.steps)).astype(int).clip(0, np.array(held.shape) - 1)
    )
    return np.asarray(scipy.ndimage.maximum_filter(held, widths)[*blocks.T])


def _brain_map(zone: TissueMap, spacing: float, anchor: float) -> TissueMap:
    """Draw the inside of the skull, with smooth interfaces, on a finer grid."""
    held, ends = filled(zone) >= min(0.25, zone.palette.sum(axis=1).max()), []
    for others in (1, 2), (0, 2), (0, 1):
        ends.append(np.flatnonzero(held.any(axis=others))[[0, -1]] + [-1, 1])
    (low, high), step = np.transpose(ends), spacing / VOXELS_PER_SPACING / zone.steps
    low = anchor + step * np.floor((low - anchor) / step + 1e-3)
    corners = zone.positions(np.array([low, high]))
    grid = grid_around(corners, spacing, zone.affine[:3, :3])
    present = np.flatnonzero(zone.present).tolist()
    fractions = grid.sharp_fractions([zone.volume_of(k) for k in present], zone.affine)
    room = grid.sharp_inside(filled(zone), zone.affine, WALL_BLUR)

    def draw(planes: slice) -> list[Floats | None]:
        drawn = dict(zip(present, fractions(planes) * room(planes), strict=True))
        return [drawn.get(k) for k in range(zone.palette.shape[1])]

    return map_of_slabs(draw, grid.shape, grid.affine)
