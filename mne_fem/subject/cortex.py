"""A template's cortex, spheres and labels, carried into another head.

The vertices keep their numbers, so the spheres and the annotations hold as they are.
"""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel import freesurfer

from .._runtime.arrays import Floats, Ints
from .._runtime.log import logger, warn
from ..formats.subject import CARRIED_STAMP
from ..formats.surfaces.links import follow_stub
from ..formats.template import WHITE
from ..geometry.surface import Surface
from ..geometry.triangles import area, edges_of, graph

_MOVED = "white", "pial"
_UNMOVED = "inflated", "sphere", "sphere.reg"
_COPIED = "curv", "sulc", "cortex.patch.flat"
_NOT_CORTEX = "unknown", "corpuscallosum", "Unknown"
_INFLATION = 300  # vertices for each step of smoothing, which leaves the lobes' shape


class Parcels(NamedTuple):
    """The vertices of one hemisphere that have a parcel of ``aparc``."""

    points: Floats  # (n, 3), midway through the cortex, in surface RAS, mm
    indices: Ints  # (n,), into `names`
    names: list[str]


def carry_cortex(
    template: Path, folder: Path, carry: Callable[[Floats], Floats], grid: Floats
) -> dict[str, Parcels]:
    """Write ``surf`` and ``label``, and return the parcels by hemisphere, if any.

    ``carry`` maps the template's surface RAS to the subject's, in mm. ``grid`` is the
    affine of the subject's conformed images.
    """
    if not all((template / name).is_file() for name in WHITE):
        logger.info(f"{template} has no white surfaces, so the subject has no cortex.")
        return {}
    parcels = {}
    for side in ("lh", "rh"):
        points = _carry_surfaces(template, folder, side, carry, grid)
        for path in sorted(template.glob(f"label/{side}.*.annot")):
            shutil.copyfile(path, folder / "label" / path.name)
        _carry_labels(template, folder, side, points[0])
        if (path := folder / "label" / f"{side}.aparc.annot").is_file():
            indices, _, codes = freesurfer.read_annot(path)
            names = [code.decode() for code in codes]
            own = (indices >= 0) & ~np.isin(names, _NOT_CORTEX)[indices]
            parcels[side] = Parcels(np.mean(points, axis=0)[own], indices[own], names)
    return parcels


def _carry_surfaces(
    template: Path,
    folder: Path,
    side: str,
    carry: Callable[[Floats], Floats],
    grid: Floats,
) -> list[Floats]:
    """Return the carried vertices of the white surface, and of the pial one if any."""
    surfaces = {
        name: _read_surface(path)
        for name in _MOVED + _UNMOVED
        if (path := template / "surf" / f"{side}.{name}").is_file()
    }
    if "inflated" not in surfaces:  # on which MNE draws a source estimate by default
        surfaces["inflated"] = _inflated(surfaces["white"])
    moved = {n: carry(surfaces[n].vertices) for n in _MOVED if n in surfaces}
    for name, surface in surfaces.items():
        path, points = (
            folder / "surf" / f"{side}.{name}",
            moved.get(name, surface.vertices),
        )
        write_surface(path, points, surface.triangles, grid, True)
    for name in _COPIED:
        if (path := template / "surf" / f"{side}.{name}").is_file():
            shutil.copyfile(path, folder / "surf" / path.name)
    return [*moved.values()]


def _read_surface(path: Path) -> Surface:
    try:
        return Surface(*freesurfer.read_geometry(follow_stub(path)))
    except (ValueError, IndexError) as error:
        raise ValueError(
            f"The template's {path} is damaged ({error}). Copy or fetch it again."
        ) from error


def write_surface(
    path: Path, points: Floats, triangles: Ints, grid: Floats, carried: bool = False
) -> None:
    """Write a surface in mm, with the geometry of the subject's conformed images."""
    volume = dict(
        head=np.array([2, 0, 20]),
        valid="1  # volume info valid",
        filename="../mri/T1.mgz",
        volume=np.full(3, 256),
        voxelsize=np.ones(3),
        **dict(zip(("xras", "yras", "zras"), grid[:3, :3].T, strict=True)),
        cras=grid[:3] @ [128, 128, 128, 1],
    )
    stamp = CARRIED_STAMP if carried else "created by mne-fem"
    freesurfer.write_geometry(path, points, triangles, stamp, volume)


def _inflated(white: Surface) -> Surface:
    """Smooth the folds away, and restore the area."""
    points = white.vertices - white.vertices.mean(axis=0)
    links = graph(edges_of(white)[0], len(points))
    counts = links.sum(axis=1)[:, None]
    for _ in range(len(points) // _INFLATION):
        points = links @ points / counts
    scale = np.sqrt(area(white) / area(Surface(points, white.triangles)))
    return Surface(scale * points, white.triangles)


def _carry_labels(template: Path, folder: Path, side: str, white: Floats) -> None:
    """Write each ``.label`` file with the carried positions of its vertices."""
    if not (paths := sorted(template.glob(f"label/{side}.*.label"))):
        return
    # Formatting takes the time, and fsaverage's labels name each vertex several times.
    places = {
        str(vertex): f"{vertex} {x:.3f} {y:.3f} {z:.3f}"
        for vertex, (x, y, z) in enumerate(white.tolist())
    }
    for path in paths:
        try:
            count, *lines = filter(str.strip, path.read_text("latin-1").split("\n")[1:])
            rows = map(str.split, lines[: int(count)])
            lines = [f"{places[vertex]} {value}\n" for vertex, _, _, _, value in rows]
        except (OSError, ValueError, KeyError):
            warn(f"{path} is left out, since it is no label of the white surface.")
            continue
        title = f"#!ascii label, {CARRIED_STAMP} vox2ras=TkReg\n{len(lines)}\n"
        (folder / "label" / path.name).write_bytes((title + "".join(lines)).encode())
