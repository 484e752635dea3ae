"""A problem whose electrodes have a size, and what can be asked of it."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._runtime.arrays import Floats, Mask
from .._runtime.tables import listing
from ..sensors.pads import SHEET, Pads, ShuntedSpace
from .problem import Problem

_BEHIND = 5e-3  # m, how far from a disc a point counts as right behind it


@dataclass(frozen=True, eq=False)
class ShuntedProblem(Problem):
    """A problem whose electrodes carry current."""

    pads: Pads | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return ShuntedProblem, tuple(getattr(self, f.name) for f in fields(self))

    @cached_property
    def space(self) -> ShuntedSpace:
        plain = super().space
        arrays = {field.name: getattr(plain, field.name) for field in fields(plain)}
        assert self.pads is not None
        return ShuntedSpace(**arrays, pads=self.pads)


def with_pads(problem: Problem, pads: Pads | None) -> Problem:
    """Return the problem in which these electrodes, if any, carry current."""
    if pads is pads_of(problem):
        return problem
    settings = {field.name: getattr(problem, field.name) for field in fields(Problem)}
    return ShuntedProblem(**settings, pads=pads) if pads else Problem(**settings)


def pads_of(problem: Problem) -> Pads | None:
    """Return the electrodes that have a size."""
    return problem.pads if isinstance(problem, ShuntedProblem) else None


def behind_sheets(problem: Problem, points: Floats) -> Mask:
    """Tell which points lie right behind a disc on a sheet."""
    pads = pads_of(problem)
    if pads is None or not len(discs := np.flatnonzero(pads.supports == SHEET)):
        return np.zeros(len(points), bool)
    distances, nearest = KDTree(pads.centers[discs]).query(points)
    offsets = points - pads.centers[discs[nearest]]
    heights = np.einsum("mk,mk->m", offsets, pads.axes[discs[nearest]])
    return (distances < _BEHIND) & (heights > distances / 2)


def check_bare(problem: Problem, measured: dict[str, int]) -> None:
    """Refuse if much of one of these electrodes does not touch the head."""
    assert isinstance(problem, ShuntedProblem)
    patches, areas = problem.space.patches, problem.space.pads.areas
    if hidden := [n for n, i in measured.items() if patches[i].area < areas[i] / 2]:
        raise ValueError(
            f"Less than half of the electrodes {listing(hidden)} touches the head. "
            "They lie at its edge, or in another shaft. Check their positions."
        )
