"""The one description of a detailed head, and the one way to mesh it.

A painter turns its input into a `Painting`: volume fractions for each zone, and a level
set for each wall between zones. `mesh_head` cuts a lattice along those walls. It never
sees a triangle of the user's, so no surface can make it fail.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from ..._runtime import warmup
from ..._runtime.arrays import Floats, Mask
from ..._runtime.log import logger
from ...anatomy.morphology import bounding_box
from ...geometry.cells import face_pieces, submesh
from ...geometry.tissue_map import TissueMap, map_of_slabs
from ...head.head import Head
from ...head.normals import needed_directions
from ...head.partial_volumes import PartialVolumes
from ...head.tissue import Tissue
from ...head.unfitted import UnfittedHead
from ...meshing.cortex.painting import (
    VOXELS_PER_SPACING,
    WALL_BLUR,
    VoxelGrid,
    grid_around,
)
from ...meshing.islands import main_piece
from ...meshing.surfaces.sizes import check_size
from ...meshing.voxels.improvement import improve_once
from ...meshing.voxels.lattice import cut_lattice, near_interfaces
from ...meshing.voxels.walls import Walls
from ...meshing.voxels.zones import filled

# From some planes of a grid to tissues' numbers and their volume fractions there.
# Where they overlap, the earlier tissue wins.
Layers: TypeAlias = Callable[[slice], Iterable[tuple[int, Floats]]]
# What draws the brain on a fine grid.
BrainPainter: TypeAlias = Callable[[VoxelGrid], Layers]


class Painting(NamedTuple):
    """A detailed head, ready to be meshed."""

    tissues: tuple[Tissue, ...]
    # Each zone's map, or the number of its only tissue. The brain's comes first, and
    # if it is a map, it is on the fine grid on which its field is resolved.
    zones: Sequence[TissueMap | int]
    walls: Walls
    spacing: float  # m, between nodes in the cortex
    details: Floats = np.empty((0, 3))  # m, points on walls that need small cells


def check_lattice(volume: float, spacing: float, resolved: bool = True) -> None:
    """Refuse a spacing, m, at which a head of this volume would not fit in memory."""
    check_size(volume / spacing**3 / (12 if resolved else 24), spacing)


def compile_ahead() -> None:
    """On a first run, have another process compile what a detailed head needs next."""
    warmup.start("mne_fem.validation.warmup", improve_once)


def mesh_head(painting: Painting, anchor: float = 0.0) -> Head:
    """Cut a lattice that has a point at the walls' voxel index ``anchor``."""
    tissues, zones, walls, spacing, details = painting
    brain, tree = zones[0], KDTree(details)
    in_cortex = (
        near_interfaces(brain, spacing) if isinstance(brain, TissueMap) else None
    )

    def fine(points: Floats) -> Mask:
        near = np.isfinite(tree.query(points, distance_upper_bound=3 * spacing)[0])
        return np.asarray(near if in_cortex is None else near | in_cortex(points))

    mesh = cut_lattice(walls, spacing, fine, anchor)
    if not (mesh.labels == 0).any():
        raise ValueError(
            f"No cell at a resolution of {1e3 * spacing:g} mm is source tissue. Use a "
            "finer resolution, and check which label has sources=True."
        )
    if (pieces := face_pieces(mesh, np.ones(len(mesh.cells), bool))).any():
        mesh = submesh(mesh, main_piece(pieces, mesh.labels == 0))[0]

    mixed = np.array([isinstance(zone, TissueMap) for zone in zones])
    maps = tuple(zone for zone in zones if isinstance(zone, TissueMap))
    map_index = np.where(mixed, np.cumsum(mixed) - 1, -1)[mesh.labels]
    commonest = [z.volumes.argmax() if isinstance(z, TissueMap) else z for z in zones]
    mesh = mesh.with_labels(np.array(commonest)[mesh.labels])
    volumes = PartialVolumes(maps, map_index, bool(mixed[0])) if maps else None
    mesh = mesh if volumes is None else volumes.relabel(mesh)
    logger.info(
        f"Made {len(mesh.cells)} tetrahedra with {len(mesh.vertices)} vertices."
    )
    head = Head(mesh, tissues, normals=needed_directions(mesh, tissues))
    return head if volumes is None else UnfittedHead.of(head, volumes)


def paint_brain(
    zone: TissueMap,
    spacing: float,
    painter: BrainPainter | None = None,
    anchor: float = 0.0,
) -> TissueMap:
    """Draw the inside of the skull, with smooth interfaces, on a finer grid.

    The zone's own tissues fill what the painter leaves.
    """
    total = filled(zone)
    box = bounding_box(total >= min(0.25, zone.palette.sum(axis=1).max()))
    low, high = np.transpose([(side.start - 1, side.stop) for side in box])
    step = spacing / VOXELS_PER_SPACING / zone.steps
    low = anchor + step * np.floor((low - anchor) / step + 1e-3)
    corners = zone.positions(np.array([low, high]))
    grid = grid_around(corners, spacing, zone.affine[:3, :3])
    room = grid.sharp_inside(total, zone.affine, WALL_BLUR)
    layers, shares = painter(grid) if painter else lambda _: (), None
    if len(present := np.flatnonzero(zone.present).tolist()) > 1:
        shares = grid.sharp_fractions([zone.volume_of(k) for k in present], zone.affine)

    def draw(planes: slice) -> list[Floats | None]:
        left, drawn = room(planes), dict[int, Floats]()

        def add(tissue: int, values: Floats) -> None:
            drawn[tissue] = drawn[tissue] + values if tissue in drawn else values

        for tissue, values in layers(planes):
            add(tissue, taken := np.minimum(values, left))
            left -= taken
        rest = [left] if shares is None else shares(planes) * left
        for tissue, values in zip(present, rest, strict=True):
            add(tissue, values)
        return [drawn.get(k) for k in range(zone.palette.shape[1])]

    return map_of_slabs(draw, grid.shape, grid.affine)
