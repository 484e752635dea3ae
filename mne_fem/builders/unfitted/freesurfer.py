"""Five tissues from a subject's BEM surfaces, and its cortex or segmentation."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ..._runtime.inputs import ImageLike
from ..._runtime.log import logger, warn
from ..._runtime.threads import together
from ...formats.images import open_image, scanner_to_mri
from ...formats.surfaces.links import holds_surface
from ...formats.surfaces.loading import load_surfaces
from ...geometry.surface import Surface
from ...geometry.tissue_map import TissueMap, map_of_slabs
from ...geometry.triangles import enclosed_volume, vertex_normals
from ...head.head import Head
from ...head.tissue import Tissue, check_names, with_values
from ...meshing.cortex.aseg import (
    CSF,
    VENTRICLE,
    add_structures,
    brain_of_labels,
    structures,
)
from ...meshing.cortex.painting import SPACING, VoxelGrid, grid_around
from ...meshing.surfaces.compartments import Compartments
from ...meshing.surfaces.folds import closed_as_is
from ...meshing.surfaces.mending import close_up
from ..mri.aseg import read_aseg
from ..shells import surface_head
from .immersion import immerse

# White, grey and CSF as in FieldTrip; skull and scalp as in MNE.
TISSUES = (
    Tissue("white", 0.14),
    Tissue("grey", 0.33, sources=True),
    Tissue("csf", 1.79),
    Tissue("skull", 0.006),
    Tissue("scalp", 0.3),
)
FILM = 1e-3  # m, of CSF under the skull, which an aseg's voxels alone do not show
_WARN_OUTSIDE, _MAX_OUTSIDE, _MIN_FILLED = 0.03, 0.2, 0.1  # fractions of volume


class Brain(NamedTuple):
    """What FreeSurfer knows of a brain, in the "mri" frame. One part may be missing."""

    cortex: list[list[Surface]] | None  # the white surfaces, and the pial ones
    aseg: tuple[Ints, Floats] | None  # each voxel's class, and the affine to m


def read_brain(
    folder: Path, aseg: bool | ImageLike | None, cortex: bool, repair: bool
) -> Brain:
    """Read a subject's cortex, its aseg, or both."""
    path = folder / "mri" / "aseg.mgz"

    def labels() -> tuple[Ints, Floats] | None:
        if aseg is None and not path.is_file():
            warn(
                f"There is no {path}, so the cerebellum and brain stem are CSF, and "
                "the ventricles and deep nuclei are white matter. Pass an aseg, or "
                "aseg=False to accept that."
            )
            return None
        if aseg is False:
            return None
        return _read_aseg(path if aseg is None or aseg is True else aseg, folder)

    return Brain(
        *together(lambda: _read_cortex(folder, repair) if cortex else None, labels)
    )


def freesurfer_head(
    layout: Compartments,
    contents: Brain,
    tissues: tuple[Tissue, ...],
    spacing: float | None,
) -> Head:
    """Mesh the three BEM surfaces, with white, grey and CSF in the innermost."""
    spacing = spacing or SPACING
    walls = [
        w for w, label in zip(layout.walls, layout.labels, strict=True) if not label
    ]
    axes = None if contents.aseg is None else contents.aseg[1][:3, :3]
    grid = grid_around(np.vstack([wall.vertices for wall in walls]), spacing, axes)

    def shells() -> Head:
        return replace(surface_head(layout, TISSUES[CSF:]), tissues=tissues[CSF:])

    brain = partial(_draw_brain, grid, walls, contents)
    return immerse(shells, tissues[CSF], tissues, brain, spacing)


def _draw_brain(grid: VoxelGrid, walls: list[Surface], contents: Brain) -> TissueMap:
    """Fill the inner skull with white matter, grey matter and CSF."""
    (cortex, labels), inside, allowed = contents, grid.slabs_inside(walls), None
    matter: Callable[[slice], Iterable[Floats]]
    if cortex is not None:
        matter = CortexPainter(grid, cortex, labels)
        given = 1e6 * sum(map(enclosed_volume, cortex[1]))
    else:
        assert labels is not None
        matter = brain_of_labels(grid, *labels)
        count = np.count_nonzero((labels[0] != CSF) & (labels[0] != VENTRICLE))
        given = 1e6 * abs(np.linalg.det(labels[1])) * count
        allowed = grid.slabs_inside([_shrunk(wall) for wall in walls])
    volumes = np.zeros((grid.shape[0], 3))

    def draw(planes: slice) -> list[Floats | None]:
        (white, grey, *_), room = matter(planes), inside(planes)
        brain = np.minimum(whole := white + grey, room)
        volumes[planes.start] = [*map(grid.millilitres, (whole, brain, room))]
        if allowed is not None:
            np.minimum(brain, allowed(planes), out=brain)
        np.minimum(white, brain, out=white)
        return [white, brain - white, room - brain, None, None]

    drawn = map_of_slabs(draw, grid.shape, grid.affine)
    if isinstance(matter, CortexPainter):
        matter.check()
    whole, *others = volumes.sum(axis=0)
    _check_fit(max(given, whole), *others)
    return drawn


