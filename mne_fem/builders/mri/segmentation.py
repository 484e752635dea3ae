"""A segmentation of the whole head, from a T1 and the labels of its brain."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy
from mne.utils import verbose

from ..._runtime.arrays import Array, Floats, Ints, Mask, Numbers
from ..._runtime.inputs import FileName, ImageLike, Verbose
from ..._runtime.log import logger, warn
from ..._runtime.memory import check_memory
from ...anatomy import tissues as head
from ...anatomy.atlas import Atlas
from ...anatomy.brain import into_brain, label_brain
from ...anatomy.intensity import from_zero
from ...anatomy.morphology import bounding_box
from ...anatomy.registration import Registration, register
from ...anatomy.resampling import resample_labels
from ...anatomy.scalp import NECK
from ...formats.images import read_image
from ...formats.template import template_folder
from ...meshing.cortex.aseg import STEM
from .aseg import brain_tissues, read_aseg
from .atlas import read_atlas

if TYPE_CHECKING:
    from nibabel import Nifti1Image

# FreeSurferColorLUT numbers: aseg, then the parcels of aparc and aparc.a2009s.
_PARTS = {
    head.LEFT: [3, *range(1000, 2000), *range(11100, 11200)],
    head.RIGHT: [42, *range(2000, 3000), *range(12100, 12200)],
    head.CEREBELLUM: [8, 47],
    head.STEM: STEM,
}
# From the brain to the ears, the back, the neck; and to the ears, the nose, the top.
_MARGINS = np.array([[45, 45, 120], [45, 60, 38]])  # mm
COARSE, _TOO_COARSE = 2.05, 4.0  # mm: the thinnest bone is 2 mm, and the vault 4 to 8
_SPARE = 15  # mm of a continued neck, whose loss costs less than a second grid


@verbose
def segment_head(
    t1: ImageLike,
    aseg: ImageLike | None = None,
    *,
    template: FileName = "fsaverage",
    verbose: Verbose = None,
) -> Nifti1Image:
    """Segment the scalp, skull, air, CSF and brain in a T1.

    Parameters
    ----------
    t1 : path-like | nibabel image
        A T1-weighted MRI of the whole head, best with voxels of 0.7 to 1.5 mm. It may
        have a bias field, bright or suppressed fat, and no face or neck.
    aseg : path-like | nibabel image | None
        The same scan's brain with FreeSurfer's label numbers, on any grid, from
        ``recon-all``, FastSurfer or SynthSeg. None finds the brain in the T1.
    template : str | path-like
        The subject, by its name in ``SUBJECTS_DIR`` or by its folder, whose aseg and
        scalp guide the search for the brain. fsaverage is fetched if need be. With an
        ``aseg``, no template is read.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    image : nibabel.Nifti1Image
        SimNIBS's labels, for ``make_volume_model(image, "simnibs")``: 0 air, 1 white
        matter, 2 grey matter, 3 CSF, 5 scalp, 7 compact bone, 8 spongy bone, 9 blood.
        It has the T1's grid, extended only if the head is continued beyond it.

    See Also
    --------
    make_subject_model : The same skull around FreeSurfer's cortical surfaces.
    make_bem_model : The same skull as BEM surfaces.

    Examples
    --------
    A small made-up head, with white matter, cortex, CSF, bone and scalp:

    >>> import nibabel
    >>> radius = np.linalg.norm(np.indices((101, 101, 101)) - 50, axis=0)
    >>> layer = np.digitize(radius, [30, 34, 36, 42, 48])
    >>> t1, aseg = (
    ...     nibabel.Nifti1Image(np.int16(values)[layer], np.eye(4))
    ...     for values in ([110, 75, 30, 10, 90, 0], [41, 42, 0, 0, 0, 0])
    ... )
    >>> image = mne_fem.segment_head(t1, aseg)
    >>> print(image.dataobj[50, 50, -20:-1:3])
    [2 3 7 7 5 5 0]
    """
    import nibabel

    scan = _read_t1(t1, aseg is None)
    brain: tuple[Numbers, Floats]
    if aseg is None:
        brain = _find_brain(scan, read_atlas(template_folder(template)))[:2]
    else:
        brain = read_aseg(aseg)[::2]
    found, to_scanner = _segment(scan, *brain)
    shape, affine = scan.shape, scan.affine
    to_t1 = np.linalg.solve(affine, to_scanner)
    # The T1's grid, with more voxels on a side where it cuts the cranium or a neck.
    corners = _corners(bounding_box(found.labels > 0), to_t1).round()
    beyond = np.array([-corners.min(axis=0), corners.max(axis=0) + 1 - shape])
    needed = _corners(bounding_box(found.cranium), to_t1).round()
    cut = np.array([needed.min(axis=0) < 0, needed.max(axis=0) >= shape])
    cut |= beyond * np.linalg.norm(affine[:3, :3], axis=0) > _SPARE
    cut &= beyond > 0
    low, high = -beyond[0] * cut[0], shape + beyond[1] * cut[1]
    affine, shape = affine @ _translation(low), tuple((high - low).astype(int).tolist())
    image = nibabel.Nifti1Image(_on_grid(found, to_scanner, shape, affine), affine)
    image.header.set_xyzt_units("mm")
    return image


class LabelledScan(NamedTuple):
    """A T1's head and brain on a grid of 1 mm, and its map to a template."""

    head: head.Segmented
    aseg: Ints  # (nx, ny, nz), FreeSurfer's numbers
    affine: Floats  # (4, 4), from voxels to scanner RAS, mm
    to_template: Floats  # (4, 4), from scanner RAS to the template's, mm
    # Takes points, (n, 3), from the template's scanner RAS into the T1's cranium.
    carry: Callable[[Floats], Floats]

    @property
    def labels(self) -> Ints:
        """The labels of `segment_head`, (nx, ny, nz)."""
        return self.head.labels


