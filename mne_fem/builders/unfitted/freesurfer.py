"""Five tissues: a FreeSurfer subject's brain, in BEM surfaces or a segmented skull."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._runtime.arrays import Floats, Ints
from ...anatomy import tissues as label
from ...geometry.tissue_map import TissueMap
from ...head.head import Head
from ...head.origin import OriginalSegmentation
from ...head.tissue import Tissue, check_names, standard_tissues, with_values
from ...meshing.cortex.aseg import CORTEX, CSF, GREY, WHITE
from ...meshing.cortex.painting import VoxelGrid
from ...meshing.surfaces.compartments import Compartments
from ...meshing.voxels.subvoxel import subvoxel_fractions
from ..mri.skull import VoxelSkull
from .brain import Brain, check_outside, pushed_back
from .shells import shells_head
from .voxels import voxel_head

TISSUES = standard_tissues("white", "grey", "csf", "skull", "scalp")
# These are part of the skull and of the CSF, unless given a conductivity of their own.
_OPTIONAL = {"spongy_bone": label.SPONGY, "blood": label.BLOOD}
_TRACE = 0.05  # of a voxel: so much brain puts it inside the skull, or a wall cuts gyri


def in_bem_surfaces(
    layout: Compartments, brain: Brain, tissues: tuple[Tissue, ...], spacing: float
) -> Head:
    """Mesh the three BEM surfaces, with white, grey and CSF in the innermost."""

    def silhouette(grid: VoxelGrid, cranium: Floats) -> Floats:
        drawn = brain.silhouette(grid)
        check_outside(drawn > 0.5, cranium > 0.5, "BEM")
        return drawn

    axes = None if brain.aseg is None else brain.aseg.affine[:3, :3]
    numbers = range(CSF, len(TISSUES))
    return shells_head(
        layout, numbers, 0, tissues, brain.painter, silhouette, spacing, axes
    )


def in_segmented_skull(
    skull: VoxelSkull, brain: Brain, tissues: tuple[Tissue, ...], spacing: float
) -> Head:
    """Mesh the skull and scalp, with this brain in place of the segmentation's."""
    brain = brain.on_grid(VoxelGrid(skull.affine, skull.labels.shape))
    labels, numbers = around_brain(skull, brain).labels, np.zeros(10, np.uint16)
    numbers[[*label.INTRACRANIAL]] = 1 + CSF
    numbers[[label.COMPACT, label.SPONGY, label.SCALP]] = 4, 4, 5
    for number, tissue in enumerate(tissues[5:], 6):
        numbers[_OPTIONAL[tissue.name]] = number
        if not (labels == _OPTIONAL[tissue.name]).any():
            raise ValueError(
                f"The skull's segmentation has no {tissue.name!r}. Leave that out of "
                "conductivity."
            )
    voxels: Ints = numbers[labels]
    if brain.cortex is None:
        assert brain.aseg is not None
        inside = np.isin(labels, label.INTRACRANIAL)
        for kind, matter in (WHITE, WHITE), (GREY, GREY), (CORTEX, GREY):
            voxels[inside & (brain.aseg.classes == kind)] = 1 + matter
    palette = np.eye(len(tissues) + 1, len(tissues), -1)
    whole = subvoxel_fractions(TissueMap(voxels, palette, skull.affine))
    if brain.cortex is not None:
        return voxel_head(whole, tissues, spacing, painter=brain.painter)
    origin = OriginalSegmentation(whole, tissues, spacing, True)
    return replace(voxel_head(whole, tissues, spacing), origin=origin)


def around_brain(skull: VoxelSkull, brain: Brain) -> VoxelSkull:
    """Return the skull, pushed back wherever this brain reaches into it."""
    drawn = brain.silhouette(VoxelGrid(skull.affine, skull.labels.shape))
    labels, inside = skull.labels.copy(), np.isin(skull.labels, label.INTRACRANIAL)
    check_outside(drawn > 0.5, inside, "segmentation")
    held, voxel = drawn > _TRACE, 1e3 * np.cbrt(abs(np.linalg.det(skull.affine)))
    pushes = pushed_back(held & ~inside, voxel)
    cranium, bone = next(pushes), next(pushes)
    labels[bone] = np.where(
        np.isin(labels[bone], (label.SCALP, label.AIR)), label.COMPACT, labels[bone]
    )
    labels[cranium] = label.CSF
    labels[held & (labels == label.BLOOD)] = label.CSF
    return skull._replace(labels=labels)


def subject_tissues(conductivity: Any, optional: bool) -> tuple[Tissue, ...]:
    """Return the five tissues, given conductivities by name or from the inside out.

    With ``optional``, spongy bone and blood follow them if they are named.
    """
    if conductivity is None or isinstance(conductivity, Mapping):
        values = conductivity or {}
        extra = [Tissue(name, 1.0) for name in _OPTIONAL if optional and name in values]
        return with_values([*TISSUES, *extra], values)
    names = [tissue.name for tissue in TISSUES]
    if not np.iterable(conductivity) or len(given := list(conductivity)) != len(names):
        raise ValueError(
            f"With aseg or cortex, conductivity needs five values, for "
            f"{', '.join(names)}, or a dict with some of these names, got "
            f"{conductivity!r}."
        )
    tissues = tuple(
        value if isinstance(value, Tissue) else replace(tissue, conductivity=value)
        for value, tissue in zip(given, TISSUES, strict=True)
    )
    check_names(tissues)
    return tissues
