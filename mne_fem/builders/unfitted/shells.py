"""The painter of smooth surfaces around a brain."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._runtime.arrays import Floats, Numbers
from ...geometry.cells import corner_jacobians
from ...geometry.surface import Surface
from ...geometry.tissue_map import map_of_fractions
from ...geometry.triangles import enclosed_volume, join
from ...head.head import Head
from ...head.tissue import Tissue, length_scale
from ...meshing.cortex.painting import VoxelGrid
from ...meshing.surfaces.compartments import Compartments
from ...meshing.voxels.walls import smooth_walls
from .brain import pushed_back
from .painting import BrainPainter, Painting, check_lattice, mesh_head, paint_brain

_VOXEL = 1e-3  # m, of the walls' level sets in a human head
_MARGIN = 6  # voxels, for a scalp that is pushed back, and for its smoothing
_PROTRUSION = 0.05  # of a voxel: a brain that is further through its wall moves it
# A wall that is fewer than this many spacings across lies in the fine lattice. That is
# a lesion, or any wall at a coarse resolution.
_SMALL_WALL = 56
_MAX_LOSS = 0.25  # of a compartment's volume


def shells_head(
    layout: Compartments,
    numbers: Sequence[int],
    host: int,
    tissues: tuple[Tissue, ...],
    brain: BrainPainter,
    silhouette: Callable[[VoxelGrid, Floats], Floats],
    spacing: float,
    axes: Floats | None = None,
) -> Head:
    """Mesh surfaces, with a brain in the one numbered ``host``.

    ``numbers`` has the tissue in each surface. ``silhouette`` draws all of the brain on
    a grid, and may refuse it for the host's volume fractions there. ``axes`` are those
    of the brain's image, if it comes from one.
    """

    def around(wall: int) -> list[int]:
        return [] if wall < 0 else [wall, *around(layout.parents[wall])]

    own = [i for i, label in enumerate(layout.labels) if label == host]
    inner_skull = join([layout.walls[i] for i in own])
    outermost = layout.walls[layout.parents.index(-1)]
    check_lattice(enclosed_volume(outermost), spacing)
    voxel = _VOXEL * length_scale(enclosed_volume(inner_skull))
    grid = VoxelGrid.around(outermost.vertices, voxel, axes, _MARGIN)
    cranium = grid.inside([inner_skull])
    pushes = pushed_back(silhouette(grid, cranium) > cranium + _PROTRUSION)
    cranium[next(pushes)] = 1

    # Each level set holds all before it, so the deepest walls come first.
    keys = [(len(around(i)), label) for i, label in enumerate(layout.labels)]
    chain, order = {keys[i] for i in around(own[0])[1:]}, sorted({*keys}, reverse=True)
    sets: list[Floats] = []
    for key in order:
        walls = [wall for wall, k in zip(layout.walls, keys, strict=True) if k == key]
        inside = cranium.copy() if key[1] == host else grid.inside(walls)
        if key in chain:
            inside[next(pushes)] = 1
        sets.append(np.maximum(inside, sets[-1], out=inside) if sets else inside)
    labels = list(dict.fromkeys([host, *layout.labels]))
    owners = np.array([labels.index(label) for _, label in order])
    given = [cranium if k == numbers[host] else None for k in range(len(tissues))]
    zone = paint_brain(map_of_fractions(given, grid.affine), spacing, brain)
    small = [
        w for w in layout.walls if np.ptp(w.vertices, 0).max() < _SMALL_WALL * spacing
    ]
    painting = Painting(
        tissues,
        [zone, *(numbers[label] for label in labels[1:])],
        smooth_walls(sets, owners, grid.affine),
        spacing,
        np.vstack([np.empty((0, 3)), *(_samples(wall, spacing) for wall in small)]),
    )
    painted = [grid.millilitres(values) for values in painting.walls.images]
    head = mesh_head(painting)
    _check_volumes(head, painting, np.bincount(owners, np.diff(painted, prepend=0)))
    return replace(head, inner_skull=inner_skull)


def _check_volumes(head: Head, painting: Painting, painted: Numbers) -> None:
    """Refuse a mesh that misses a compartment, given each zone's volume in ml."""
    mesh, zones = head.mesh, painting.zones[1:]
    sizes = corner_jacobians(mesh.vertices, mesh.cells)[:, 0] / 6e-6
    meshed = np.bincount(mesh.labels, sizes, len(head.tissues))
    for tissue in {*zones}:
        assert isinstance(tissue, int)
        volume = painted[1:][[zone == tissue for zone in zones]].sum()
        if meshed[tissue] < (1 - _MAX_LOSS) * volume:
            raise ValueError(
                f"At a resolution of {1e3 * painting.spacing:g} mm, the mesh has "
                f"{meshed[tissue]:.2g} of the {volume:.2g} ml of "
                f"{head.tissues[tissue].name!r}. Use a finer resolution, or add that "
                "tissue with HeadModel.with_region."
            )


def _samples(wall: Surface, spacing: float) -> Floats:
    """Return points all over a surface, at most about two spacings apart."""
    longest = np.linalg.norm(wall.corners - np.roll(wall.corners, 1, 1), axis=2).max()
    n = int(longest / (2 * spacing)) + 1
    weights = np.indices((n + 1,) * 3).reshape(3, -1).T
    return (weights[weights.sum(axis=1) == n] / n @ wall.corners).reshape(-1, 3)
