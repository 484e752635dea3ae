"""Surfaces in the forms that users hold them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from mne.io.constants import FIFF
from numpy.typing import ArrayLike

from ..._runtime.inputs import BemLike, FileName, MneSurface, SurfaceLike
from ...geometry.surface import Surface
from ...geometry.triangles import compact
from ..frames import SURFACE
from ..units import check_siemens
from .bem import is_bem, read_bem_surfaces
from .contents import SurfaceFile
from .files import read_file, read_or_explain
from .limits import check_counts
from .placing import Loaded, in_metres, in_one_frame

_BEM_NAMES = {
    FIFF.FIFFV_BEM_SURF_ID_BRAIN: "inner_skull",
    FIFF.FIFFV_BEM_SURF_ID_SKULL: "outer_skull",
    FIFF.FIFFV_BEM_SURF_ID_HEAD: "outer_skin",
}
_BRAIN = 0.3  # S/m, for a single shell, whose magnetic field does not depend on it


def read_layers(path: Path) -> list[MneSurface]:
    """Read a BEM of MNE or FieldTrip, from the inside out, but not its solution."""
    if is_bem(path):
        return inside_out(read_or_explain(path, read_bem_surfaces))
    found = read_surfaces(path)
    values = [file.conductivity for _, file in found]
    if len(values) > 1 and None in values:
        raise ValueError(
            f"{path} has surfaces but no conductivities. Give it to "
            "make_surface_model, with one for each."
        )
    if len(values) > 1:
        remedy = "Give it to make_surface_model, with conductivity in S/m."
        check_siemens([value for value in values if value is not None], remedy)
    surfaces = in_one_frame(in_metres(found, "auto"), None, None)
    return [
        {"rr": s.vertices, "tris": s.triangles, "sigma": _BRAIN if v is None else v}
        for s, v in zip(surfaces, values, strict=True)
    ]


def inside_out(layers: Sequence[MneSurface]) -> list[MneSurface]:
    """Sort MNE's surfaces by size."""
    return sorted(layers, key=lambda layer: np.ptp(layer["rr"], axis=0).sum())


def load_surfaces(
    surfaces: SurfaceLike | Sequence[SurfaceLike] | BemLike,
    unit: str,
    subject: str | None = None,
    subjects_dir: FileName | None = None,
) -> list[Surface]:
    """Return one or several surfaces, in any form, with names, in m, in one frame."""
    return in_one_frame(in_metres(read_surfaces(surfaces), unit), subject, subjects_dir)


def read_surfaces(
    surfaces: SurfaceLike | Sequence[SurfaceLike] | BemLike,
) -> list[Loaded]:
    """Return surfaces with distinct names, in their own units and frames."""
    if isinstance(surfaces, Mapping) and "surfs" in surfaces:
        surfaces = inside_out(surfaces["surfs"])
    elif not isinstance(surfaces, list | tuple) or _is_pair(surfaces):
        surfaces = [surfaces]
    if not surfaces:
        raise ValueError("surfaces is empty. Give at least one closed surface.")
    found = [
        s for i, item in enumerate(surfaces) for s in _load(item, f"surface {i + 1}")
    ]
    names = [surface.name for surface, _ in found]
    return [
        (
            replace(s, name=f"{s.name} (surface {i})")
            if names.count(s.name) > 1
            else s,
            f,
        )
        for i, (s, f) in enumerate(found, 1)
    ]


def _is_pair(item: Sequence[ArrayLike]) -> bool:
    try:
        return len(item) == 2 and np.ndim(item[0]) == 2 and np.shape(item[0])[0] > 2
    except (TypeError, ValueError, KeyError):
        return False


def _load(item: SurfaceLike, name: str) -> list[Loaded]:
    if isinstance(item, str | os.PathLike):
        path = Path(item).expanduser()
        if is_bem(path):
            return [s for layer in read_layers(path) for s in _load(layer, path.stem)]
        files, name = read_or_explain(path, read_file), path.name.removesuffix(".surf")
    elif isinstance(item, Mapping) and {"rr", "tris"} <= item.keys():
        name = _BEM_NAMES.get(item.get("id"), name)
        if item.get("coord_frame") == FIFF.FIFFV_COORD_HEAD:
            raise ValueError(
                f"{name} is in head coordinates, but models are in MRI coordinates. "
                "Convert it with mne.transform_surface_to."
            )
        frame = SURFACE if item.get("coord_frame") == FIFF.FIFFV_COORD_MRI else None
        files = [SurfaceFile(item["rr"], item["tris"], frame)]
    elif hasattr(item, "triangulate") and hasattr(item, "faces"):  # PyVista
        mesh = item.triangulate()
        files = [SurfaceFile(mesh.points, mesh.faces.reshape(-1, 4)[:, 1:])]
    elif isinstance(item, list | tuple) and len(item) == 2:
        files = [SurfaceFile(*item)]
    else:
        raise TypeError(
            f"{name} must be a path, a (vertices, triangles) pair, a surface of MNE or "
            f"a pyvista.PolyData, got {type(item).__name__}."
        )
    found = [(_from_arrays(f.vertices, f.triangles, name), f) for f in files]
    return sorted(found, key=lambda one: np.ptp(one[0].vertices, axis=0).sum())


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
