"""Volumes of diffusion tensors, in the orders and axes that programs save."""

import numpy as np
from scipy.linalg import polar

from .._runtime.arrays import Floats
from .._runtime.inputs import ImageLike
from ..geometry.scans import TensorScan
from .images import open_image, read_image

# By program: the volume that holds each entry of the tensor, and the tensor's axes.
ORDERS = {
    "fsl": ([[0, 1, 2], [1, 3, 4], [2, 4, 5]], "fsl"),
    "mrtrix": ([[0, 3, 4], [3, 1, 5], [4, 5, 2]], "scanner"),
    "dipy": ([[0, 1, 3], [1, 2, 4], [3, 4, 5]], None),
    # The lower triangle, row by row, as the NIfTI standard stores a symmetric matrix.
    "nifti": ([[0, 1, 3], [1, 2, 4], [3, 4, 5]], None),
    "ants": ([[0, 1, 3], [1, 2, 4], [3, 4, 5]], "voxel"),
}
_AXES = ("fsl", "voxel", "scanner")


def read_tensors(
    image: ImageLike, order: str, axes: str | None, to_model: Floats
) -> TensorScan:
    """Read a scan, given the affine from scanner RAS to the model's frame."""
    if not isinstance(order, str) or order.lower() not in ORDERS:
        raise ValueError(f"order must be one of {list(ORDERS)}, got {order!r}.")
    if axes is not None and axes not in _AXES:
        raise ValueError(f"axes must be None or one of {_AXES}, got {axes!r}.")
    order = order.lower()
    image = open_image(image, "the diffusion tensors")
    values, affine = read_image(image, "the diffusion tensors")
    if values.shape[3:] != (6,):
        raise ValueError(
            f"A tensor image has 6 volumes, but this one has shape {values.shape}. "
            "With FSL, run dtifit with --save_tensor."
        )
    intent = getattr(image.header, "get_intent", lambda: [None])()[0]
    if intent == "symmetric matrix" and ORDERS[order][0] != ORDERS["nifti"][0]:
        raise ValueError(
            "The image's header says that it has the NIfTI standard's order, and not "
            f'that of {order!r}. Pass order="nifti" or order="ants". If the header is '
            'wrong, pass the image after image.header.set_intent("none").'
        )
    rotation = _rotation(to_model) @ _to_scanner(affine, axes or ORDERS[order][1])
    layouts = {name: layout for name, (layout, _) in ORDERS.items()}
    return TensorScan(values, to_model @ affine, rotation, order, layouts)


def _rotation(affine: Floats) -> Floats:
    """Return the orthogonal matrix nearest to the directions of an affine's axes."""
    return polar(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))[0]


def _to_scanner(affine: Floats, axes: str | None) -> Floats:
    if axes == "scanner":
        return np.eye(3)
    rotation = _rotation(affine)
    if np.linalg.det(rotation) < 0 or axes == "voxel":
        return rotation
    if axes is None:
        raise ValueError(
            "These tensors have the axes of the b-vectors that they were fitted with, "
            'and for this image there are two conventions. Pass axes="fsl" if those '
            'came unchanged from dcm2niix, BIDS or FSL, or axes="voxel" if they follow '
            "the array's own axes, as for ANTs."
        )
    return rotation * [-1, 1, 1]  # FSL's voxel axes are always left-handed
