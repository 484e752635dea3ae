"""Projected subtraction, the baseline of Drechsler et al. (2009).

It is full subtraction with u_inf replaced, in the cells, by its nodal interpolant. The
flux through the scalp stays exact. The paper's equation 17 interpolates that too, which
makes it a one-sided difference, and its error is then of first order.
"""

from dataclasses import dataclass

from .._runtime.arrays import Mask
from ..spaces.space import Space
from .protocol import SourceAssembler, SourceModel
from .singular.assembler import subtraction_loader


@dataclass(frozen=True)
class ProjectedSubtraction(SourceModel):
    """The projected subtraction source model. It fails close to an interface.

    Examples
    --------
    >>> info, trans, _, model = mne_fem.datasets.load_example(resolution=10)
    >>> source_model = mne_fem.ProjectedSubtraction()
    >>> transfer = mne_fem.make_transfer(
    ...     info, trans, model, meg=False, source_model=source_model
    ... )
    >>> transfer.gain([0.0, 0.02, 0.055]).shape
    (64, 3)
    """

    _name = "projected_subtraction"
    _discontinuous = False
    _singular = True

    def _prepare(self, space: Space, sources: Mask) -> SourceAssembler:
        return subtraction_loader(space, sources, projected=True)
