"""Surfaces in the forms that users hold them."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import mne
import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike

from ..._runtime.inputs import BemLike, MneSurface, SurfaceLike
from ..._runtime.log import logger
from ...geometry.surface import Surface
from ...geometry.triangles import compact
from ..units import unit_scale
from .files import read_arrays
from .limits import MAX_BYTES, check_counts

Read = TypeVar("Read")

_BEM_NAMES = {
    FIFF.FIFFV_BEM_SURF_ID_BRAIN: "inner_skull",
    FIFF.FIFFV_BEM_SURF_ID_SKULL: "outer_skull",
    FIFF.FIFFV_BEM_SURF_ID_HEAD: "outer_skin",
}
_LARGEST_IN_METRES = 0.45  # a surface that is larger is in cm or mm


def is_fif(path: Path) -> bool:
    """Tell whether a path is that of a FIF file."""
    return path.name.lower().endswith((".fif", ".fif.gz"))


def read_fif(path: Path) -> list[MneSurface]:
    """Read the surfaces of a FIF file from the inside out, but no BEM solution."""
    found = _read(path, lambda name: mne.read_bem_surfaces(name, verbose="error"))
    return inside_out(found)


def inside_out(layers: Sequence[MneSurface]) -> list[MneSurface]:
    """Sort MNE's surfaces by size."""
    return sorted(layers, key=lambda layer: np.ptp(layer["rr"], axis=0).sum())


def _read(path: Path, reader: Callable[[Path], Read]) -> Read:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        if not path.stat().st_size:
            raise ValueError("it is empty")
        if path.stat().st_size > MAX_BYTES and not is_fif(path):
            raise ValueError("it is larger than the limit of 2 GB")
        with warnings.catch_warnings(action="ignore"):
            return reader(path)
    except PermissionError:
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        reason = str(error).rstrip(".") or type(error).__name__
        raise ValueError(f"Cannot read a surface from {path}: {reason}.") from error


def load_surfaces(
    surfaces: SurfaceLike | Sequence[SurfaceLike] | BemLike, unit: str
) -> list[Surface]:
    """Return one or several surfaces, in any form, with names and in metres."""
    if isinstance(surfaces, Mapping) and "surfs" in surfaces:
        surfaces = inside_out(surfaces["surfs"])
    elif not isinstance(surfaces, list | tuple) or _is_pair(surfaces):
        surfaces = [surfaces]
    if not surfaces:
        raise ValueError("surfaces is empty. Give at least one closed surface.")
    found = [
        s for i, item in enumerate(surfaces) for s in _load(item, f"surface {i + 1}")
    ]
    names = [surface.name for surface in found]
    scales = _scales(found, unit)
    return [
        Surface(
            scale * surface.vertices,
            surface.triangles,
            name if names.count(name) == 1 else f"{name} (surface {i + 1})",
        )
        for i, (surface, name, scale) in enumerate(
            zip(found, names, scales, strict=True)
        )
    ]


def _scales(surfaces: Sequence[Surface], unit: str) -> list[float]:
    """Return the factor that takes each to metres.

    The largest decides, since the size of a lesion says nothing. But MNE's surfaces
    are in metres and most files in mm, so those two may be mixed.
    """
    sizes = np.array([np.ptp(s.vertices, axis=0).max() for s in surfaces])
    largest = surfaces[int(sizes.argmax())]
    smallest = surfaces[int(sizes.argmin())]
    mixed = unit == "auto" and sizes.min() < _LARGEST_IN_METRES < sizes.max()
    if mixed and sizes.max() < 55 and sizes.min() > 0.055:
        raise ValueError(
            f"{smallest.name} seems to be in metres, which leaves the "
            f"unit of {largest.name} unclear. Give all in one unit, with unit=."
        )
    scale = unit_scale(largest.vertices, unit, largest.name)
    if unit == "auto" and scale != 1:
        logger.info(f"Taking {largest.name} to be in {'mm' if scale < 0.01 else 'cm'}.")
    return [1.0 if mixed and size < _LARGEST_IN_METRES else scale for size in sizes]


def _is_pair(item: Sequence[ArrayLike]) -> bool:
    try:
        return len(item) == 2 and np.ndim(item[0]) == 2 and np.shape(item[0])[0] > 2
    except (TypeError, ValueError, KeyError):
        return False


def _load(item: SurfaceLike, name: str) -> list[Surface]:
    if isinstance(item, str | os.PathLike):
        path = Path(item).expanduser()
        if is_fif(path):
            return [s for layer in read_fif(path) for s in _load(layer, path.stem)]
        item, name = _read(path, read_arrays), path.name.removesuffix(".surf")
    if isinstance(item, Mapping) and {"rr", "tris"} <= item.keys():
        name = _BEM_NAMES.get(item.get("id"), name)
        if item.get("coord_frame") == FIFF.FIFFV_COORD_HEAD:
            raise ValueError(
                f"{name} is in head coordinates, but models are in MRI coordinates. "
                "Convert it with mne.transform_surface_to."
            )
        return [_from_arrays(item["rr"], item["tris"], name)]
    if hasattr(item, "triangulate") and hasattr(item, "faces"):  # PyVista
        mesh = item.triangulate()
        return [_from_arrays(mesh.points, mesh.faces.reshape(-1, 4)[:, 1:], name)]
    if isinstance(item, list | tuple) and len(item) == 2:
        return [_from_arrays(item[0], item[1], name)]
    raise TypeError(
        f"{name} must be a path, a (vertices, triangles) pair, a surface of MNE or a "
        f"pyvista.PolyData, got {type(item).__name__}."
    )


def _from_arrays(vertices: ArrayLike, triangles: ArrayLike, name: str) -> Surface:
    try:
        vertices, triangles = np.asarray(vertices, float), np.asarray(triangles, float)
        for what, array in (("vertices", vertices), ("triangles", triangles)):
            if array.ndim != 2 or array.shape[1] != 3 or len(array) < 4:
                raise ValueError(
                    f"its {what} have shape {array.shape}, not (4 or more, 3)"
                )
        check_counts([len(vertices)], [len(triangles)])
        if not (np.abs(vertices) < 1e9).all():
            raise ValueError("some of its coordinates are not finite, or are huge")
        if not (triangles == np.floor(triangles)).all():
            raise ValueError("its triangles are not whole numbers")
        low, high = triangles.min(), triangles.max()
        if low == 1 and high == len(vertices):  # as MATLAB counts
            triangles = triangles - 1
        elif low < 0 or high >= len(vertices):
            raise ValueError(
                f"its triangles use vertices {low:.0f} to {high:.0f}, but it has "
                f"{len(vertices)}"
            )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a triangulated surface: {error}.") from None
    return compact(vertices, triangles.astype(np.int32), name)
