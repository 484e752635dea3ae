"""Five tissues from a subject's BEM surfaces, and its cortex or segmentation."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.log import logger
from ...anatomy.skull import LEAST_BONE
from ...geometry.surface import Surface
from ...geometry.tissue_map import TissueMap, map_of_slabs
from ...head.head import Head
from ...head.tissue import Tissue, check_names, standard_tissues, with_values
from ...meshing.cortex.aseg import CSF, brain_of_labels
from ...meshing.cortex.painting import SPACING, VoxelGrid, grid_around
from ...meshing.surfaces.compartments import Compartments, find_compartments
from ...meshing.surfaces.pushing import push_out
from ..shells import surface_head
from .brain import Brain, CortexPainter
from .immersion import immerse

TISSUES = standard_tissues("white", "grey", "csf", "skull", "scalp")
# m, from the brain's outline to the inner skull. An aseg's outline is of its voxels'
# centres, and does not show the film of CSF over them.
_OVER_CORTEX, _OVER_VOXELS = 2e-4, 1.5e-3
_LEAST_SCALP = 1e-3  # m
_MAX_OUTSIDE = 0.5  # of the outline. A watershed cuts off a few percent of it.
_MIN_FILLED = 0.1  # of the cranium's volume
_REMEDY = (
    "Check with mne.viz.plot_bem that the surfaces fit, and that they are of the same "
    'subject and scan as the cortex and the aseg. Or pass skull="t1".'
)


def around_brain(layout: Compartments, brain: Brain) -> Compartments:
    """Push the inner skull back from the brain, and the other shells back from it."""
    shells = [layout.walls[layout.owners.index(i)] for i in sorted({*layout.owners})]
    if len(shells) < len(layout.walls):
        raise ValueError(f"A BEM surface is in several pieces. {_REMEDY}")
    if (outside := 1 - shells[0].contains(brain.outline).mean()) > _MAX_OUTSIDE:
        raise ValueError(
            f"{outside:.0%} of the brain's surface lies outside the inner skull. "
            + _REMEDY
        )
    film = _OVER_CORTEX if brain.cortex else _OVER_VOXELS
    points, gaps = brain.outline, (film, 1e-3 * LEAST_BONE, _LEAST_SCALP)
    for i, (shell, gap) in enumerate(zip(shells, gaps, strict=False)):
        shells[i] = push_out(shell, points, gap, _REMEDY)
        moves = np.linalg.norm(shells[i].vertices - shell.vertices, axis=1)
        if not len(points := shells[i].vertices[moves > 0]):
            return find_compartments(shells) if i else layout
        logger.info(
            f"Pushed {len(points)} vertices of {shell.name} back from the brain, by up "
            f"to {1e3 * moves.max():.1f} mm."
        )
    return find_compartments(shells)


def freesurfer_head(
    layout: Compartments,
    contents: Brain,
    tissues: tuple[Tissue, ...],
    spacing: float | None,
) -> Head:
    """Mesh the three BEM surfaces, with white, grey and CSF in the innermost."""
    spacing, layout = spacing or SPACING, around_brain(layout, contents)
    walls = [
        w for w, label in zip(layout.walls, layout.labels, strict=True) if not label
    ]
    axes = None if contents.aseg is None else contents.aseg.affine[:3, :3]
    grid = grid_around(np.vstack([wall.vertices for wall in walls]), spacing, axes)

    def shells() -> Head:
        return replace(surface_head(layout, TISSUES[CSF:]), tissues=tissues[CSF:])

    brain = partial(_draw_brain, grid, walls, contents)
    return immerse(shells, tissues[CSF], tissues, brain, spacing)


def _draw_brain(grid: VoxelGrid, walls: list[Surface], contents: Brain) -> TissueMap:
    """Fill the inner skull with white matter, grey matter and CSF."""
    inside = grid.slabs_inside(walls)
    matter: Callable[[slice], Iterable[Floats]]
    if contents.cortex is not None:
        matter = CortexPainter(grid, contents.cortex, contents.aseg)
    else:
        assert contents.aseg is not None
        matter = brain_of_labels(grid, *contents.aseg)
    volumes = np.zeros((grid.shape[0], 2))

    def draw(planes: slice) -> list[Floats | None]:
        (white, grey, *_), room = matter(planes), inside(planes)
        brain = np.minimum(white + grey, room)  # the stem ends at the inner skull
        volumes[planes.start] = grid.millilitres(brain), grid.millilitres(room)
        np.minimum(white, brain, out=white)
        return [white, brain - white, room - brain, None, None]

    drawn = map_of_slabs(draw, grid.shape, grid.affine)
    if isinstance(matter, CortexPainter):
        matter.check()
    if (filled := np.divide(*volumes.sum(axis=0))) < _MIN_FILLED:
        raise ValueError(f"The brain fills {filled:.0%} of the inner skull. {_REMEDY}")
    return drawn


def five_tissues(conductivity: Any) -> tuple[Tissue, ...]:
    """Return the tissues, given conductivities by name or from the inside out."""
    if conductivity is None or isinstance(conductivity, Mapping):
        return with_values(TISSUES, conductivity or {})
    names = [tissue.name for tissue in TISSUES]
    if not np.iterable(conductivity) or len(values := list(conductivity)) != len(names):
        raise ValueError(
            f"With aseg or cortex, conductivity needs five values, for "
            f"{', '.join(names)}, or a dict with "
            f"some of these names, got {conductivity!r}."
        )
    tissues = tuple(
        value if isinstance(value, Tissue) else replace(tissue, conductivity=value)
        for value, tissue in zip(values, TISSUES, strict=True)
    )
    check_names(tissues)
    return tissues
