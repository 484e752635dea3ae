"""Whether triangles form a closed surface, and which way they face."""

from dataclasses import replace

import numpy as np

from ..._runtime.arrays import Ints, Mask, format_mm
from ..._runtime.spelling import argument
from ...geometry.surface import Surface
from ...geometry.triangles import (
    SIDES,
    area_vectors,
    compact,
    cone_volumes,
    connected,
    edge_lengths,
    edges_of,
    twin_sides,
)


class NeedsRepair(ValueError):
    """A fault in a surface that ``repair=True`` may mend."""


def remedy(repair: str = "mend it") -> str:
    """Return the last sentence of a `NeedsRepair`."""
    return f"Pass {argument('repair', True)} to {repair}, or edit the files."


def weld(surface: Surface) -> Surface:
    """Merge vertices at the very same place, which STL and OBJ files repeat."""
    _, first, numbers = np.unique(
        surface.vertices + 0.0, axis=0, return_index=True, return_inverse=True
    )
    return compact(
        surface.vertices, first[numbers.ravel()][surface.triangles], surface.name
    )


def edge_uses(surface: Surface) -> tuple[Ints, Ints, Ints]:
    """Return the edges, each triangle's edges, and how many triangles have each."""
    edges, sides = edges_of(surface)
    return edges, sides, np.bincount(sides.ravel())


def degenerate(surface: Surface) -> Mask:
    """Return the mask of triangles whose height is nearly zero."""
    longest = edge_lengths(surface.vertices, surface.triangles[:, SIDES]).max(axis=1)
    areas = np.linalg.norm(area_vectors(surface), axis=1)
    return areas <= 1e-5 * longest * np.maximum(longest, np.median(longest))


def pinched(surface: Surface) -> Ints:
    """Return the vertices at which two fans of a consistently wound surface meet."""
    first, second = twin_sides(edges_of(surface)[1])
    corners = surface.triangles.ravel()
    ahead = [side - side % 3 + (side + 1) % 3 for side in (first, second)]
    pairs = np.column_stack([np.r_[first, second], np.r_[ahead[1], ahead[0]]])
    fans = np.unique(connected(pairs, len(corners)), return_index=True)[1]
    return np.flatnonzero(np.bincount(corners[fans]) > 1)


def wind_outwards(surface: Surface) -> Surface:
    """Wind each connected part anticlockwise seen from outside it."""
    triangles, count = surface.triangles, len(surface.triangles)
    sides = edges_of(surface)[1].ravel()
    forward = np.sign(triangles - np.roll(triangles, -1, axis=1)).ravel()
    if (np.bincount(sides) == 2).all() and not np.bincount(sides, forward).any():
        # Most files hold one consistently wound sphere. Its Euler characteristic is 2,
        # and that of spheres which touch is 3 or more.
        links = triangles[:, SIDES[:2]].reshape(-1, 2)
        if (
            len(surface.vertices) - count // 2 == 2
            and not connected(links, len(surface.vertices)).any()
        ):
            inward = cone_volumes(surface).sum() < 0
            return replace(surface, triangles=triangles[:, ::-1]) if inward else surface
    first, second = twin_sides(sides)
    # Nodes t and count + t stand for triangle t as it is and reversed.
    clash = triangles.ravel()[first] == triangles.ravel()[second]
    pairs = np.column_stack([first // 3, second // 3 + count * clash])
    sheets = connected(np.vstack([pairs, (pairs + count) % (2 * count)]), 2 * count)
    if (twisted := sheets[:count] == sheets[count:]).any():
        raise ValueError(
            f"{surface.name} has no inside and outside: its {twisted.sum()} triangles "
            "are joined with a twist. Make the surface again."
        )
    volumes = cone_volumes(surface)
    inward = np.bincount(sheets, np.r_[volumes, -volumes])[sheets[:count]] < 0
    triangles = np.where(inward[:, None], triangles[:, ::-1], triangles)
    return Surface(surface.vertices, triangles, surface.name)


def check_closed(surface: Surface) -> Surface:
    """Return the surface wound outwards, or say why it bounds no volume."""
    surface = compact(surface.vertices, surface.triangles, surface.name)
    edges, _, uses = edge_uses(surface)
    if (uses == 1).any():
        surface = weld(surface)
        edges, _, uses = edge_uses(surface)
    flat = surface.triangles[degenerate(surface)]
    _refuse(surface, edges[uses == 1], "is open: it has {} edges with one triangle")
    _refuse(surface, flat, "has {} degenerate triangles, without area")
    _refuse(surface, edges[uses > 2], "has {} edges with more than two triangles")
    surface = wind_outwards(surface)
    _refuse(surface, pinched(surface)[:, None], "is pinched together at {} vertices")
    return surface


def _refuse(surface: Surface, places: Ints, fault: str) -> None:
    if len(places):
        place = format_mm(surface.vertices[places[0]].mean(axis=0))
        raise NeedsRepair(
            f"{surface.name} {fault.format(len(places))}, one near {place}. {remedy()}"
        )
