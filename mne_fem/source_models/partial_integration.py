"""Partial integration: the load on basis function phi is ``p . grad(phi)(x0)``.

See Lew et al. (2009). Only the unknowns of the dipole's own cell get a load.
"""

from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask
from ..spaces.space import Space
from ..spaces.surface import LocatedPoints
from .protocol import Loads, SourceAssembler, SourceModel


@dataclass(frozen=True)
class PartialIntegration(SourceModel):
    """The partial integration source model. It is the cheapest and least accurate.

    Examples
    --------
    >>> info, trans, _, model = mne_fem.datasets.load_example(resolution=10)
    >>> source_model = mne_fem.PartialIntegration()
    >>> transfer = mne_fem.make_transfer(
    ...     info, trans, model, meg=False, source_model=source_model
    ... )
    >>> transfer.gain([0.0, 0.02, 0.055]).shape
    (64, 3)
    """

    _name = "partial_integration"

    def _prepare(self, space: Space, sources: Mask) -> SourceAssembler:
        def loads(dipoles: LocatedPoints, currents: bool) -> Loads:
            nothing = np.empty((len(dipoles.cells), 0, 3))
            return completed(
                space, dipoles, nothing[..., 0].astype(int), nothing, nothing
            )

        return SourceAssembler(sources, loads, 2048)


def completed(
    space: Space, dipoles: LocatedPoints, dofs: Ints, offsets: Floats, weights: Floats
) -> Loads:
    """Add, by partial integration, the charge and dipole moment that loads lack.

    ``weights``, (m, n, 3), lie on ``dofs``, (m, n), at ``offsets``, (m, n, 3), from
    the dipoles.
    """
    values, gradients = space.geometry.at(dipoles.cells, dipoles.reference)
    moments = weights.swapaxes(1, 2) @ offsets
    own = gradients @ (np.eye(3) - moments).swapaxes(1, 2)
    own -= values[..., None] * (np.ones((1, weights.shape[1])) @ weights)
    seen = space.charge_positions(dipoles.cells) - dipoles.positions[:, None]
    rows = np.hstack([dofs.astype(np.int32), space.dofs[dipoles.cells]])
    return Loads(
        np.arange(0, rows.size + 1, rows.shape[1]),
        rows.ravel(),
        np.hstack([weights, own]).reshape(-1, 3),
        moments + own.swapaxes(1, 2) @ seen,
    )
