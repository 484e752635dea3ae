"""Reading MRI volumes, and placing them in a subject's "mri" frame."""

import math
import os
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
from mne.utils import get_subjects_dir, warn

from .._runtime.arrays import Floats, Numbers
from .._runtime.inputs import FileName, ImageLike
from .._runtime.memory import check_memory

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage

MAX_VALUES = 2**30  # a 256 mm cube at 0.25 mm
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def is_image(thing: object) -> TypeGuard["SpatialImage"]:
    """Tell whether this is a nibabel image."""
    return hasattr(thing, "dataobj") and hasattr(thing, "affine")


def open_image(image: ImageLike, name: str) -> "SpatialImage":
    """Return the image, of which only the header has been read."""
    import nibabel

    if isinstance(image, str | os.PathLike):
        path = Path(image).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"Cannot find {name}: there is no file {path}.")
        try:
            image = nibabel.load(path)
        except Exception as error:  # each of nibabel's formats fails in its own way
            raise ValueError(
                f"Cannot read {path} as a NIfTI or MGZ image: {error}"
            ) from error
    if not is_image(image) or image.affine is None:
        raise TypeError(
            f"Expected a path or a nibabel image with an affine for {name}, got "
            f"{type(image).__name__}. Wrap an array as nibabel.Nifti1Image(data, "
            "affine)."
        )
    return image


def read_image(source: ImageLike, name: str) -> tuple[Numbers, Floats]:
    """Return the values, with 3 or 4 axes, and the affine to scanner RAS in mm."""
    image = open_image(source, name)
    name = image.get_filename() or name
    shape = tuple(int(n) for n in image.shape)
    extra = tuple(n for n in shape[3:] if n != 1)
    if len(shape) < 3 or len(extra) > 1 or min(shape) < 1:
        raise ValueError(f"Expected a volume for {name}, but its shape is {shape}.")
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(
            f"The header of {name} claims {shape} voxels, above the limit of "
            f"{MAX_VALUES:,} values. Crop or resample the image."
        )
    check_memory(math.prod(shape), 16, job=f"Reading {name}", remedy="Crop the image")
    affine = np.array(image.affine, float)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise ValueError(f"The affine of {name} is singular or not finite:\n{affine}")
    header = image.header
    if hasattr(header, "get_xyzt_units"):
        affine[:3] *= _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
        if not (header["sform_code"] or header["qform_code"]):
            warn(
                f"The header of {name} gives no orientation (its sform and qform "
                "codes are 0), so left and right may be swapped. Set its affine."
            )
    try:
        values = np.asarray(image.dataobj)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise ValueError(
            f"Cannot read the voxels of {name}: it is truncated or damaged ({error})."
        ) from error
    if values.dtype.kind not in "biuf":
        raise ValueError(f"Expected real numbers in {name}, got {values.dtype}.")
    return values.reshape(shape[:3] + extra), affine


def scanner_to_mri(subject: str | None, subjects_dir: FileName | None) -> Floats:
    """Return the affine from scanner RAS in mm to the model's frame in m."""
    to_metres = np.diag([1e-3, 1e-3, 1e-3, 1.0])
    if subject is None:
        return to_metres
    folder = Path(get_subjects_dir(subjects_dir, raise_error=True)) / subject / "mri"
    names = ("orig.mgz", "T1.mgz", "aseg.mgz", "brain.mgz")
    for path in (folder / name for name in names):
        if path.is_file():
            header = open_image(path, "the subject's MRI").header
            to_voxels = np.linalg.inv(header.get_vox2ras().astype(float))
            return to_metres @ header.get_vox2ras_tkr() @ to_voxels
    raise FileNotFoundError(
        f"Cannot place the image in the frame of subject {subject!r}: {folder} holds "
        f"none of {', '.join(names)}. Check subject and subjects_dir."
    )
