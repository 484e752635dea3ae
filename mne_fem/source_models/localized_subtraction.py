"""Localized subtraction (Lange 2021): the analytic potential on a patch only.

The potential is ``chi u_inf`` plus a correction. The cutoff chi is 1 on the patch P
and falls to 0 across the transition layer T, which gives the load

    l(v) = - int_P (sigma - sigma_0) grad(u_inf) . grad(v)
           - oint_P sigma_0 grad(u_inf) . n v - int_T sigma grad(chi u_inf) . grad(v).

The patch may cross interfaces and reach the scalp.
"""

from dataclasses import dataclass

from .._runtime.arguments import check_integer
from .._runtime.arrays import Mask
from ..spaces.space import Space
from .protocol import SourceAssembler, SourceModel
from .singular.assembler import subtraction_loader


@dataclass(frozen=True)
class LocalizedSubtraction(SourceModel):
    """The localized subtraction source model.

    Parameters
    ----------
    extensions : int | None
        How many times the patch, at first the dipole's cell, takes in all the cells
        that share a vertex with it. None is 1 for quadratic elements, and otherwise 2.
    stop_at_skull : bool
        Whether the patch leaves out poorly conducting cells and those on the scalp.
        Behind the skull the analytic potential is far from the true one, and only
        adds to the error. Lange (2021) does not stop.
    mirror : bool | None
        Whether a dipole next to an interface has its mirror image subtracted too, which
        Lange (2021) does not. None does so on quadratic elements. It is ignored with
        ``method="dg"``.

    Examples
    --------
    >>> info, trans, _, model = mne_fem.datasets.load_example(resolution=10)
    >>> source_model = mne_fem.LocalizedSubtraction(extensions=2)
    >>> transfer = mne_fem.make_transfer(
    ...     info, trans, model, meg=False, source_model=source_model
    ... )
    >>> transfer.gain([0.0, 0.02, 0.055]).shape
    (64, 3)
    """

    extensions: int | None = None
    stop_at_skull: bool = True
    mirror: bool | None = None

    _name = "localized_subtraction"
    _singular = True

    def __post_init__(self) -> None:
        if self.extensions is not None:
            check_integer(self.extensions, "extensions", 0, 100)

    def _prepare(self, space: Space, sources: Mask) -> SourceAssembler:
        quadratic = space.geometry.element.order == 2
        usual = 1 if quadratic else 2
        mirror = quadratic if self.mirror is None else self.mirror
        extensions = usual if self.extensions is None else int(self.extensions)
        return subtraction_loader(
            space,
            sources,
            extensions=extensions,
            stop_at_skull=self.stop_at_skull,
            mirror=mirror and space.continuous,
        )
