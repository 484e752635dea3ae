"""A FreeSurfer subject's brain, from its cortical surfaces and its aseg."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._runtime.arrays import Floats, Ints, Mask, unit_vectors
from ..._runtime.inputs import ImageLike
from ..._runtime.log import logger
from ..._runtime.spelling import argument
from ...anatomy.morphology import bounding_box, dilate
from ...anatomy.resampling import resample_labels
from ...anatomy.strata import LEAST_BONE
from ...formats.images import open_image, scanner_to_mri
from ...formats.surfaces.loading import load_surfaces
from ...geometry.scans import to_voxels
from ...geometry.surface import Surface
from ...meshing.cortex.aseg import (
    CORTEX,
    CSF,
    GREY,
    WHITE,
    add_structures,
    brain_of_labels,
    structures,
)
from ...meshing.cortex.painting import VoxelGrid
from ...meshing.surfaces.folds import closed_as_is
from ...meshing.surfaces.mending import close_up
from ..mri.aseg import read_aseg
from .painting import Layers

# The brain stem and the optic chiasm, which leave the cranium through its openings.
_LEAVING = [16, 85, *range(170, 180)]
_MAX_STRAY = 0.2  # of the white surfaces' vertices, outside the pial ones
# Fractions of the brain's volume outside a skull: if all round it, and if on one side.
_MAX_OUTSIDE, _MAX_ONE_SIDED = 0.1, 0.03
_MIN_FILLED = 0.1  # of the cranium's volume


class Labels(NamedTuple):
    """An aseg in the "mri" frame."""

    classes: Ints  # of each voxel
    leaving: Mask  # the voxels of structures that pass through the skull's base
    affine: Floats  # (4, 4), to m


class Brain(NamedTuple):
    """What FreeSurfer knows of a brain, in the "mri" frame. One part may be missing."""

    cortex: list[list[Surface]] | None  # the white surfaces, and the pial ones
    aseg: Labels | None

    def on_grid(self, grid: VoxelGrid) -> "Brain":
        """Return the brain with its aseg on this grid."""
        if self.aseg is None or self.aseg.affine is grid.affine:
            return self
        classes, leaving, affine = self.aseg
        codes = 1 + 2 * classes + leaving
        codes = resample_labels(codes, np.linalg.solve(affine, grid.affine), grid.shape)
        codes[codes == 0] = 1 + 2 * CSF
        aseg = Labels((codes - 1) >> 1, codes & 1 == 0, grid.affine)
        return self._replace(aseg=aseg)

    def silhouette(self, grid: VoxelGrid) -> Floats:
        """Return each voxel's fraction of the brain that bone must stay clear of."""
        drawn = np.zeros(grid.shape, np.float32)
        if self.cortex is not None:
            white, drawn = self.cortex[0], grid.inside(self.cortex[1])
            places = to_voxels(np.vstack([s.vertices for s in white]), grid.affine)
            values = ndimage.map_coordinates(drawn, places.T, order=0, cval=1)
            if (stray := np.mean(values == 0)) > _MAX_STRAY:
                raise ValueError(
                    f"{stray:.0%} of the white surfaces lie outside the pial ones. "
                    "Check that they are of one subject, and are not swapped."
                )
        if (aseg := self.on_grid(grid).aseg) is not None:
            held = (aseg.classes == WHITE) | (aseg.classes == GREY)
            held |= (aseg.classes == CORTEX) & (self.cortex is None)
            drawn[held & ~aseg.leaving] = 1
        return drawn

    def painter(self, grid: VoxelGrid) -> Layers:
        """Return what draws white and grey matter. Where both are, white wins."""
        aseg = None if self.aseg is None else (self.aseg.classes, self.aseg.affine)
        if self.cortex is None:
            assert aseg is not None
            matter = brain_of_labels(grid, *aseg)
            return lambda planes: enumerate(matter(planes)[:2])
        surfaces = [grid.slabs_inside(pair) for pair in self.cortex]
        others = None if aseg is None else structures(grid, *aseg)

        def draw(planes: slice) -> Iterator[tuple[int, Floats]]:
            white, pial = (inside(planes) for inside in surfaces)
            np.maximum(pial, white, out=pial)
            if others is None:
                return enumerate([white, pial - white])
            return enumerate(add_structures(others(planes), white, pial))

        return draw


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

    labels = None if aseg is None else _read_aseg(aseg, folder)
    return Brain([*map(surfaces, cortex or ())] or None, labels)


def _read_aseg(aseg: ImageLike, folder: Path) -> Labels:
    from nibabel import orientations

    image = open_image(aseg, "the aseg")
    labels, classes, affine = read_aseg(image)
    box = bounding_box(classes != CSF, 8)
    affine = scanner_to_mri(folder.name, folder.parent, image) @ affine
    affine[:3, 3] += affine[:3, :3] @ [side.start for side in box]
    volumes = classes[box], np.isin(labels[box], _LEAVING)
    # One order of axes and no rounding noise, however the file was stored.
    turn = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(turn, volumes[0].shape)
    affine = np.column_stack([affine[:, :3].round(8), affine[:, 3].round(6)])
    classes, leaving = (orientations.apply_orientation(v, turn).copy() for v in volumes)
    return Labels(classes, leaving, affine)


def pushed_back(protruding: Mask, voxel: float = 1.0) -> Iterator[tuple[Ints, ...]]:
    """Yield the voxels that each wall must take in, from the inner skull outwards.

    The first are those of the brain that reach through it. Each further wall keeps the
    thinnest bone's distance from the one before. ``voxel`` is their size in mm.
    """
    step = max(LEAST_BONE / voxel, 1.8)
    box = bounding_box(protruding, 8 * int(step)) if protruding.any() else ()
    first, mask = [side.start for side in box] or 0, protruding[box]
    while True:
        yield tuple((np.argwhere(mask) + first).T)
        mask = dilate(mask, step) if box else mask


def check_outside(brain: Mask, cranium: Mask, source: str) -> None:
    """Refuse a skull that is out of place. A tight one can be pushed back."""
    outside, limit = brain & ~cranium, _MAX_OUTSIDE
    volume = np.count_nonzero(brain)
    fraction = np.count_nonzero(outside) / volume if volume else 1.0
    if _MAX_ONE_SIDED < fraction <= limit:
        offsets = np.argwhere(outside) - np.argwhere(brain).mean(axis=0)
        if np.linalg.norm(unit_vectors(offsets).mean(axis=0)) > 0.4:
            limit = _MAX_ONE_SIDED  # a shift gives 2/3 in a ball, and a tight skull 0
    message = f"{fraction:.1%} of the brain lies outside the {source}'s inner skull."
    if fraction <= limit and (filled := volume / cranium.sum()) < _MIN_FILLED:
        message = f"The brain fills {filled:.0%} of the {source}'s inner skull."
    elif fraction <= limit:
        return logger.info(message + " The bone is pushed back." * bool(fraction))
    raise ValueError(
        f"{message} Check that both are of the same subject, and in the coordinates of "
        f"the scan that FreeSurfer was given. Or pass {argument('skull', 't1')}."
    )
