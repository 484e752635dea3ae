"""Whether surfaces are apart, and which lies inside which."""

from collections.abc import Sequence

import numpy as np

from ..._runtime.arrays import Floats, Ints, format_mm, unit_vectors
from ...geometry.collisions import collisions
from ...geometry.surface import Surface
from ...geometry.triangles import (
    area_vectors,
    enclosed_volume,
    join,
    vertex_normals,
)
from .closure import NeedsRepair, remedy

TOUCHING = 1e-5  # m: surfaces that are closer than this touch


def triangle_owners(surfaces: Sequence[Surface]) -> Ints:
    """Return the surface of each triangle of the joined surfaces."""
    return np.repeat(np.arange(len(surfaces)), [len(s.triangles) for s in surfaces])


def check_apart(surfaces: Sequence[Surface]) -> None:
    """Refuse surfaces that cross or touch themselves or each other."""
    whole, owners = join(surfaces), triangle_owners(surfaces)
    pairs = collisions(
        whole.vertices, whole.triangles, owners, TOUCHING, TOUCHING / 100
    )
    faults = []
    for i, j in np.unique(owners[pairs], axis=0)[:5]:
        found = pairs[(owners[pairs] == (i, j)).all(axis=1)]
        place = whole.vertices[whole.triangles[found[0, 0]]].mean(axis=0)
        if i == j:
            others = [*surfaces[:i], *surfaces[i + 1 :]]
            faults.append(_describe_fold(surfaces[i], whole, found, others))
        else:
            both = sorted([surfaces[i], surfaces[j]], key=enclosed_volume)
            faults.append(_describe(both[0], both[1], place))
    if faults:
        between = (owners[pairs[:, 0]] != owners[pairs[:, 1]]).any()
        advice = remedy("push them apart") if between else remedy()
        raise NeedsRepair(" ".join([*faults, advice]))


def mostly_inside(small: Surface, large: Surface) -> bool:
    """Tell whether a surface belongs inside a larger one, which it may cross."""
    every = len(small.vertices) // 1000 + 1
    # Points just inside the surface also decide this for surfaces that coincide.
    points = (small.vertices - 2 * TOUCHING * vertex_normals(small))[::every]
    if enclosed_volume(small) > 0.7 * enclosed_volume(large):
        shrunk = (3 * points + points.mean(axis=0)) / 4
        if large.contains(shrunk).mean() > 0.9:
            return True
    return bool(large.contains(points).mean() > 0.5)


def _describe_fold(
    surface: Surface, whole: Surface, pairs: Ints, others: Sequence[Surface]
) -> str:
    # A crossing is as deep as the lesser reach of one triangle past the other's plane.
    normals = unit_vectors(area_vectors(whole)[pairs])
    corners = whole.vertices[whole.triangles[pairs]]
    heights = np.einsum("npik,npk->npi", corners[:, ::-1] - corners[:, :, :1], normals)
    depths = np.minimum(heights.max(axis=2), -heights.min(axis=2)).min(axis=1).clip(0)
    place = corners[depths.argmax(), 0].mean(axis=0)
    text = (
        f"{surface.name} crosses itself at {len(np.unique(pairs))} triangles, by about "
        f"{1e3 * depths.max():.2g} mm near {format_mm(place)}"
    )
    if others:
        gaps = [other.nearest(place[None]).distances[0] for other in others]
        text += f", {1e3 * min(gaps):.2g} mm from {others[gaps.index(min(gaps))].name}"
    return text + "."


def _describe(small: Surface, large: Surface, place: Floats) -> str:
    nested = mostly_inside(small, large)
    strays = np.empty((0, 3))
    depths = np.empty(0)
    for one, other, belongs in ((small, large, nested), (large, small, False)):
        points = one.vertices[other.contains(one.vertices) != belongs]
        if len(points):
            strays = np.vstack([strays, points])
            depths = np.r_[depths, other.nearest(points).distances]
    if not (depths > TOUCHING).any():
        return f"{small.name} touches {large.name} near {format_mm(place)}."
    return (
        f"{small.name} crosses {large.name} at {len(strays)} vertices, by up to "
        f"{1e3 * depths.max():.2g} mm near {format_mm(strays[depths.argmax()])}."
    )


def check_enclosed(surfaces: Sequence[Surface], parents: Sequence[int]) -> None:
    """Refuse a head that is in several pieces."""
    if parents.count(-1) > 1:
        first, second, *_ = (s for i, s in enumerate(surfaces) if parents[i] < 0)
        places = [format_mm(s.vertices.mean(axis=0)) for s in (first, second)]
        raise ValueError(
            f"No surface encloses all the others: {first.name} around {places[0]} and "
            f"{second.name} around {places[1]} lie apart. Add the scalp, remove loose "
            "pieces, and check that all have the same frame and unit."
        )
