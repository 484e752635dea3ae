"""Surfaces that are known to divide a head into compartments."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..._runtime.log import logger, warn
from ...geometry.surface import Surface
from ...geometry.triangles import find_parents, pieces
from .closure import NeedsRepair, check_closed
from .mending import close_up, smooth_out
from .nesting import check_apart, check_enclosed
from .pushing import push_apart

_MAX_PARTS = 200


@dataclass(frozen=True)
class Compartments:
    """Connected closed surfaces, wound outwards, that neither cross nor touch."""

    walls: list[Surface]
    parents: list[int]  # the wall directly around each, or -1
    owners: list[int]  # the given surface that each is a part of
    labels: list[int]  # the given surface whose tissue lies directly inside each

    @property
    def nesting(self) -> list[int]:
        """For each given surface, the one around its largest part, or -1."""
        found = []
        for owner in range(max(self.owners) + 1):
            own = [i for i, o in enumerate(self.owners) if o == owner == self.labels[i]]
            parent = self.parents[max(own, key=lambda i: len(self.walls[i].triangles))]
            found.append(-1 if parent < 0 else self.labels[parent])
        return found


def find_compartments(
    surfaces: Sequence[Surface],
    thickness: float | None = None,
    *,
    lenient: bool = False,
) -> Compartments:
    """Check the surfaces and tell how they nest, or raise an error that says why not.

    Given a least ``thickness`` between them, m, repair them first and log the changes.
    If ``lenient``, smooth out with a warning the small folds that MNE's BEM lets pass.
    """
    report: list[str] = []
    if thickness is not None:
        surfaces = [close_up(surface, report) for surface in surfaces]
        surfaces = [smooth_out(surface, report) for surface in surfaces]
    closed = [check_closed(surface) for surface in surfaces]
    if thickness is None:
        try:
            check_apart(closed)
        except NeedsRepair:
            if not lenient:
                raise
            closed = [smooth_out(surface, report) for surface in closed]
            check_apart(closed)
            warn(" ".join(report))
    parts = [(i, part) for i, surface in enumerate(closed) for part in pieces(surface)]
    if len(parts) > _MAX_PARTS:
        raise ValueError(
            f"The surfaces are in {len(parts)} separate pieces, and the limit is "
            f"{_MAX_PARTS}. Remove the loose ones."
        )
    owners, walls = [i for i, _ in parts], [part for _, part in parts]
    if thickness is not None:
        walls = push_apart(walls, thickness, report)
        for line in report or ["no surface needed any change."]:
            logger.info(f"Repair: {line}")
        check_apart(walls)
    parents = find_parents(walls)
    check_enclosed(walls, parents)

    def around(wall: int) -> list[int]:
        """List the surfaces that are around a wall's inside, the innermost last."""
        outer = [] if parents[wall] < 0 else around(parents[wall])
        if owners[wall] in outer:  # the wall of a hollow in its own surface
            return [owner for owner in outer if owner != owners[wall]]
        return [*outer, owners[wall]]

    stacks = [around(wall) for wall in range(len(walls))]
    for wall, stack in zip(walls, stacks, strict=True):
        if not stack:
            raise ValueError(
                f"{wall.name} has one closed part inside another. Give each as a "
                "surface of its own, with its conductivity."
            )
    return Compartments(walls, parents, owners, [stack[-1] for stack in stacks])
