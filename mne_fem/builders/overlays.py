"""Images and surfaces that are laid over a head: regions, and an MRI's frame."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy

from .._runtime.arrays import Floats, Mask
from .._runtime.inputs import FileName, ImageLike, SurfaceLike
from .._runtime.log import logger
from ..formats.frames import SCANNER
from ..formats.images import image_frame, is_image, read_image, scanner_to_mri
from ..formats.subject import subject_of_image
from ..formats.surfaces.loading import read_surfaces
from ..formats.surfaces.placing import Loaded, moved
from ..formats.talairach import read_talairach
from ..formats.units import LARGEST_HEAD
from ..geometry.level_sets import Indicator
from ..geometry.scans import to_voxels
from ..geometry.surface import Surface
from ..head.frames import SubjectFrames
from ..head.head import Head
from ..meshing.surfaces.closure import check_closed

RegionLike: TypeAlias = ImageLike | SurfaceLike | Indicator

_IMAGE_SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh", ".img", ".hdr")


def read_frames(folder: Path, stretch: Floats | None) -> SubjectFrames:
    """Return those of a subject's affines that it has. A head needs none of them."""
    from_scanner = to_mni = None
    with suppress(OSError, ValueError):
        from_scanner = scanner_to_mri(folder.name, folder.parent)
        from_scanner = from_scanner if stretch is None else stretch @ from_scanner
        to_mni = read_talairach(folder) @ np.linalg.inv(from_scanner)
    return SubjectFrames(from_scanner, to_mni)


def scanner_to_model(
    head: Head,
    subject: str | bool | None,
    subjects_dir: FileName | None,
    image: ImageLike | None = None,
) -> Floats:
    """Return the affine from an image's scanner RAS in mm to a model's frame in m.

    A ``subject`` of False says that the model is in scanner RAS.
    """
    subject = head.subject if subject is None else subject
    if subject and subject == head.subject and head.frames.from_scanner is not None:
        if image is not None and image_frame(image):  # refuse another frame's image
            scanner_to_mri(subject, subjects_dir or head.subjects_dir, image)
        return head.frames.from_scanner
    if subject is None and _is_from_surfaces(head):
        if (folder := subject_of_image(image)) is None:
            raise ValueError(
                "The model was made from surfaces and names no subject, so it is "
                "unknown how scanner RAS lies in it. If the surfaces came from "
                "FreeSurfer, pass subject= and subjects_dir=. If they are in scanner "
                "RAS themselves, pass subject=False."
            )
        logger.info(f"Taking the model to be of the image's subject, {folder.name!r}.")
        subject, subjects_dir = folder.name, folder.parent
    if not (subject is None or subject is False or isinstance(subject, str)):
        raise TypeError(f"subject must be a name, False or None, got {subject!r}.")
    return scanner_to_mri(subject or None, subjects_dir or head.subjects_dir, image)


def _is_from_surfaces(head: Head) -> bool:
    """Tell whether a head is from surfaces, which are mostly in FreeSurfer's frame."""
    builders = [step["function"] for step in head.provenance.get("steps", ())]
    shells = head.like_bem and isinstance(head.inner_skull, Surface)
    return shells or "make_surface_model" in builders


def as_indicator(
    region: RegionLike,
    head: Head,
    subject: str | bool | None,
    subjects_dir: FileName | None,
) -> Indicator:
    """Return the function that tells which points are in a region of any form."""
    path = os.fspath(region).lower() if isinstance(region, str | os.PathLike) else ""
    if is_image(region) or path.endswith(_IMAGE_SUFFIXES):
        return _in_mask(region, scanner_to_model(head, subject, subjects_dir, region))
    if not callable(region):
        return _in_surface(region, head, subject, subjects_dir)

    def contains(points: Floats) -> Mask:
        inside = np.asarray(region(points.copy()) if len(points) else np.zeros(0, bool))
        if inside.dtype != bool or inside.shape != (len(points),):
            raise ValueError(
                f"The region's function must return one bool for each of {len(points)} "
                f"points, got {inside.dtype} of shape {inside.shape}."
            )
        return inside

    return contains


def _in_mask(image: ImageLike, to_model: Floats) -> Indicator:
    values, affine = read_image(image, "the region")
    if values.ndim != 3:
        raise ValueError(f"A region's mask is one volume, got shape {values.shape}.")
    mask = (values > 0.5).astype(np.float32)

    def contains(points: Floats) -> Mask:
        voxels = to_voxels(points, to_model @ affine).T
        return (
            scipy.ndimage.map_coordinates(mask, voxels, order=1, mode="grid-constant")
            > 0.5
        )

    return contains


def _in_surface(
    region: SurfaceLike,
    head: Head,
    subject: str | bool | None,
    subjects_dir: FileName | None,
) -> Indicator:
    surface, file = _only(read_surfaces([region]))
    large = np.ptp(surface.vertices, axis=0).max() > LARGEST_HEAD
    scale = file.scale or (1e-3 if large else 1.0)
    surface = replace(surface, vertices=scale * surface.vertices)
    unnamed = subject is None and head.subject is None and _is_from_surfaces(head)
    if unnamed and file.to_surface is not None:
        surface = moved(surface, 1e-3 * file.to_surface)
    elif file.frame == SCANNER:
        surface = moved(surface, scanner_to_model(head, subject, subjects_dir))
    return check_closed(surface).contains


def _only(found: list[Loaded]) -> Loaded:
    if len(found) != 1:
        raise ValueError(f"A region is one closed surface, but got {len(found)}.")
    return found[0]
