"""A subject's ``mri`` folder: images on FreeSurfer's conformed grid."""

from itertools import product
from pathlib import Path

import mne
import nibabel
import numpy as np
import scipy
from mne.transforms import apply_trans

from .._runtime.arrays import Array, Floats, Ints
from ..anatomy.morphology import bounding_box, closing
from ..formats.subject_record import ASEG, T1
from ..geometry.scans import to_voxels
from ..meshing.cortex.aseg import CSF, classify
from .cortex import Parcels

SHAPE = 256, 256, 256
# From conformed voxels, whose axes run left, down and forwards, to surface RAS in mm.
TO_SURFACE = np.array(
    [[-1.0, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1]]
)
_WHITE_LEVEL = 110  # of white matter in FreeSurfer's T1.mgz
_CORTEX = {"lh": 3, "rh": 42}
_ROUGHLY = 0.5  # a vertex farther than the nearest by this fraction may name a voxel
_WHITE = [2, 41]
# The aseg's number for each range of parcels: of aparc, wmparc and aparc.a2009s.
_PARCELS = {
    (1000, 2000): 3,
    (2000, 3000): 42,
    (3000, 4000): 2,
    (4000, 5000): 41,
    (5001, 5002): 2,
    (5002, 5003): 41,
    (11100, 11200): 3,
    (12100, 12200): 42,
}


def conform(values: Array, affine: Floats, grid: Floats, order: int = 0) -> Array:
    """Resample an image onto a conformed grid. Both affines lead to one frame."""
    to_source = np.linalg.solve(affine, grid)
    found = np.zeros(SHAPE, values.dtype, order="F")  # as in the file
    ends = [(side.start - 1, side.stop) for side in bounding_box(values != 0)]
    corners = to_voxels(np.array([*product(*ends)], float), to_source)
    low = np.floor(corners.min(axis=0)).clip(0, 255).astype(int)
    high = np.ceil(corners.max(axis=0) + 1).clip(1, 256).astype(int)
    to_source[:3, 3] = apply_trans(to_source, low)
    if np.allclose(to_source, to_source.round(), atol=1e-3):
        to_source, order = to_source.round(), 0
    found[*map(slice, low, high)] = scipy.ndimage.affine_transform(
        values, to_source, output_shape=tuple(high - low), order=order
    )
    return found


def write_volumes(
    folder: Path, grid: Floats, t1: Floats, labels: Ints, parcels: dict[str, Parcels]
) -> None:
    """Write a conformed T1 and the labels of its brain, under FreeSurfer's names.

    If the labels have no parcels of the cortex, each voxel takes the nearest vertex's.
    """
    table = np.arange(max(int(labels.max()) + 1, 256), dtype=np.int16)
    for (first, end), number in _PARCELS.items():
        table[first:end] = number
    box, aseg = bounding_box(labels > 0, 4), np.zeros_like(labels)
    aseg[box] = table[labels[box]]
    white = np.median(t1[box][np.isin(aseg[box], _WHITE)])
    t1 = np.rint(t1 * np.float32(_WHITE_LEVEL / white)).clip(0, 255).astype(np.uint8)
    brain = np.zeros_like(t1)
    brain[box] = t1[box] * closing(classify(aseg[box]) != CSF, 2)
    images = {T1: t1, "mri/brain.mgz": brain, ASEG: aseg}
    if np.isin(labels[box] // np.int16(1000), (1, 2)).any():
        images["mri/aparc+aseg.mgz"] = labels.astype(np.int16)
    elif parcels:
        images["mri/aparc+aseg.mgz"] = _parcellated(aseg, parcels)
    for name, values in images.items():
        nibabel.MGHImage(values, grid).to_filename(folder / name)


def _parcellated(aseg: Ints, parcels: dict[str, Parcels]) -> Ints:
    found, numbers = aseg.astype(np.int16), mne.read_freesurfer_lut()[0]
    for side, (points, indices, names) in parcels.items():
        table = [numbers.get(f"ctx-{side}-{name}", _CORTEX[side]) for name in names]
        voxels = np.argwhere(_CORTEX[side] == aseg.T)[:, ::-1]
        tree = scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
        nearest = tree.query(apply_trans(TO_SURFACE, voxels), eps=_ROUGHLY)[1]
        found[*voxels.T] = np.take(table, indices[nearest])
    return found
