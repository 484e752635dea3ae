"""A FreeSurfer subject's brain: its cortical surfaces and its aseg."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats, Ints, unit_vectors
from ..._runtime.inputs import ImageLike
from ..._runtime.log import logger
from ..._runtime.threads import together
from ...formats.images import open_image, scanner_to_mri
from ...formats.surfaces.loading import load_surfaces
from ...geometry.surface import Surface
from ...meshing.cortex.aseg import CORTEX, GREY, WHITE, add_structures, structures
from ...meshing.cortex.painting import VoxelGrid
from ...meshing.surfaces.folds import closed_as_is
from ...meshing.surfaces.mending import close_up
from ..mri.aseg import read_aseg

# The brain stem and the optic chiasm, which leave the cranium through its openings.
_LEAVING = [16, 85, *range(170, 180)]
_MAX_STRAY = 0.2  # of the white surfaces' volume, outside the pial ones
_DIRECTIONS = 40  # per radian, in which the brain's outermost point is kept: 2 mm apart


class Labels(NamedTuple):
    """An aseg in the "mri" frame."""

    classes: Ints  # of each voxel
    affine: Floats  # (4, 4), to m


class Brain(NamedTuple):
    """What FreeSurfer knows of a brain, in the "mri" frame. One part may be missing."""

    cortex: list[list[Surface]] | None  # the white surfaces, and the pial ones
    aseg: Labels | None
    outline: Floats  # (n, 3), its outermost points, which bone must stay clear of, m


def read_brain(
    folder: Path,
    aseg: ImageLike | None,
    cortex: list[list[Path]] | None,
    repair: bool = False,
) -> Brain:
    """Read a subject's white and pial surfaces, its aseg, or both."""

    def surfaces(paths: list[Path]) -> list[Surface]:
        found = load_surfaces(paths, "mm", folder.name, folder.parent)
        return [closed_as_is(close_up(s, []) if repair else s) for s in found]

    kinds = (WHITE, GREY) if cortex else (WHITE, GREY, CORTEX)
    pairs, (labels, voxels) = together(
        lambda: [*map(surfaces, cortex or ())],
        lambda: (None, []) if aseg is None else _read_aseg(aseg, folder, kinds),
    )
    points = np.vstack([*voxels, *(s.vertices for pair in pairs for s in pair)])
    return Brain(pairs or None, labels, _outermost(points))


def _read_aseg(
    aseg: ImageLike, folder: Path, kinds: tuple[int, ...]
) -> tuple[Labels, list[Floats]]:
    """Return an aseg, and the centres of the voxels on the border of these classes."""
    from nibabel import affines, orientations

    image = open_image(aseg, "the aseg")
    labels, classes, affine = read_aseg(image)
    affine = scanner_to_mri(folder.name, folder.parent, image) @ affine
    held = np.isin(classes, kinds)
    held[held] = ~np.isin(labels[held], _LEAVING)
    inner = held.copy()
    for axis in range(3):
        inner &= np.roll(held, 1, axis) & np.roll(held, -1, axis)
    border = affines.apply_affine(affine, np.argwhere(held & ~inner))
    # One order of axes and no rounding noise, however the file was stored.
    turn = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(turn, classes.shape)
    affine = np.column_stack([affine[:, :3].round(8), affine[:, 3].round(6)])
    classes = np.ascontiguousarray(orientations.apply_orientation(classes, turn))
    return Labels(classes, affine), [np.unique(border.round(6), axis=0)]


def _outermost(points: Floats) -> Floats:
    """Keep the point that is farthest from their centre, in each direction."""
    offsets = points - points.mean(axis=0)
    order = np.argsort(-np.linalg.norm(offsets, axis=1), kind="stable")
    cells = np.rint(_DIRECTIONS * unit_vectors(offsets[order])).astype(np.int64)
    return points[order[np.unique(cells @ [1, 2**10, 2**20], return_index=True)[1]]]


class CortexPainter:
    """It draws the fractions of white and grey matter. Where both are, white wins."""

    def __init__(
        self,
        grid: VoxelGrid,
        cortex: list[list[Surface]],
        labels: Labels | None,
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
        if (stray := pial - given) > _MAX_STRAY * white:
            raise ValueError(
                f"{stray:.0f} ml of the white surfaces lie outside the pial ones. "
                "Check that they are of one subject, and are not swapped."
            )
        logger.info(
            f"The cortex holds {pial - white:.0f} ml. Where the white surfaces cross "
            f"the pial ones, {stray:.2g} ml went to white matter."
        )
