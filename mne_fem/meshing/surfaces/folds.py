"""Telling folded surfaces from smooth ones, and how they nest although they cross."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...geometry.surface import Surface
from ...geometry.triangles import area, compact, enclosed_volume, pieces, vertex_normals
from .closure import check_closed, edge_uses, weld, wind_outwards
from .mending import close_up

# Area over that of a ball of the same volume. A skull has 1.1, a cortex 3 to 5.
_FOLDED_AREA_RATIO = 1.5
_PROBES = 500


class Folds(NamedTuple):
    """Folded surfaces, and the smooth one around them."""

    parents: list[int]  # for each given surface, the one directly around it, or -1
    host: int
    drawn: dict[int, Surface]  # all inside the host, closed, each after its parent


def find_folds(surfaces: Sequence[Surface], *, repair: bool) -> Folds | None:
    """Return the folds, or None if there are none or no one smooth surface has them."""
    if len(surfaces) < 2 or not (folded := [*filter(_is_folded, surfaces)]):
        return None
    closed = [closed_as_is(close_up(s, []) if repair else s) for s in surfaces]
    volumes = np.array([enclosed_volume(surface) for surface in closed])
    order, parents = np.argsort(volumes, kind="stable").tolist(), [-1] * len(closed)
    for place, i in enumerate(order):
        every = len(closed[i].vertices) // _PROBES + 1
        points = (closed[i].vertices - 1e-4 * vertex_normals(closed[i]))[::every]
        around = (
            j for j in order[place + 1 :] if closed[j].contains(points).mean() > 0.6
        )
        parents[i] = next(around, -1)

    def chain(i: int) -> list[int]:
        return [] if parents[i] < 0 else [parents[i], *chain(parents[i])]

    # The host is around the innermost folds: a scalp with a face, say, is no cortex.
    rough = {i for i, surface in enumerate(surfaces) if surface in folded}
    first = next(i for i in order if i in rough)
    host = next((j for j in chain(first) if j not in rough), None)
    if host is None:
        return None
    return Folds(parents, host, {i: closed[i] for i in order[::-1] if host in chain(i)})


def closed_as_is(surface: Surface) -> Surface:
    """Wind a closed surface outwards. It may have flat triangles, and cross itself."""
    surface = compact(surface.vertices, surface.triangles, surface.name)
    if (edge_uses(surface)[2] != 2).any():
        surface = weld(surface)
        if (edge_uses(surface)[2] != 2).any():
            return check_closed(surface)  # which says what is wrong
    return wind_outwards(surface)


def _is_folded(surface: Surface) -> bool:
    def area_ratio_exceeded(part: Surface) -> bool:
        ball = np.cbrt(36 * np.pi * enclosed_volume(part) ** 2)
        return bool(area(part) > _FOLDED_AREA_RATIO * ball)

    part = max(pieces(surface), key=lambda piece: len(piece.triangles))
    if not area_ratio_exceeded(part):
        return False
    # A volume means nothing until the surface is closed and wound one way.
    for close in closed_as_is, lambda given: close_up(given, []):
        with suppress(ValueError):
            return area_ratio_exceeded(close(part))
    return False
