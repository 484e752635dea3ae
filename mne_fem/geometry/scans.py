"""Images as arrays, placed in a head's frame."""

from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Numbers


class TensorScan(NamedTuple):
    """Diffusion tensors, as they were stored."""

    values: Numbers  # (nx, ny, nz, 6), in any unit
    affine: Floats  # (4, 4), from voxels to the head's frame, m
    rotation: Floats  # (3, 3), from the tensors' axes to that frame
    order: str  # the program that the values are said to come from
    layouts: dict[str, list[list[int]]]  # by program, the volume of each entry


def to_voxels(points: Floats, affine: Floats) -> Floats:
    """Return the voxel coordinates of points, (..., 3), given the image's affine."""
    return (points - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T
