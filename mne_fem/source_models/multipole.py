"""The multipole model: monopoles that match a dipole on harmonic polynomials.

In a homogeneous, isotropic tissue a channel's transfer field is harmonic. So loads
that act like the dipole on all harmonic polynomials up to some degree give the lead
field to that order, and averaging over many nodes evens out the nodes' own errors.
In anisotropic tissue all polynomials of one degree less are matched.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.special import factorial

from .._runtime.arguments import check_integer
from .._runtime.arrays import Ints, Mask
from ..spaces.space import Space
from ..spaces.surface import LocatedPoints
from .moments import Polynomials, exponents_up_to, fit_moments
from .neighbourhood import nearby_sites
from .partial_integration import completed
from .protocol import Loads, SourceAssembler, SourceModel

_RIDGE = 1e-5  # gives up the moments that a thin or small tissue cannot match
_FALLOFF = 2.0  # of the Gaussian weights, in units of the mean squared distance


@dataclass(frozen=True)
class Multipole(SourceModel):
    """The multipole source model.

    Parameters
    ----------
    degree : int
        The highest degree of the harmonic polynomials whose moments are matched.
    n_nodes : int
        How many nodes of the dipole's tissue get a load. With ``method="dg"``, this
        counts cells.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> source_model = mne_fem.Multipole(degree=4, n_nodes=80)
    >>> fwd = mne_fem.make_forward_solution(
    ...     info, trans, src, model, meg=False, source_model=source_model
    ... )
    >>> fwd["sol"]["data"].shape == (64, 3 * fwd["nsource"])
    True
    """

    degree: int = 5
    n_nodes: int = 120

    _name = "multipole"

    def __post_init__(self) -> None:
        check_integer(self.degree, "degree", 1, 8)
        check_integer(self.n_nodes, "n_nodes", (self.degree + 1) ** 2, 1000)

    def _prepare(self, space: Space, sources: Mask) -> SourceAssembler:
        geometry, conductor = space.geometry, space.conductor
        tissues = _media(space)
        anisotropic = np.isin(tissues, tissues[conductor.scalars[conductor.kinds] == 0])
        # A site is a node or, in a discontinuous space, a cell loaded evenly.
        nodes: Ints
        dofs: Ints
        if space.continuous:
            sites, places = geometry.cell_nodes, geometry.nodes
            nodes = dofs = np.arange(space.size, dtype=np.int32)[:, None]
        else:
            sites = np.arange(len(tissues), dtype=np.int32)[:, None]
            places, nodes, dofs = geometry.mesh.centers, geometry.cell_nodes, space.dofs

        def loads(dipoles: LocatedPoints, currents: bool) -> Loads:
            points, n = dipoles.positions[:, None], self.n_nodes
            found, squared = nearby_sites(
                geometry.mesh, tissues, sites, places, dipoles, 3 * n // 2
            )
            found = np.take_along_axis(found, squared.argpartition(n - 1)[:, :n], 1)
            exists = found >= 0
            found = np.where(exists, found, found.max(axis=1, keepdims=True))
            offsets = geometry.nodes.take(nodes[found], axis=0) - points[:, None]
            squared = np.einsum("migk,migk->mi", offsets, offsets) / nodes.shape[1]
            scale = np.sqrt(squared.mean(axis=1, where=exists))[:, None]
            weights = exists * np.exp(-_FALLOFF * squared / scale**2)
            weights /= weights.sum(axis=1, keepdims=True)

            values, plain = np.empty((*found.shape, 3)), anisotropic[dipoles.cells]
            for kind in np.unique(plain):
                which = plain == kind if (plain != kind).any() else slice(None)
                polynomials = basis_polynomials(self.degree, harmonic=not kind)
                ridge = np.full(len(polynomials.coefficients), _RIDGE)
                scaled = offsets[which] / scale[which, :, None, None]
                values[which] = fit_moments(scaled, weights[which], polynomials, ridge)
            group = nodes.shape[1]
            values /= group * scale[..., None]
            values = np.repeat(values, group, axis=1) if group > 1 else values
            loaded = dofs[found].reshape(len(found), -1)
            return completed(
                space, dipoles, loaded, offsets.reshape(values.shape), values
            )

        return SourceAssembler(np.isin(tissues, tissues[sources]), loads)


def _media(space: Space) -> Ints:
    """Number the cells' tissues, merging those that touch and conduct alike."""
    mesh, conductor = space.geometry.mesh, space.conductor
    scalars, n = conductor.scalars[conductor.kinds], mesh.labels.max() + 1
    low, high = np.full(n, np.inf), np.zeros(n)
    np.minimum.at(low, mesh.labels, scalars)
    np.maximum.at(high, mesh.labels, scalars)
    alike = (low[:, None] == high) & (high[:, None] == low) & (low > 0)
    merged = np.arange(n, dtype=np.int32)
    for label in np.flatnonzero(np.triu(alike, 1).any(axis=1)):
        across = mesh.neighbours[mesh.labels == label]
        touching = np.flatnonzero(np.bincount(mesh.labels[across[across >= 0]]))
        for other in touching[alike[label, touching]]:
            merged[merged == merged[other]] = merged[label]
    return merged[mesh.labels]


@cache
def basis_polynomials(degree: int, harmonic: bool) -> Polynomials:
    """Return the harmonic polynomials up to a degree, or all of one degree less."""
    exponents = exponents_up_to(degree if harmonic else max(degree - 1, 1))
    # With these factors, a rotation mixes the polynomials of one degree orthogonally,
    # so the ridge favours no direction.
    scales = np.sqrt(
        factorial(exponents.sum(axis=1)) / factorial(exponents).prod(axis=1)
    )
    if not harmonic:
        return Polynomials(exponents, np.diag(scales))
    laplacian = sum(
        (exponents[:, None] == exponents - 2 * step).all(axis=2) * power * (power - 1)
        for step, power in zip(np.eye(3, dtype=int), exponents.T, strict=True)
    )
    blocks = [
        null_space(
            np.compress(exponents.sum(axis=1) == total, laplacian * scales, axis=1)
        ).T
        for total in range(2, degree + 1)
    ]
    return Polynomials(exponents, block_diag(np.eye(4), *blocks) * scales)
