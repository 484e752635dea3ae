"""Full subtraction (Drechsler et al. 2009): one correction for the whole head.

The correction's load is

    l(v) = - int (sigma - sigma_0) grad(u_inf) . grad(v)
           - oint sigma_0 grad(u_inf) . n v,

over the head and its surface, with u_inf evaluated at the quadrature points.
"""

from dataclasses import dataclass

from .._runtime.arguments import check_integer
from .._runtime.arrays import Mask
from ..spaces.space import Space
from .protocol import SourceAssembler, SourceModel
from .singular.assembler import subtraction_loader


@dataclass(frozen=True)
class Subtraction(SourceModel):
    """The full subtraction source model. Each dipole loads the whole head.

    Parameters
    ----------
    quadrature_order : int | None
        The degree of a fixed rule in every cell, as in Drechsler et al. (2009). None
        takes degree 5, and subdivides the cells close to the dipole.

    Examples
    --------
    >>> info, trans, _, model = mne_fem.datasets.load_example(resolution=10)
    >>> source_model = mne_fem.Subtraction()
    >>> transfer = mne_fem.make_transfer(
    ...     info, trans, model, meg=False, source_model=source_model
    ... )
    >>> transfer.gain([0.0, 0.02, 0.055]).shape
    (64, 3)
    """

    quadrature_order: int | None = None

    _name = "subtraction"
    _singular = True

    def __post_init__(self) -> None:
        if self.quadrature_order is not None:
            check_integer(self.quadrature_order, "quadrature_order", 1, 20)

    def _prepare(self, space: Space, sources: Mask) -> SourceAssembler:
        return subtraction_loader(space, sources, degree=self.quadrature_order)
