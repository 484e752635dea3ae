"""Bringing surfaces from several files to metres, and into one frame."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from mne.transforms import apply_trans
from mne.utils import get_subjects_dir

from ..._runtime.arrays import Floats, format_mm
from ..._runtime.inputs import FileName
from ..._runtime.log import logger, warn
from ..._runtime.spelling import argument
from ..._runtime.tables import listing
from ...geometry.surface import Surface
from ..frames import SCANNER, SURFACE, to_model
from ..images import read_image, scanner_to_mri
from ..subject import find_aseg
from ..units import LARGEST_HEAD, SMALLEST_HEAD, unit_scale
from .contents import SurfaceFile

Loaded: TypeAlias = tuple[Surface, SurfaceFile]  # checked, and what its file said

_BETTER_FIT = 0.01  # of the brain: a shift of 2 mm takes about as much out of a skull


def in_metres(found: Sequence[Loaded], unit: str) -> list[Loaded]:
    """Scale by ``unit``, or with "auto" by each file's own unit or else by size."""
    stated = [file.scale if unit == "auto" else None for _, file in found]
    surfaces = [_scaled(s, k or 1) for (s, _), k in zip(found, stated, strict=True)]
    guesses = [1.0] * len(found) if all(stated) else _scales(surfaces, unit)
    return [
        (surface if scale else _scaled(surface, guess), file)
        for surface, (_, file), scale, guess in zip(
            surfaces, found, stated, guesses, strict=True
        )
    ]


def _scaled(surface: Surface, scale: float) -> Surface:
    return replace(surface, vertices=scale * surface.vertices)


def _scales(surfaces: Sequence[Surface], unit: str) -> list[float]:
    """Return the factor that takes each to metres.

    The largest decides, since the size of a lesion says nothing. But MNE's surfaces
    are in metres and most files in mm, so those two may be mixed.
    """
    sizes = np.array([np.ptp(s.vertices, axis=0).max() for s in surfaces])
    largest = surfaces[int(sizes.argmax())]
    smallest = surfaces[int(sizes.argmin())]
    mixed = unit == "auto" and sizes.min() < LARGEST_HEAD < sizes.max()
    if mixed and 1e-3 * sizes.max() < SMALLEST_HEAD < sizes.min():
        raise ValueError(
            f"{smallest.name} seems to be in metres, which leaves the "
            f"unit of {largest.name} unclear. Give all in one unit, with unit=."
        )
    scale = unit_scale(largest.vertices, unit, largest.name)
    return [1.0 if mixed and size < LARGEST_HEAD else scale for size in sizes]


def in_one_frame(
    found: Sequence[Loaded], subject: str | None, subjects_dir: FileName | None
) -> list[Surface]:
    """Move surfaces in m from scanner RAS to surface RAS, where the way is known."""
    surfaces, names = [], dict[str | None, list[str]]()
    for surface, file in found:
        frame = file.frame
        if subject is None and file.to_surface is not None:
            surface, frame = moved(surface, 1e-3 * file.to_surface), SURFACE
        surfaces.append((surface, frame))
        names.setdefault(frame, []).append(surface.name)
    unstated = names.pop(None, None)
    if subject is None:
        _check_alike(names)
    elif unstated:
        loose = [surface for surface, frame in surfaces if frame is None]
        _check_surface_ras(loose, subject, subjects_dir)
    affines = {frame: to_model(frame, subject, subjects_dir) for frame in names}
    return [
        surface if subject is None or frame is None else moved(surface, affines[frame])
        for surface, frame in surfaces
    ]


def _check_surface_ras(
    surfaces: Sequence[Surface], subject: str, subjects_dir: FileName | None
) -> None:
    """Refuse surfaces of no stated frame that fit the brain better as scanner RAS.

    A surface in its right place encloses more of the subject's brain than a moved one.
    """
    names = listing(surface.name for surface in surfaces)
    root = get_subjects_dir(subjects_dir)
    if root is not None and (aseg := find_aseg(Path(root, subject))):
        labels, affine = read_image(aseg, "the aseg")
        voxels = np.argwhere(labels)
        brain = apply_trans(affine, voxels[:: 1 + len(voxels) // 5000])
        to_mri = scanner_to_mri(subject, root)
        for surface in surfaces:
            if (
                surface.contains(1e-3 * brain).mean()
                > surface.contains(apply_trans(to_mri, brain)).mean() + _BETTER_FIT
            ):
                raise ValueError(
                    f"{surface.name} states no frame, and fits the brain of subject "
                    f"{subject!r} better as scanner RAS than as surface RAS. Move it "
                    f"by {format_mm(to_mri[:3, 3])}, or leave out "
                    f"{argument('subject')} to take it as it is."
                )
    logger.info(f"Taking {names} to be in the surface RAS of subject {subject!r}.")


def _check_alike(names: dict[str | None, list[str]]) -> None:
    if len(names) > 1:
        where = "; ".join(
            f"{listing(some)} in {frame}" for frame, some in names.items()
        )
        raise ValueError(
            f"The surfaces are in different coordinate systems: {where}. For scanner "
            f"RAS (scanras), pass {argument('subject')} to convert it. Otherwise bring "
            "them into one."
        )
    if SCANNER in names:
        warn(
            f"The model will be in scanner RAS, like {listing(names[SCANNER])}. That "
            "is not the frame of a FreeSurfer subject's source spaces and trans. To "
            f"convert it, pass {argument('subject')}."
        )


def moved(surface: Surface, affine: Floats) -> Surface:
    """Return a surface in m after an affine that takes mm to m."""
    vertices = apply_trans(affine, 1e3 * surface.vertices)
    if (most := np.linalg.norm(vertices - surface.vertices, axis=1).max()) > 1e-6:
        logger.info(f"Moved {surface.name} by {1e3 * most:.1f} mm, into surface RAS.")
    return replace(surface, vertices=vertices)
