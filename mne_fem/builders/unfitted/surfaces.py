"""Folded surfaces, such as a cortex, inside smooth ones.

A mesh that followed every fold would be too large, and real cortices touch and cross
themselves. So only the smooth surfaces become walls, and the others are drawn in a map.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.log import logger
from ..._runtime.spelling import argument
from ...geometry.surface import Surface
from ...geometry.triangles import enclosed_volume
from ...head.head import Head
from ...head.tissue import mean_conductivity
from ...meshing.cortex.painting import SPACING, VoxelGrid
from ...meshing.surfaces.closure import NeedsRepair
from ...meshing.surfaces.compartments import find_compartments
from ...meshing.surfaces.folds import find_folds
from ..naming import Layer, surface_tissues
from .painting import Layers
from .shells import shells_head

# A tissue that differs more from its surroundings needs a wall. That is above a
# segmentation's limit, since real folded surfaces can rarely be meshed as they are.
_CONTRAST = 50.0
# The fraction of a surface's volume that may lie outside its neighbour: as given, and
# with repair=True.
_STRAY, _MAX_STRAY = 0.02, 0.2


def folded_head(
    surfaces: Sequence[Surface],
    values: Sequence[Layer],
    spacing: float | None,
    thickness: float | None,
) -> Head | None:
    """Return the head of these surfaces, or None if a mesh should follow them all."""
    folds = find_folds(surfaces, repair=thickness is not None)
    if folds is None:
        return None
    tissues = surface_tissues(values, folds.parents)
    held = [tissues[i] for i in (folds.host, *folds.drawn)]
    sizes = [mean_conductivity(tissue) for tissue in held]
    if max(sizes) > _CONTRAST * min(sizes) or not any(t.sources for t in held):
        return None
    walls = [i for i in range(len(surfaces)) if i not in folds.drawn]
    layout = find_compartments([surfaces[i] for i in walls], thickness, lenient=True)
    distinct = tuple(dict.fromkeys(tissues))
    numbers = [distinct.index(tissue) for tissue in tissues]

    def silhouette(grid: VoxelGrid, room: Floats) -> Floats:
        inside = {folds.host: room}
        for i, surface in folds.drawn.items():
            inside[i], parent = grid.inside([surface]), folds.parents[i]
            held = grid.millilitres(np.minimum(inside[i], inside[parent]))
            _check_stray(surface, held, surfaces[parent].name, thickness is not None)
        return reduce(np.maximum, (inside[i] for i in folds.drawn))

    def painter(grid: VoxelGrid) -> Layers:
        slabs = {i: grid.slabs_inside([folds.drawn[i]]) for i in reversed(folds.drawn)}

        def draw(planes: slice) -> Iterator[tuple[int, Floats]]:
            """Give each voxel to the innermost surface."""
            taken: Floats | float = 0.0
            for i, inside in slabs.items():
                before, taken = taken, np.maximum(inside(planes), taken)
                yield numbers[i], taken - before

        return draw

    inner, host = [numbers[i] for i in walls], walls.index(folds.host)
    return shells_head(
        layout, inner, host, distinct, painter, silhouette, spacing or SPACING
    )


def _check_stray(surface: Surface, held: float, around: str, repair: bool) -> None:
    """Refuse a surface of which too few millilitres are held by the one around it."""
    volume = 1e6 * enclosed_volume(surface)
    message = (
        f"{volume - held:.2g} of the {volume:.3g} ml in {surface.name} lie outside "
        f"{around}, or where it overlaps itself"
    )
    if volume - held > (_MAX_STRAY if repair else _STRAY) * volume:
        raise NeedsRepair(
            f"{message}. Check that they are in one frame"
            + (
                "."
                if repair
                else f", or pass {argument('repair', True)} to push that back."
            )
        )
    if volume - held > 1e-3 * volume:
        logger.info(f"{message}. {around} gives way.")
