"""Projected subtraction, the baseline of Drechsler et al. (2009).

It is full subtraction with u_inf replaced, in the load, by its nodal interpolant.
"""

from dataclasses import dataclass

from .._runtime.arrays import Mask
from ..spaces.space import Space
from .protocol import Loader, SourceModel
from .singular.loader import subtraction_loader


@dataclass(frozen=True)
class ProjectedSubtraction(SourceModel):
    """The projected subtraction source model. It fails close to an interface."""

    _name = "projected_subtraction"
    _discontinuous = False
    _singular = True

    def _prepare(self, space: Space, sources: Mask) -> Loader:
        return subtraction_loader(space, sources, projected=True)
