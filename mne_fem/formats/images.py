"""Reading MRI volumes, and placing them in a subject's "mri" frame."""

import gzip
import math
import os
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np
from mne.utils import get_subjects_dir

from .._runtime.arrays import Floats, Numbers
from .._runtime.inputs import FileName, ImageLike
from .._runtime.log import logger
from .._runtime.memory import check_memory
from .alignment import is_aligned
from .units import FILE_METRES, MM_TO_METRES

if TYPE_CHECKING:
    from nibabel import Nifti1Header
    from nibabel.spatialimages import SpatialImage

T1_NAMES = ("T1.mgz", "nu.mgz", "orig.mgz")  # in a FreeSurfer subject's mri folder
# Its images on the conformed grid, the best to look at first.
CONFORMED_NAMES = (*T1_NAMES, "brain.mgz", "aseg.mgz")
MAX_VALUES = 2**30  # a 256 mm cube at 0.25 mm
_TEMPLATES = {3: "tal", 4: "mni", 5: "template"}  # by NIfTI's code for an affine


class Frame(NamedTuple):
    """A coordinate system, with the middle of an image that is known to lie in it."""

    name: str
    center: Floats | None = None  # (3,), mm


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
            image = _open_mgz(path) if path.suffix == ".mgz" else nibabel.load(path)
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


def _open_mgz(path: Path) -> "SpatialImage":
    """Skip the scan's parameters, for which nibabel would unzip all the voxels."""
    from nibabel.arrayproxy import ArrayProxy
    from nibabel.freesurfer.mghformat import MGHHeader, MGHImage, header_dtype

    with gzip.open(path) as stream:
        header = MGHHeader(stream.read(header_dtype.itemsize))
    files = MGHImage.filespec_to_file_map(path)
    voxels = ArrayProxy(str(path), header.copy())
    return MGHImage(voxels, header.get_affine(), header, file_map=files)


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
        affine[:3] *= 1e3 * FILE_METRES.get(header.get_xyzt_units()[0], 1e-3)
    _check_orientation(image, name)
    try:
        values = np.asarray(image.dataobj)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise ValueError(
            f"Cannot read the voxels of {name}: it is truncated or damaged ({error})."
        ) from error
    if values.dtype.kind not in "biuf":
        raise ValueError(f"Expected real numbers in {name}, got {values.dtype}.")
    return values.reshape(shape[:3] + extra), affine


def _check_orientation(image: "SpatialImage", name: str) -> None:
    """Refuse a header that does not tell left from right."""
    from nibabel import AnalyzeHeader, Nifti1Header

    header, missing = image.header, ""
    if isinstance(header, Nifti1Header):
        if header["sform_code"] and header["qform_code"]:
            _compare_forms(header, name)
        elif not (header["sform_code"] or header["qform_code"]):
            missing = "its sform and qform codes are 0"
    elif isinstance(header, AnalyzeHeader):
        beside = getattr(image.file_map.get("mat"), "filename", None)  # SPM's affine
        assumed = np.allclose(image.affine, header.get_best_affine())
        if assumed and not (beside and Path(beside).is_file()):
            missing = "Analyze has none, and there is no .mat file beside it"
    if missing:
        raise ValueError(
            f"The header of {name} gives no orientation ({missing}), so left and right "
            "are unknown. Convert the scan again, or pass it with its affine as "
            "nibabel.Nifti1Image(image.dataobj, affine)."
        )


def _compare_forms(header: "Nifti1Header", name: str) -> None:
    sform = header.get_sform()
    try:
        qform = header.get_qform()
    except Exception:  # nibabel finds it invalid, so no program can have used it
        return
    if np.linalg.det(sform) * np.linalg.det(qform) < 0:
        raise ValueError(
            f"The sform and the qform of {name} swap left and right, and programs "
            "differ in which they use. Load it with nibabel, and pass it after "
            "image.set_qform(None) if the sform is right, or after "
            "image.set_sform(image.get_qform()) if the qform is."
        )
    if not np.allclose(sform, qform, atol=1e-2):
        logger.info(f"The sform of {name} is used, and not its qform, which differs.")


def grid_center(affine: Floats, shape: tuple[int, ...]) -> Floats:
    """Return the middle of an image as FreeSurfer defines it, its ``c_ras``."""
    return (affine @ [*np.divide(shape[:3], 2), 1])[:3]


def image_frame(source: ImageLike) -> Frame | None:
    """Return the template that a header names as its frame. None is scanner RAS."""
    image = open_image(source, "the image")
    if not hasattr(header := image.header, "get_sform"):
        return None
    name = _TEMPLATES.get(int(header["sform_code"] or header["qform_code"]))
    return Frame(name, grid_center(image.affine, image.shape)) if name else None


def scanner_to_mri(
    subject: str | None,
    subjects_dir: FileName | None,
    source: ImageLike | Frame | None = None,
) -> Floats:
    """Return the affine from scanner RAS in mm to the model's frame in m.

    ``source`` is the image or the frame that it is for. One that is marked as a
    template's is refused, unless the subject's own MRI is aligned with it.
    """
    if subject is None:
        return MM_TO_METRES.copy()
    folder = Path(get_subjects_dir(subjects_dir, raise_error=True)) / subject
    names = dict.fromkeys(["orig.mgz", *CONFORMED_NAMES])  # as for talairach.xfm
    path = next(filter(os.path.lexists, (folder / "mri" / n for n in names)), None)
    if path is None:
        raise FileNotFoundError(
            f"Cannot place the image in the frame of subject {subject!r}: "
            f"{folder / 'mri'} holds none of {', '.join(names)}. Check subject and "
            "subjects_dir."
        )
    header = open_image(path, "the subject's MRI").header
    frame = source if isinstance(source, Frame | None) else image_frame(source)
    if frame and not is_aligned(*frame, folder, np.array(header["Pxyz_c"], float)):
        raise ValueError(
            f"The file is in {frame.name} coordinates, and nothing shows that the MRI "
            f"of subject {subject!r} is: they share no grid, and no talairach.xfm says "
            "so. Register the file to that MRI. If it lies over the MRI already, say "
            'so: image.set_sform(image.affine, "scanner") in nibabel, coordsys = '
            "'scanras' in FieldTrip, or SimNIBS's mesh file in place of its folder."
        )
    to_voxels = np.linalg.inv(header.get_vox2ras().astype(float))
    return MM_TO_METRES @ header.get_vox2ras_tkr() @ to_voxels
