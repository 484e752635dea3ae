"""A template's source space, and its copy for one person."""

import copy
import re
from numbers import Real
from pathlib import Path

import mne
import numpy as np

from .._runtime.arrays import Floats, Ints, unit_vectors
from .._runtime.inputs import SourcesLike
from .._runtime.log import warn
from ..formats.template import ASEG, SOURCES, WHITE, is_fsaverage
from ..forward.mne_private import restrict_source_space
from ..geometry.surface import Surface
from ..geometry.topology import find_edges
from ..geometry.triangles import SIDES

_MARGIN = 1.0  # mm between a grid and the brain's surface
# Sources this far outside the brain are moved in, even on a head scaled up by half.
_NEAR = 2e-3  # m
_POINTS = ("rr", "tri_cent", "use_tri_cent")
_NORMALS = ("nn", "tri_nn", "use_tri_nn")


def check_spacing(spacing: object, folder: Path) -> str | float:
    """Return a cortex's subdivision, such as "ico5", or a grid's spacing in mm."""
    if spacing is None:
        return "ico5" if is_fsaverage(folder) else "oct6"
    if isinstance(spacing, str) and re.fullmatch(r"(ico|oct)-?[1-8]", spacing):
        return spacing.replace("-", "")
    if isinstance(spacing, Real) and 2 <= float(spacing) <= 30:
        return float(spacing)
    raise ValueError(
        'spacing must be a subdivision of the cortex, such as "ico5" or "oct6", or '
        f"that of a grid, from 2 to 30 mm, got {spacing!r}."
    )


def make_sources(
    folder: Path, spacing: str | float, brain: Surface
) -> mne.SourceSpaces:
    """Read or make the template's sources."""
    subject = dict(subject=folder.name, subjects_dir=folder.parent, verbose="error")
    if not isinstance(spacing, str):
        boundary = {"rr": 1e3 * brain.vertices, "tris": brain.triangles.copy()}
        return mne.setup_volume_source_space(
            pos=spacing, mri=folder / ASEG, surface=boundary, mindist=_MARGIN, **subject
        )
    kind, grade = spacing[:3], int(spacing[3])
    if (path := folder / SOURCES.format(folder.name, kind, grade)).is_file():
        return mne.read_source_spaces(path, verbose="error")
    nested = is_fsaverage(folder) and kind == "ico"
    needed = [*WHITE, *([] if nested else ["surf/lh.sphere", "surf/rh.sphere"])]
    if missing := [name for name in needed if not (folder / name).is_file()]:
        raise FileNotFoundError(
            f"{folder} has no {' or '.join(missing)}, which spacing={spacing!r} needs. "
            "A grid, such as spacing=5, needs no surface."
        )
    if not nested:
        return mne.setup_source_space(spacing=spacing, add_dist="patch", **subject)
    # fsaverage's vertices are those of an icosahedron, in the order of its subdivision.
    src = mne.setup_source_space(spacing="all", add_dist=False, **subject)
    if (count := 10 * 4**grade + 2) > src[0]["np"]:
        raise ValueError(f"{folder.name} has too few vertices for spacing={spacing!r}.")
    for space in src:
        restrict_source_space(space, np.arange(space["np"]) < count)
        triangles = space["tris"]
        while len(triangles) > 2 * count:
            triangles = _undivided(triangles)
        space.update(use_tris=triangles, nuse_tri=len(triangles))
    return mne.add_source_space_distances(src, dist_limit=0, verbose="error")


def _undivided(triangles: Ints) -> Ints:
    """Undo a subdivision by four of a closed surface, whose old vertices come first."""
    count = len(triangles) // 8 + 2
    old = triangles.min(axis=1)
    corners = np.sort(triangles[old < count], axis=1)
    if len(corners) != 0.75 * len(triangles) or (corners[:, 1] < count).any():
        raise ValueError(
            "The surfaces are not numbered as fsaverage's are. Give the subject "
            "another name, or pass src."
        )
    # Each side of a middle triangle is shared with the triangle of one old corner.
    sides = triangles[old >= count][:, SIDES]
    return corners[find_edges(sides, corners[:, 1:]), 0]


def given_sources(src: SourcesLike, folder: Path) -> mne.SourceSpaces:
    """Return a copy of the user's source space, which must be the template's."""
    if not isinstance(src, mne.SourceSpaces):
        src = mne.read_source_spaces(src, verbose="error")
    for space in src:
        owner = space.get("subject_his_id") or folder.name
        if owner != folder.name:
            raise ValueError(
                f"src belongs to {owner!r}, and the template is {folder.name!r}. Make "
                "it on the template, or give spacing instead."
            )
        if space["coord_frame"] != mne.io.constants.FIFF.FIFFV_COORD_MRI:
            raise ValueError(
                "src is in head coordinates, as a Forward's is. Give the template's "
                "own source space, in MRI coordinates."
            )
    return stretched(src, np.eye(3))


def keep_inside(src: mne.SourceSpaces, brain: Surface) -> mne.SourceSpaces:
    """Drop, for everyone alike, the sources that some people's Forward would lose."""
    dropped = 0
    for space in src:
        points = space["rr"][space["vertno"]]
        keep = brain.contains(points)
        keep[~keep] = brain.nearest(points[~keep]).distances < _NEAR
        if not keep.all():
            dropped += int((~keep).sum())
            restrict_source_space(space, keep)
    if not (kept := sum(space["nuse"] for space in src)):
        raise ValueError("No source lies in the template's brain. Check their unit.")
    if dropped:
        warn(
            f"Dropped {dropped} of {dropped + kept} sources, which lie outside the "
            "template's brain. They are the same ones for every person."
        )
    return src


def stretched(src: mne.SourceSpaces, stretch: Floats) -> mne.SourceSpaces:
    """Return a copy whose points and normals follow a symmetric stretch, (3, 3).

    Distances along the cortex, and a grid's place in the MRI, stay the template's, so
    that labels and pictures are the same for everyone.
    """
    large = [space.get(key) for space in src for key in ("dist", "interpolator")]
    spaces = copy.deepcopy([*src], {id(value): value for value in large})
    for space in spaces:
        for key in _POINTS + _NORMALS:
            if (values := space.get(key)) is None:
                continue
            if key in _POINTS:
                space[key] = values @ stretch
            elif space["type"] != "vol":  # whose normals only stand for an axis
                space[key] = unit_vectors(values @ np.linalg.inv(stretch))
    return mne.SourceSpaces(spaces, copy.deepcopy(src.info))
