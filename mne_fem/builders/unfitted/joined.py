"""A segmentation's skull and scalp around FreeSurfer's cortex or aseg."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ...anatomy import tissues as label
from ...anatomy.morphology import dilate
from ...anatomy.resampling import resample_labels
from ...anatomy.skull import LEAST_BONE
from ...geometry.surface import Surface
from ...geometry.tissue_map import TissueMap, map_of_slabs
from ...head.head import Head, measure_folds
from ...head.normals import needed_directions
from ...head.origin import OriginalSegmentation
from ...head.tissue import Tissue, with_values
from ...meshing.cortex.aseg import CORTEX, CSF, GREY, WHITE
from ...meshing.cortex.painting import SPACING, VoxelGrid
from ...meshing.voxels.subvoxel import subvoxel_fractions
from ..mri.skull import VoxelSkull, check_outside
from .brain import Brain, CortexPainter, Labels
from .freesurfer import five_tissues
from .voxels import voxel_head

# These are part of the skull and of the CSF, unless given a conductivity of their own.
_OPTIONAL = {"spongy_bone": label.SPONGY, "blood": label.BLOOD}


def joined_tissues(conductivity: Any) -> tuple[Tissue, ...]:
    """Return the five tissues, and then those optional ones that are named."""
    if not isinstance(conductivity, Mapping):
        return five_tissues(conductivity)
    extra = [Tissue(name, 1.0) for name in _OPTIONAL if name in conductivity]
    return with_values([*five_tissues(None), *extra], conductivity)


def joined_head(
    skull: VoxelSkull, brain: Brain, tissues: tuple[Tissue, ...], spacing: float | None
) -> Head:
    """Mesh the skull and scalp, with this brain in place of the segmentation's."""
    spacing, shape = spacing or SPACING, skull.labels.shape
    aseg = None
    if brain.aseg is not None:
        to_aseg = np.linalg.solve(brain.aseg[1], skull.affine)
        classes = resample_labels(brain.aseg[0] + 1, to_aseg, shape).astype(np.int8) - 1
        aseg = Labels(np.where(classes < 0, np.int8(CSF), classes), skull.affine)
    labels = _with_brain(skull, brain, aseg)

    numbers = np.zeros(10, np.uint16)
    numbers[[label.WHITE, label.GREY, label.CSF, label.BLOOD]] = 1, 2, 3, 3
    numbers[[label.COMPACT, label.SPONGY, label.SCALP]] = 4, 4, 5
    for number, tissue in enumerate(tissues[5:], 6):
        numbers[_OPTIONAL[tissue.name]] = number
        if not (labels == _OPTIONAL[tissue.name]).any():
            raise ValueError(
                f"The skull's segmentation has no {tissue.name!r}. Leave that out of "
                "conductivity."
            )
    palette = np.eye(len(tissues) + 1, len(tissues), -1)
    whole = subvoxel_fractions(TissueMap(numbers[labels], palette, skull.affine))
    head = voxel_head(whole, tissues, spacing)
    if brain.cortex is None:
        head = replace(head, origin=OriginalSegmentation(whole, tissues, spacing, True))
    else:
        head = _with_cortex(head, brain.cortex, aseg)
    return replace(head, normals=needed_directions(head.mesh, tissues))


def _with_brain(skull: VoxelSkull, brain: Brain, aseg: Labels | None) -> Ints:
    """Return the skull's labels around this brain, which pushes back any bone."""
    grid = VoxelGrid(skull.affine, skull.labels.shape)
    white, grey = np.zeros((2, *grid.shape), bool)
    if aseg is not None:
        white = aseg[0] == WHITE
        grey = np.isin(aseg[0], [GREY] if brain.cortex else [GREY, CORTEX])
    held = white | grey
    if brain.cortex is not None:
        inner, pial = (grid.inside(pair) for pair in brain.cortex)
        held |= np.maximum(inner, pial) > 0.05  # so that the wall cuts no gyrus
        white, grey = white | (inner > 0.5), grey | (pial > 0.5)
    inside = np.isin(skull.labels, label.INTRACRANIAL)
    check_outside(white | grey, inside)
    labels = np.where(
        np.isin(skull.labels, (label.WHITE, label.GREY)), label.CSF, skull.labels
    )
    step = 1e3 * np.cbrt(abs(np.linalg.det(skull.affine)))
    seal = dilate(held & ~inside, max(LEAST_BONE / step, 1.8))
    labels[seal & np.isin(labels, (label.SCALP, label.AIR))] = label.COMPACT
    labels[held] = label.CSF
    labels[grey], labels[white] = label.GREY, label.WHITE
    return labels


def _with_cortex(head: Head, cortex: list[list[Surface]], aseg: Labels | None) -> Head:
    """Draw the brain again from its surfaces, which are finer than the voxels."""
    assert head.partial_volumes is not None
    old, *others = head.partial_volumes.maps
    painter = CortexPainter(VoxelGrid(old.affine, old.voxels.shape), cortex, aseg)
    count, palette = len(head.tissues), old.palette.astype(np.float32)
    kept, totals = [k for k in range(5, count) if old.present[k]], palette.sum(axis=1)

    def draw(planes: slice) -> list[Floats | None]:
        voxels = old.voxels[planes]
        drawn = dict(enumerate(painter(planes))) | {k: palette[voxels, k] for k in kept}
        rest = totals.take(voxels)
        for values in drawn.values():
            rest -= np.minimum(values, rest, out=values)
        return [rest if k == 2 else drawn.get(k) for k in range(count)]

    maps = map_of_slabs(draw, old.voxels.shape, old.affine), *others
    painter.check()
    volumes = replace(head.partial_volumes, maps=maps)
    mesh = volumes.relabel(head.mesh)
    return measure_folds(replace(head, mesh=mesh, partial_volumes=volumes))