def _shrunk(wall: Surface) -> Surface:
    return replace(wall, vertices=wall.vertices - FILM * vertex_normals(wall))


def _read_cortex(folder: Path, repair: bool) -> list[list[Surface]]:
    """Return the white surfaces, and the pial ones."""
    found = []
    # FreeSurfer 7 makes pial a link to pial.T1, and links are often lost in copying.
    for names in (["white"], ["pial", "pial.T2", "pial.FLAIR", "pial.T1"]):
        paths = []
        for side in ("lh", "rh"):
            options = [folder / "surf" / f"{side}.{name}" for name in names]
            paths += [path for path in options if holds_surface(path)][:1] or options[
                :1
            ]
        if missing := [path.name for path in paths if not path.is_file()]:
            raise FileNotFoundError(
                f"{folder / 'surf'} has no {' or '.join(missing)}, which cortex=True "
                "needs. Run FreeSurfer's recon-all, or pass aseg=True instead."
            )
        surfaces = load_surfaces(paths, "mm", folder.name, folder.parent)
        found.append([closed_as_is(close_up(s, []) if repair else s) for s in surfaces])
    return found


class CortexPainter:
    """It draws the fractions of white and grey matter. Where both are, white wins."""

    def __init__(
        self,
        grid: VoxelGrid,
        cortex: list[list[Surface]],
        labels: tuple[Ints, Floats] | None,
    ) -> None:
        self._grid, self._surfaces = grid, [grid.slabs_inside(pair) for pair in cortex]
        self._structures = None if labels is None else structures(grid, *labels)
        self._volumes = np.zeros((grid.shape[0], 3))

    def __call__(self, planes: slice) -> list[Floats]:
        white, given = (draw(planes) for draw in self._surfaces)
        pial = np.maximum(given, white)
        self._volumes[planes.start] = [
            *map(self._grid.millilitres, (white, given, pial))
        ]
        if self._structures is None:
            return [white, pial - white]
        return add_structures(self._structures(planes), white, pial)

    def check(self) -> None:
        """Once all planes are drawn, refuse surfaces that do not nest."""
        white, given, pial = self._volumes.sum(axis=0)
        if (stray := pial - given) > _MAX_OUTSIDE * white:
            raise ValueError(
                f"{stray:.0f} ml of the white surfaces lie outside the pial ones. "
                "Check that they are of one subject, and are not swapped."
            )
        logger.info(
            f"The cortex holds {pial - white:.0f} ml. Where the white surfaces cross "
            f"the pial ones, {stray:.2g} ml went to white matter."
        )


def _check_fit(brain: float, inside: float, room: float) -> None:
    """Report how the brain fits the inner skull, given volumes in ml."""
    outside = max(brain - inside, 0)
    message = (
        f"{outside / brain:.1%} of the brain, {outside:.2g} ml, lies outside the inner "
        f"skull, and the rest fills {inside / room:.0%} of it."
    )
    remedy = (
        " Check with mne.viz.plot_bem that the surfaces fit, and that they are of the "
        "same subject and scan as the cortex and the aseg."
    )
    if outside > _MAX_OUTSIDE * brain or inside < _MIN_FILLED * room:
        raise ValueError(message + remedy)
    if outside > _WARN_OUTSIDE * brain:
        warn(message + " The part outside was cut off." + remedy)
    else:
        logger.info(message)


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


def _read_aseg(aseg: ImageLike, folder: Path) -> tuple[Ints, Floats]:
    """Return each voxel's class, and the affine to the "mri" frame in m."""
    from nibabel import orientations

    image = open_image(aseg, "the aseg")
    _, classes, affine = read_aseg(image)
    # One order of axes and no rounding noise, however the file was stored.
    affine = scanner_to_mri(folder.name, folder.parent, image) @ affine
    turn = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(turn, classes.shape)
    affine = np.column_stack([affine[:, :3].round(8), affine[:, 3].round(6)])
    return np.ascontiguousarray(orientations.apply_orientation(classes, turn)), affine
