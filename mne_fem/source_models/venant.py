"""The Venant model, as in Wolters et al. (2007) and Lew et al. (2009).

Monopoles j on the nearest node and its neighbours minimise

    sum_r |X_r j - M_r|^2 + regularization |W j|^2,

where ``X_r[n, c] = (dx_cr / a)^n`` are the moments along axis r up to some order,
M_r those of the dipole, and ``W = diag(|dx_c / a|^s)``. All the loaded nodes belong
to cells of the dipole's tissue. A node on the tissue's border has lost half of its
neighbours, so an inner node of the dipole's cell takes its place if there is one.
"""

from dataclasses import dataclass

import numpy as np

from .._runtime.arguments import check_integer, check_positive
from .._runtime.arrays import Ints, Mask
from ..spaces.assembly import empty_matrix
from ..spaces.geometry import Geometry
from ..spaces.space import Space
from ..spaces.surface import LocatedPoints
from .moments import Polynomials, exponents_up_to, fit_moments
from .neighbourhood import nearby_sites
from .partial_integration import completed
from .protocol import Loads, SourceAssembler, SourceModel

_CANDIDATES = 30  # nodes among which the nearest is sought


@dataclass(frozen=True)
class Venant(SourceModel):
    """The Venant source model. The defaults are those of Lew et al. (2009).

    Parameters
    ----------
    moment_order : int
        The highest order of the moments that are matched.
    reference_length : float
        The length that distances are divided by, in m.
    weight_exponent : int
        The power of its distance by which a monopole's strength is penalised.
    regularization : float
        The weight of that penalty.
    mixed_moments : bool | None
        Whether to match moments such as ``x y`` too, which the papers do not. None
        does so on quadratic elements only, whose accuracy is lost without them.

    Examples
    --------
    >>> info, trans, _, model = mne_fem.datasets.load_example(resolution=10)
    >>> source_model = mne_fem.Venant(regularization=1e-5)
    >>> transfer = mne_fem.make_transfer(
    ...     info, trans, model, meg=False, source_model=source_model
    ... )
    >>> transfer.gain([0.0, 0.02, 0.055]).shape
    (64, 3)
    """

    moment_order: int = 2
    reference_length: float = 0.02
    weight_exponent: int = 1
    regularization: float = 1e-6
    mixed_moments: bool | None = None

    _name = "venant"
    _discontinuous = False

    def __post_init__(self) -> None:
        check_integer(self.moment_order, "moment_order", 1, 4)
        check_integer(self.weight_exponent, "weight_exponent", 0, 2)
        check_positive(self.reference_length, "reference_length")
        check_positive(self.regularization, "regularization")

    def _prepare(self, space: Space, sources: Mask) -> SourceAssembler:
        geometry, length = space.geometry, self.reference_length
        labels, cell_nodes = geometry.mesh.labels, geometry.cell_nodes
        # A row for each node in each source tissue, listing its neighbours there.
        ranks = np.cumsum(np.bincount(labels[sources], minlength=labels.max() + 1) > 0)
        first_row = (ranks - 1) * space.size
        rows = first_row[labels[sources], None] + cell_nodes[sources]
        graph = empty_matrix(
            rows, cell_nodes[sources], (ranks[-1] * space.size, space.size)
        )

        across = geometry.mesh.across(labels, -1)
        on_border = np.zeros(space.size, bool)
        on_border[geometry.face_nodes(*np.nonzero(across != labels[:, None]))] = True

        mixed = self.mixed_moments
        exponents = exponents_up_to(self.moment_order)
        if not (geometry.element.order > 1 if mixed is None else mixed):
            exponents = exponents[(exponents > 0).sum(axis=1) <= 1]
        polynomials = Polynomials(exponents, np.eye(len(exponents)))
        ridge = np.full(len(exponents), self.regularization)
        ridge[0] /= 3  # the total charge is the zeroth moment along all three axes

        def loads(dipoles: LocatedPoints, currents: bool) -> Loads:
            points = dipoles.positions[:, None]
            row = first_row[labels[dipoles.cells]] + _centers(
                geometry, on_border, dipoles
            )
            first, end = graph.indptr[row, None], graph.indptr[row + 1, None]
            entries = first + np.arange((end - first).max())
            nodes = graph.indices[np.minimum(entries, end - 1)]
            offsets = geometry.nodes[nodes] - points
            squared = np.maximum(((offsets / length) ** 2).sum(axis=2), 1e-6)
            weights = (entries < end) / squared**self.weight_exponent
            values = fit_moments(
                offsets[:, :, None] / length, weights, polynomials, ridge
            )
            return completed(space, dipoles, nodes, offsets, values / length)

        return SourceAssembler(sources, loads)


def _centers(geometry: Geometry, on_border: Mask, dipoles: LocatedPoints) -> Ints:
    """Return the node that each dipole's monopoles surround."""
    mesh, cell_nodes = geometry.mesh, geometry.cell_nodes
    found, squared = nearby_sites(
        mesh, mesh.labels, cell_nodes, geometry.nodes, dipoles, _CANDIDATES
    )
    each, own = np.arange(len(found)), cell_nodes[dipoles.cells]
    closest = found[each, squared.argmin(axis=1)]
    squared = ((geometry.nodes[own] - dipoles.positions[:, None]) ** 2).sum(axis=2)
    inner = own[each, np.where(on_border[own], np.inf, squared).argmin(axis=1)]
    return np.where(on_border[closest] & ~on_border[inner], inner, closest)