def label_scan(t1: ImageLike, aseg: ImageLike | None, template: Path) -> LabelledScan:
    """Register a template to a T1, and label its head, around the aseg if given."""
    scan, atlas = _read_t1(t1, aseg is None), read_atlas(template)
    labels: Numbers
    if aseg is None:
        labels, affine, registration = _find_brain(scan, atlas)
    else:
        labels, _, affine = read_aseg(aseg)
        registration = register(scan.values, atlas)
    found, grid = _segment(scan, labels, affine)
    to_aseg = np.linalg.solve(affine, grid)
    moved = _resample(labels, to_aseg, found.labels.shape, 0)
    to_atlas, to_scanner = np.linalg.inv(atlas.affine), scan.grid
    to_own = np.linalg.solve(grid, to_scanner)
    cranium = np.isin(found.labels, head.INTRACRANIAL)
    brain = np.isin(found.labels, (head.WHITE, head.GREY))

    def carry(points: Floats) -> Floats:
        # Where no bone shows, as over the orbits, the warp can leave the skull.
        points = _apply(to_own, registration.to_scan(_apply(to_atlas, points)))
        return _apply(grid, into_brain(points, brain, cranium))

    to_template = atlas.affine @ registration.affine @ np.linalg.inv(to_scanner)
    return LabelledScan(found, moved, grid, to_template, carry)


def segment_t1(t1: ImageLike, aseg: ImageLike) -> tuple[head.Segmented, Floats]:
    """Return the head around this brain on a 1 mm grid, and the grid's affine."""
    return _segment(_read_t1(t1), *read_aseg(aseg)[::2])


class _Scan(NamedTuple):
    """A T1 at 1 mm, along its own axes, which are turned to be nearest to RAS."""

    values: Floats  # (nx, ny, nz)
    grid: Floats  # (4, 4), from these voxels to scanner RAS, mm
    shape: tuple[int, ...]  # of the file's voxels
    affine: Floats  # (4, 4), from the file's voxels to scanner RAS, mm


def _read_t1(t1: ImageLike, bare: bool = False) -> _Scan:
    from nibabel import orientations

    values, affine = read_image(t1, "the T1")
    _check_voxels(values, affine, bare)
    turn = orientations.inv_ornt_aff(orientations.io_orientation(affine), values.shape)
    grid = affine @ turn
    grid[:3, :3] /= np.linalg.norm(grid[:3, :3], axis=0)
    whole = tuple(slice(0, n) for n in values.shape)
    ends = _corners(whole, np.linalg.solve(grid, affine)).max(axis=0)
    shape = tuple((ends + 1.001).astype(int).tolist())
    check_memory(math.prod(shape), 60, job="Segmenting the T1", remedy="Crop the image")
    found = _resample(
        from_zero(values.astype(np.float32)), np.linalg.solve(affine, grid), shape
    )
    return _Scan(found, grid, values.shape, affine)


def _find_brain(scan: _Scan, atlas: Atlas) -> tuple[Ints, Floats, Registration]:
    registration = register(scan.values, atlas)
    return label_brain(scan.values, atlas, registration), scan.grid, registration


