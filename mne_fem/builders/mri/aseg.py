"""Reading a labelling of the brain with FreeSurfer's numbers."""

import numpy as np

from ..._runtime.arrays import Floats, Ints, Numbers
from ..._runtime.inputs import ImageLike
from ...anatomy import tissues as head
from ...anatomy.morphology import bounding_box
from ...formats.images import read_image
from ...meshing.cortex.aseg import CORTEX, CSF, GREY, STEM, VENTRICLE, WHITE, classify

_MARGIN = 8  # voxels
_TRACTS = [*STEM, 28, 60]  # with the ventral diencephalon, which is white in SimNIBS


def read_aseg(image: ImageLike) -> tuple[Numbers, Ints, Floats]:
    """Return the labels, each voxel's class, and the affine to scanner RAS in mm.

    They are cropped to what is labelled, with a margin.
    """
    labels, affine = read_image(image, "the aseg")
    if labels.ndim == 3 and (labelled := labels != 0).any():
        box, affine = bounding_box(labelled, _MARGIN), affine.copy()
        affine[:3, 3] += affine[:3, :3] @ [side.start for side in box]
        labels = np.ascontiguousarray(labels[box])
    if whole := labels.dtype.kind != "f" or (labels == np.rint(labels)).all():
        labels = (
            labels.clip(-1, 2**15 - 1).astype(np.int16)
            if labels.itemsize > 2
            else labels
        )
    classes = classify(labels)
    # Another kind of image has few of these values, if any.
    white = (classes == WHITE).sum() / max((classes != CSF).sum(), 1)
    if labels.ndim != 3 or not whole or white < 0.15 or 41 not in labels:
        raise ValueError(
            "The aseg is not a FreeSurfer segmentation, in which whole numbers name "
            "structures and the cerebral white matter is 2 and 41. Pass aseg.mgz or "
            "aparc+aseg.mgz, or use make_volume_model for other labels."
        )
    return labels, classes, affine


def brain_tissues(labels: Numbers) -> Ints:
    """Return SimNIBS's label for white matter and for grey matter, and else 0."""
    table = np.zeros(VENTRICLE + 1, np.uint8)
    table[[WHITE, GREY, CORTEX]] = head.WHITE, head.GREY, head.GREY
    tissues = table[classify(labels)]
    tissues[np.isin(labels, _TRACTS)] = head.WHITE
    return tissues
