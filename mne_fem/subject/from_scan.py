"""The files of a subject who has a T1."""

from pathlib import Path

import nibabel
import numpy as np
from mne.transforms import apply_trans

from .._runtime.arrays import Floats, Numbers
from .._runtime.inputs import ImageLike
from .._runtime.log import stage
from ..anatomy.tissues import GREY
from ..builders.mri.aseg import read_aseg
from ..builders.mri.bem import bem_surfaces
from ..builders.mri.segmentation import LabelledScan, label_scan
from ..builders.mri.skull import VoxelSkull
from ..formats import template as files
from ..formats.images import read_image, scanner_to_mri
from ..formats.subject_record import HEAD_LABELS, NATIVE_ASEG
from ..forward.coregistration.landmarks import estimate_fiducials, outer_skin
from ..template.layers import center_of
from .cortex import carry_cortex
from .folder import write_together
from .scalp import dense_scalp, write_bem
from .volumes import SHAPE, TO_SURFACE, conform, write_volumes

_METRES = np.diag([1e-3, 1e-3, 1e-3, 1])
_SPARE = 15  # mm round the brain that the conformed images must hold
_BACKGROUND = 2  # the percentile of a T1 that is taken for its zero


def write_scanned(
    folder: Path, template: Path, t1: ImageLike, aseg: ImageLike | None
) -> Floats:
    """Write all but the Talairach transform. Return the affine to the template, mm."""
    values, affine = read_image(t1, "the T1")
    values = np.nan_to_num(values.astype(np.float32), False, 0, 0, 0)
    given = None
    if aseg is not None:
        labels, _, to_scanner = read_aseg(aseg)
        given = _label_image(labels, to_scanner)
    with stage("Labels of the T1"):
        scan = label_scan(nibabel.Nifti1Image(values, affine), given, template)
    native = given or _label_image(scan.aseg, scan.affine)
    grid = _conformed_grid(values.shape, affine, scan)
    to_surface = TO_SURFACE @ np.linalg.inv(grid)
    from_template = np.linalg.solve(
        scanner_to_mri(template.name, template.parent), _METRES
    )

    def carry(points: Floats) -> Floats:
        return apply_trans(to_surface, scan.carry(apply_trans(from_template, points)))

    def outside() -> None:
        skull = VoxelSkull(scan.labels, _METRES @ to_surface @ scan.affine)
        # By the brain's affine: defacing and dental artefacts mislead the face's warp.
        into = to_surface @ np.linalg.solve(scan.to_template, from_template)
        marks = 1e-3 * apply_trans(into, 1e3 * _fiducials(template))
        _write_scalp(folder, grid, skull, marks)

    def inside() -> None:
        parcels = carry_cortex(template, folder, carry, grid)
        zero = np.percentile(values[::3, ::3, ::3], _BACKGROUND)
        image = conform(values - zero, affine, grid, order=1)
        labels = conform(np.asarray(native.dataobj), native.affine, grid)
        write_volumes(folder, grid, image, labels, parcels)
        native.to_filename(folder / NATIVE_ASEG)
        _label_image(scan.labels, scan.affine).to_filename(folder / HEAD_LABELS)

    with stage("Subject's files"):
        write_together(outside, inside)
    return scan.to_template


def _write_scalp(folder: Path, grid: Floats, skull: VoxelSkull, marks: Floats) -> None:
    """Write the ``bem`` folder, with the fiducials on the skin nearest to the marks."""
    scalp, shells = dense_scalp(skull.labels > 0, skull.affine), bem_surfaces(skull)
    skin = outer_skin(scalp, center_of(shells[0].vertices)).surface  # without pinnae
    write_bem(folder, grid, shells, scalp, skin.nearest(marks).points)


def _label_image(labels: Numbers, affine: Floats) -> nibabel.Nifti1Image:
    kind = np.uint8 if labels.max() < 256 else np.int16
    image = nibabel.Nifti1Image(labels.clip(0, None).astype(kind), affine)
    image.header.set_xyzt_units("mm")
    return image


def _conformed_grid(
    shape: tuple[int, ...], affine: Floats, scan: LabelledScan
) -> Floats:
    """Return the affine, from voxels to scanner RAS, that FreeSurfer gives this T1.

    So the subject has the "mri" frame that ``recon-all`` would give it, and a trans
    holds for both. The grid is moved only if it would cut off the skull.
    """
    turn = affine[:3, :3] @ TO_SURFACE[:3, :3].T
    rigid = np.allclose(turn @ turn.T, np.eye(3), atol=1e-3)
    if shape == SHAPE and rigid and np.trace(turn) > 2.5:  # it is conformed already
        return affine
    center = apply_trans(affine, np.divide(shape, 2))
    cortex = np.argwhere(scan.labels[::2, ::2, ::2] == GREY)
    cortex = apply_trans(scan.affine, 2 * cortex) - center
    reach = SHAPE[0] / 2 - _SPARE
    shift = np.clip(0, cortex.max(axis=0) - reach, cortex.min(axis=0) + reach)
    grid = TO_SURFACE.copy()
    grid[:3, 3] += center + shift.round()
    return grid


def _fiducials(template: Path) -> Floats:
    scalp, found = files.read_scalp(template)
    if found is None:
        return estimate_fiducials(
            outer_skin(scalp, center_of(files.read_brain(template)))
        )
    return found
