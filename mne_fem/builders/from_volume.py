"""A head model from a segmentation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from numbers import Real

import numpy as np
from mne.utils import verbose

from .._runtime.arrays import Floats, Ints, Numbers
from .._runtime.inputs import FileName, ImageLike, Verbose
from .._runtime.log import logger, stage
from .._runtime.spelling import argument
from ..formats.frames import to_model
from ..formats.segmentation import read_segmentation
from ..formats.subject import subject_of_image
from ..formats.units import check_resolution
from ..geometry.tissue_map import TissueMap, map_of_fractions
from ..head.conductivity import with_needed_directions
from ..head.model import HeadModel, as_model, of_subject
from ..head.origin import OriginalSegmentation
from ..head.provenance import recorded
from ..head.tissue import (
    Conductivity,
    barriers,
    insulators,
    with_values,
)
from ..meshing.voxels.grid import interfaces
from ..meshing.voxels.orientation import standard_view
from ..meshing.voxels.subvoxel import subvoxel_fractions
from .hexahedral import hexahedral_head
from .presets import Tissues, check_outermost, resolve_tissues
from .unfitted.painting import check_lattice, compile_ahead
from .unfitted.voxels import default_spacing, voxel_head

_ELEMENTS = ["tetrahedra", "hexahedra"]
_CUBE = 4 / 3  # the default edge of hexahedra, over the tetrahedra's resolution


@recorded
@verbose
def make_volume_model(
    image: ImageLike | Sequence[ImageLike],
    tissues: Tissues,
    *,
    conductivity: Mapping[str, Conductivity] | None = None,
    resolution: float | None = None,
    elements: str | None = None,
    node_shift: float | str | None = None,
    seal_leaks: bool = True,
    subject: str | None = None,
    subjects_dir: FileName | None = None,
    verbose: Verbose = None,
) -> HeadModel:
    """Make a head model from a segmentation.

    Parameters
    ----------
    image : path-like | nibabel image | list
        A volume of labels (NIfTI or MGZ), in which 0 is air. Or probability maps, as
        a list or a 4D image, such as SPM's ``c1`` to ``c6``: the first is label 1.
        Masks of 0 and 1 are read as labels, and where they overlap the smaller wins.
        Or a FieldTrip segmentation (``.mat``).
    tissues : str | dict
        ``"simnibs"``, ``"charm"``, ``"spm"``, ``"fieldtrip"``, or a dict from each
        label, or its name in the file, to its `Tissue`, or to None for air. A tissue
        that conducts over 10,000 times less than the brain is air too.
    conductivity : dict | None
        Values in S/m, by tissue name, that replace those of ``tissues``.
    resolution : float | None
        The distance between nodes in the cortex, in mm, or the edge of hexahedra. The
        defaults are 1.5 and 2 for an adult. For a smaller brain they are less in
        proportion, as far as its voxels are fine enough.
    elements : "tetrahedra" | "hexahedra" | None
        Quadratic tetrahedra read the image at its own resolution. Hexahedra have one
        tissue each, and are far less accurate in a cortex. None means tetrahedra,
        unless ``node_shift`` or ``seal_leaks=False`` asks for hexahedra.
    node_shift : "fit" | float | None
        How the nodes of hexahedra move. ``"fit"``, their default, moves them to where
        the voxels put the interfaces, and keeps each tissue's volume. A number from 0
        (plain cubes) to below 0.5 is the shift of Wolters et al. (2007). No element is
        ever inverted.
    seal_leaks : bool
        Whether to keep apart the tissues on the two sides of the skull, or of another
        resistive layer, where they share only a vertex or an edge. Openings, where they
        share a face, stay open. Tetrahedra never leak, so False makes hexahedra.
    subject : str | None
        The FreeSurfer subject into whose "mri" frame the image's scanner RAS is
        converted. None is the subject in whose ``mri`` folder the file lies. For any
        other image, its own coordinates are then the model's.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects. The default is ``SUBJECTS_DIR``.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    model : HeadModel
        The head, without loose islands. Air inside it is left as cavities.

    Examples
    --------
    A made-up segmentation of 4 mm voxels, with 1 for scalp, 2 for skull, 3 for brain:

    >>> import nibabel
    >>> radius = 4 * np.linalg.norm(np.indices((49, 49, 49)) - 24, axis=0)
    >>> labels = np.digitize(radius, [90, 80, 70]).astype(np.uint8)
    >>> image = nibabel.Nifti1Image(labels, np.diag([4, 4, 4, 1]))
    >>> model = mne_fem.make_volume_model(image, "fieldtrip", resolution=4)
    >>> [tissue.name for tissue in model.tissues]
    ['scalp', 'skull', 'brain']
    """
    hexahedra = _wants_hexahedra(elements, node_shift, seal_leaks)
    if resolution is not None:
        check_resolution(resolution)
    if not hexahedra:
        compile_ahead()
    with stage("Reading the segmentation"):
        indices, labels, affine, frame, legend, maps = read_segmentation(image)
    if subject is None and (folder := subject_of_image(image)):
        subject, subjects_dir = folder.name, folder.parent
        logger.info(
            f"The image is subject {subject!r}'s, so the model is in its frame."
        )
    to_mri = to_model(frame, subject, subjects_dir)
    found, numbers = resolve_tissues(tissues, labels, legend, zero_is_air=True)
    final = with_values(found, {} if conductivity is None else conductivity)
    if (air := insulators(final)).any():
        logger.info(f"Taking {[t.name for t in compress(final, air)]} to be air.")
        found, final = (tuple(compress(own, ~air)) for own in (found, final))
        numbers = np.append(np.where(air, -1, np.cumsum(~air) - 1), -1)[numbers]
    voxels: Ints = (numbers + 1).astype(np.int16)[indices]
    del indices
    check_outermost(found, _exposed(voxels) - 1, isinstance(tissues, str))
    palette: Floats = np.eye(len(found) + 1, len(found), -1)
    if not (labelled := hexahedra or not maps):
        mixtures = _mixtures(maps, labels, numbers, len(found))
        voxels, palette = mixtures.voxels, mixtures.palette
    del maps
    voxels, affine = standard_view(voxels, affine)
    whole = TissueMap(voxels, palette, to_mri @ affine)
    if resolution is None:
        resolution = 1e3 * default_spacing(whole, final) * (_CUBE if hexahedra else 1)
        resolution = float(f"{resolution:.2g}")
    _check_size(voxels, affine, resolution)
    with stage("Meshing the segmentation"):
        if hexahedra:
            shift = "fit" if node_shift is None else node_shift
            options = barriers(final), resolution, shift, seal_leaks
            head = hexahedral_head(voxels, whole.affine, found, *options)
            head = with_needed_directions(replace(head, tissues=final))
        else:
            check_lattice(whole.volumes.sum(), 1e-3 * resolution, resolved=False)
            whole = subvoxel_fractions(whole)
            head = voxel_head(whole, final, 1e-3 * resolution)
    origin = OriginalSegmentation(whole, final, 1e-3 * resolution, labelled)
    head = replace(head, origin=origin)
    return as_model(of_subject(head, subject, subjects_dir))


def _wants_hexahedra(elements: object, node_shift: object, seal_leaks: bool) -> bool:
    number = isinstance(node_shift, Real) and 0 <= float(node_shift) < 0.5
    fit = isinstance(node_shift, str) and node_shift == "fit"
    if not (number or fit or node_shift is None):
        raise ValueError(
            'node_shift must be "fit", a number from 0 to below 0.5, or None, got '
            f"{node_shift!r}."
        )
    if not (elements is None or isinstance(elements, str) and elements in _ELEMENTS):
        raise ValueError(
            f"elements must be one of {_ELEMENTS} or None, got {elements!r}."
        )
    implied = node_shift is not None or not seal_leaks
    if implied and elements == "tetrahedra":
        raise ValueError(
            "node_shift and seal_leaks=False are for hexahedra. Leave them out, or "
            f"pass {argument('elements', 'hexahedra')}."
        )
    return implied or elements == "hexahedra"


def _check_size(voxels: Ints, affine: Floats, resolution: float) -> None:
    length = (voxels.shape * np.linalg.norm(affine[:3, :3], axis=0)).max()
    if length < resolution:
        raise ValueError(
            f"The head is {length:.3g} mm long, less than a cell of {resolution:g} mm. "
            "Check that the image's affine is in mm."
        )


def _exposed(voxels: Ints) -> Ints:
    """Return the value in each voxel that has a face in the air, once for each face."""
    padded = np.pad(voxels, 1)
    sides = padded.ravel()[np.hstack([*map(np.stack, interfaces(padded))])]
    return sides.max(axis=0)[sides.min(axis=0) == 0]


def _mixtures(
    maps: Sequence[Numbers], labels: Sequence[int], numbers: Ints, count: int
) -> TissueMap:
    """Add up the probability maps of each tissue. Map k has the label k + 1."""
    fractions: list[Floats | None] = [None] * count
    for label, number in zip(labels, numbers, strict=True):
        if label > 0 and number >= 0:
            values = np.nan_to_num(maps[label - 1].astype(np.float32))
            known = fractions[number]
            fractions[number] = values if known is None else known + values
    return map_of_fractions(fractions, np.eye(4))