def _segment(
    scan: _Scan, labels: Numbers, affine: Floats
) -> tuple[head.Segmented, Floats]:
    """Return the head around an aseg's brain, and the affine of its grid."""
    box = bounding_box(labels > 0)
    labels, affine = labels[box], affine @ _translation([side.start for side in box])
    tissues, parts = brain_tissues(labels), np.zeros(labels.shape, np.uint8)
    for part, numbers in _PARTS.items():
        parts[np.isin(labels, numbers)] = part

    voxels = np.argwhere(tissues[::2, ::2, ::2]) * 2
    brain = _apply(np.linalg.solve(scan.grid, affine), voxels)
    low, high = brain.min(axis=0), brain.max(axis=0)
    _check_size(high - low)
    # No further than the image reaches, but for a stand-in neck and a fallback skull.
    margins = np.array([low, np.subtract(scan.values.shape, 1) - high]) + 10
    margins = margins.clip(30, _MARGINS)
    margins[0, 2] = max(margins[0, 2], NECK * (high - low)[1] + 2)
    low, high = np.floor(low - margins[0]), np.ceil(high + margins[1])
    grid, shape = (
        scan.grid @ _translation(low),
        tuple((high - low).astype(int).tolist()),
    )

    to_aseg = np.linalg.solve(affine, grid)
    found = head.segment(
        _resample(scan.values, _translation(low), shape),
        resample_labels(tissues, to_aseg, shape),
        resample_labels(parts, to_aseg, shape),
    )
    _report(found)
    return found, grid


def _on_grid(
    found: head.Segmented, own: Floats, shape: tuple[int, ...], affine: Floats
) -> Ints:
    to_own = np.linalg.solve(own, affine)
    labels = resample_labels(found.labels, to_own, shape)
    if not np.allclose(to_own, to_own.round(), atol=1e-3):
        _seal(labels, resample_labels(found.foramen, to_own, shape) > 0)
    return labels


def _check_voxels(values: Numbers, affine: Floats, bare: bool) -> None:
    if values.ndim != 3:
        raise ValueError(
            f"The T1 has {values.shape[3]} volumes. Pass one, or their average."
        )
    size = np.linalg.norm(affine[:3, :3], axis=0).max()
    message = (
        f"The T1's voxels are up to {size:.2g} mm long, too coarse to show a thin "
        "skull. Use a scan of 1.5 mm or finer."
    )
    if size > _TOO_COARSE:
        raise ValueError(message)
    if size > COARSE and bare:
        raise ValueError(
            f"{message} They hide the cortex too, unless you pass an aseg."
        )
    if size > COARSE:
        warn(message)


def _check_size(extent: Floats) -> None:
    if not 40 < extent.max() < 300:
        raise ValueError(
            f"The aseg's brain is {extent.max():.3g} mm long. Check that its affine is "
            "in mm, and that it labels nothing but the brain."
        )


def _resample(
    values: Array, to_source: Floats, shape: tuple[int, ...], order: int = 1
) -> Array:
    """Resample a volume that has zeros all round it."""
    whole = to_source[:3].round().astype(int)
    turn, shift = whole[:, :3], whole[:, 3]
    if not np.allclose(to_source[:3], whole, atol=1e-3) or np.abs(turn).sum() != 3:
        return scipy.ndimage.affine_transform(
            values, to_source, output_shape=shape, order=order, mode="grid-constant"
        )
    # The grids share their voxels, so indexing does it, ten times as fast.
    axes = np.abs(turn).argmax(axis=0)
    places = (
        (1 + shift[a] + turn[a].sum() * np.arange(n)).clip(0, values.shape[a] + 1)
        for a, n in zip(axes, shape, strict=True)
    )
    return np.ascontiguousarray(np.pad(values, 1).transpose(axes)[np.ix_(*places)])


def _seal(labels: Ints, foramen: Mask) -> None:
    """Close the gaps that a coarser grid opens in thin bone."""
    inside = np.isin(labels, head.INTRACRANIAL) & ~foramen
    near = scipy.ndimage.maximum_filter(inside, 3)
    labels[near & np.isin(labels, (head.SCALP, head.AIR))] = head.COMPACT


def _report(found: head.Segmented) -> None:
    for part in found.added:
        logger.info(f"The image lacks the {part}, so a plain one of scalp stands in.")
    logger.info(
        f"The T1 does not show the skull or the skin over {found.unseen:.0%} of the "
        "vault, where they continue their surroundings."
    )


def _translation(shift: Numbers | list[int]) -> Floats:
    affine = np.eye(4)
    affine[:3, 3] = shift
    return affine


def _apply(affine: Floats, points: Numbers) -> Floats:
    return points @ affine[:3, :3].T + affine[:3, 3]


def _corners(box: tuple[slice, ...], affine: Floats) -> Floats:
    ends = [(side.start, side.stop - 1) for side in box]
    return _apply(affine, np.array(list(product(*ends))))
