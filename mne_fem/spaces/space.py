"""What the rest of the package needs of a finite element space."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints, Mask, format_mm
from .assembly import LocalMatrices
from .conductor import Conductor
from .geometry import Geometry
from .straight import StraightCurrents, stiffness_table, straight_factors
from .subdomain import Subdomain
from .surface import Faces, outer_surface


class Interfaces(NamedTuple):
    """Faces across which the isotropic conductivity changes, each listed once."""

    cells: Ints  # (m,)
    faces: Ints  # (m,)
    jumps: Floats  # (m,), this side's conductivity minus the other's, S/m


class Currents(NamedTuple):
    """The volume current of a potential u, as seen by a divergence-free field A.

    With a the values of A at ``nodes``, flattened, the integral of
    ``-sigma grad(u) . A`` is ``u . (chain[-1] @ ... @ chain[0] @ a + mixed @ a)``.
    """

    nodes: Ints  # (n_samples,), sorted
    chain: list[sparse.csr_array]
    interfaces: Interfaces | None  # where that integral was turned into one on faces
    mixed: StraightCurrents | None = None  # for straight cells with several tissues


class Couplings(NamedTuple):
    """How a discontinuous space ties each cell to the one across each face."""

    flux_weights: Floats  # (n_cells, n_faces), this side's weight in the mean flux
    penalties: Floats  # (n_cells, n_faces), S/m²
    conservative: bool  # whether the coils read the conserved flux


@dataclass(frozen=True, eq=False)
class Space(ABC):
    """Unknowns on a geometry, and the operators of ``-div(sigma grad(u))`` on them."""

    geometry: Geometry
    conductor: Conductor

    # Whether one unknown serves all the cells around its node.
    continuous: ClassVar[bool]

    @property
    @abstractmethod
    def dofs(self) -> Ints:
        """The unknown at each node of each cell, (n_cells, n_local)."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of unknowns."""

    @abstractmethod
    def stiffness(self, threads: int = 1) -> sparse.csr_array:
        """Return the system's matrix, S. Its rows sum to zero."""

    def lower_stiffness(self, threads: int = 1) -> sparse.csr_array:
        """Return the stiffness matrix's strict lower triangle, which defines it."""
        return sparse.tril(self.stiffness(threads), -1, format="csr")

    @abstractmethod
    def prolongations(self) -> list[sparse.csr_array]:
        """Return the embeddings of coarser spaces, down to linear continuous ones."""

    @abstractmethod
    def currents(self, threads: int = 1) -> Currents:
        """Return the operator that MEG needs."""

    @abstractmethod
    def charge_positions(self, cells: Ints) -> Floats:
        """Return where `currents` sees a load on each unknown, (m, n_local, 3)."""

    @property
    def couplings(self) -> Couplings:
        """The face terms. A continuous space has none."""
        return Couplings(np.empty((0, 0)), np.empty((0, 0)), False)

    @cached_property
    def head(self) -> Subdomain:
        """All of the cells."""
        return Subdomain(self.geometry, np.ones(len(self.dofs), bool))

    @cached_property
    def scalp(self) -> Faces:
        """The outer surface, without that of any cavity."""
        return outer_surface(self.geometry)

    @cached_property
    def scalp_mean(self) -> tuple[Ints, Floats]:
        """The unknowns and the weights that average a potential over the scalp."""
        cells, faces = self.scalp.cells, self.scalp.faces
        rows = np.arange(len(cells))[:, None]
        local = self.geometry.element.face_nodes[faces]
        found = self.geometry.on_faces(cells, faces, 3)
        areas = np.linalg.norm(found.weights, axis=2)
        weights = np.einsum("miq,mq->mi", found.values[rows, local], areas)
        dofs, inverse = np.unique(self.dofs[cells[:, None], local], return_inverse=True)
        return dofs, np.bincount(inverse.ravel(), weights.ravel()) / weights.sum()

    def evaluation(self, cells: Ints, reference: Floats) -> sparse.csr_array:
        """Return the matrix, (m, size), that gives a potential's value at points."""
        values = self.geometry.element.basis(reference)[..., 0]
        values[np.abs(values) < 1e-12] = 0
        starts = np.arange(len(cells) + 1) * values.shape[1]
        matrix = sparse.csr_array(
            (values.ravel(), self.dofs[cells].ravel(), starts), (len(cells), self.size)
        )
        matrix.eliminate_zeros()
        return matrix

    def _degree(self, cells: Ints) -> int:
        """Return the degree of quadrature that these cells' stiffness needs."""
        element, conductor = self.geometry.element, self.conductor
        varies = self.geometry.bent[cells].any()
        varies |= conductor.excess[conductor.kinds[cells]].any()
        if element.order == 2:
            return 5 if varies else 2
        return 1 if element.shape.simplex and not varies else 2

    def _varies(self, cells: Ints) -> Mask:
        """Tell which cells are no straight tetrahedra with a constant tensor."""
        shell = self.conductor.excess[self.conductor.kinds[cells]] != 0
        simplex = self.geometry.mesh.shape.simplex
        return np.asarray(self.geometry.bent[cells] | shell | (not simplex))

    def _check_volumes(self, cells: Ints, volumes: Floats) -> None:
        if not volumes.min() > 0:
            where = self.geometry.mesh.centers[cells[volumes.argmin()]]
            raise ValueError(
                f"The cell at {format_mm(where)} is flat or inverted. Mend the "
                "mesh, or make it again with another resolution."
            )

    def _stiffness_factors(self, cells: Ints) -> Floats:
        """Return tetrahedra's factors for `stiffness_table`, or 0 where they vary."""
        conductor, varies = self.conductor, self._varies(cells)
        tensors = conductor.tensors.take(conductor.kinds[cells], axis=0)
        found = straight_factors(self.geometry.mesh, cells, tensors)
        self._check_volumes(cells, np.where(varies, 1, found.volumes))
        found.stiffness[varies] = 0
        return found.stiffness

    def local_stiffness(self, among: Ints | None = None) -> LocalMatrices:
        """Return the integrals of ``sigma grad(u) . grad(v)`` over cells, or all."""
        chosen = np.arange(len(self.dofs)) if among is None else among
        geometry, conductor = self.geometry, self.conductor

        def by_quadrature(cells: Ints) -> Floats:
            values, gradients, weights = geometry.in_cells(cells, self._degree(cells))
            self._check_volumes(cells, weights.min(axis=1))
            flux = conductor.apply(cells, geometry.cell_nodes[cells], values, gradients)
            flux *= np.repeat(weights, 3, axis=1).reshape(len(cells), 1, -1, 3)
            flat = (*values.shape[:2], -1)
            return gradients.reshape(flat) @ flux.reshape(flat).swapaxes(1, 2)

        def matrices(chunk: slice) -> Floats:
            cells = chosen[chunk]
            if (varies := self._varies(cells)).all():
                return by_quadrature(cells)
            table = stiffness_table(geometry.element.order)
            found = np.einsum("mk,kij->mij", self._stiffness_factors(cells), table)
            if varies.any():
                found[varies] = by_quadrature(cells[varies])
            return np.asarray(found)

        dofs = self.dofs if among is None else self.dofs[among]
        return LocalMatrices(dofs, dofs, matrices)

    def _cell_currents(self, cells: Ints, sample_of: Ints) -> LocalMatrices:
        """Return the integrals of ``-sigma grad(u) . A`` over these cells."""
        nodes = self.geometry.cell_nodes[cells]
        degree = 5 if self.geometry.element.order == 2 else 2

        def matrices(chunk: slice) -> Floats:
            values, gradients, weights = self.geometry.in_cells(cells[chunk], degree)
            flux = self.conductor.apply(cells[chunk], nodes[chunk], values, gradients)
            local = (values * -weights[:, None])[:, None] @ flux
            return local.reshape(*values.shape[:2], -1)

        return LocalMatrices(self.dofs[cells], components(sample_of[nodes]), matrices)


def components(samples: Ints) -> Ints:
    """Return the places, (m, 3 n), of samples, (m, n), in a flattened vector field."""
    places = np.add(3 * samples[..., None], np.arange(3, dtype=np.int32))
    return places.reshape(len(samples), 3 * samples.shape[1])
