"""The continuous Galerkin space.

A coil reads the volume current through ``-int sigma grad(u) . A``. Since A is
divergence-free, the isotropic cells' part of that is the sum over their interfaces
of ``-(sigma_in - sigma_out) oint u A . n``. Anisotropic cells need
the volume integral. So does a metal: the interpolated A has a small net flux through
its surface, which its conductivity would turn into a large net charge. A cell with
several tissues counts as isotropic, and only what its tensor differs by is integrated,
with A interpolated between its corners.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints
from .._runtime.threads import in_chunks
from ..elements.lagrange import ELEMENTS
from ..elements.quadrature import cell_rule
from .assembly import LinearMatrices, LocalMatrices, add_terms, assemble, assemble_lower
from .space import Currents, Interfaces, Space, components
from .straight import StraightCurrents, stiffness_table, straight_factors


@dataclass(frozen=True, eq=False)
class ContinuousSpace(Space):
    """One unknown per node."""

    continuous = True

    @property
    def dofs(self) -> Ints:
        return self.geometry.cell_nodes

    @property
    def size(self) -> int:
        return len(self.geometry.nodes)

    def stiffness(self, threads: int = 1) -> sparse.csr_array:
        return assemble(self.local_stiffness(), (self.size, self.size), threads)

    def lower_stiffness(self, threads: int = 1) -> sparse.csr_array:
        return self.lower_part(np.arange(len(self.dofs)), self.dofs, threads)

    def lower_part(self, cells: Ints, dofs: Ints, threads: int) -> sparse.csr_array:
        """Return the `lower_stiffness` of some cells, with renumbered unknowns."""
        varies, size = self._varies(cells), int(dofs.max()) + 1
        rest = self.local_stiffness(cells[varies])
        rest = rest._replace(rows=dofs[varies], columns=dofs[varies])
        if varies.all():
            return assemble(rest, (size, size), threads, lower=True)
        factors = _of_cells(self._stiffness_factors, cells, 6, threads)
        table = stiffness_table(self.geometry.element.order)
        matrix = assemble_lower(LinearMatrices(dofs, factors, table), size, threads)
        add_terms(matrix, rest, threads, lower=True)
        return matrix

    def prolongations(self) -> list[sparse.csr_array]:
        if self.geometry.element.order == 1:
            return []
        parents = self.geometry.parents
        vertices = parents[parents[:, 0] == parents[:, 1], 0]
        rank = np.empty(len(vertices), np.int32)
        rank[vertices] = np.arange(len(vertices))
        starts = np.arange(0, parents.size + 1, 2, dtype=np.int32)
        halves = (np.full(parents.size, 0.5), rank[parents].ravel(), starts)
        matrix = sparse.csr_array(halves, (self.size, len(vertices)))
        matrix.sum_duplicates()
        return [matrix]

    def charge_positions(self, cells: Ints) -> Floats:
        return self.geometry.nodes[self.dofs[cells]]

    def currents(self, threads: int = 1) -> Currents:
        geometry = self.geometry
        conductor = self.conductor
        scalars = np.where(conductor.bases > 0, conductor.bases, conductor.scalars)
        departing = np.abs(conductor.scalars - scalars) > 1e-6 * scalars
        mixed = np.flatnonzero((departing & ~conductor.metals)[conductor.kinds])
        scalars = np.where(conductor.metals, 0, scalars)[conductor.kinds]
        across = geometry.mesh.across(scalars, 0)
        cells, faces = np.nonzero(scalars[:, None] > across)
        interfaces = Interfaces(cells, faces, scalars[cells] - across[cells, faces])
        nodes = geometry.face_nodes(cells, faces)
        solid = np.flatnonzero(scalars == 0)
        sampled = geometry.nodes_of(solid)
        sampled[nodes] = sampled[self.dofs[mixed, :4]] = True
        sample_of = (np.cumsum(sampled) - 1).astype(np.int32)
        shape = (self.size, 3 * int(sampled.sum()))

        def matrices(chunk: slice) -> Floats:
            return self.interface_matrices(
                Interfaces._make(a[chunk] for a in interfaces)
            )

        terms = LocalMatrices(nodes, components(sample_of[nodes]), matrices)
        matrix = assemble(terms, shape, threads)
        if len(solid):
            terms = self._cell_currents(solid, sample_of)
            matrix = matrix + assemble(terms, shape, threads)
        if len(bent := mixed[geometry.bent[mixed]]):
            matrix = matrix + assemble(self._in_bent(bent, sample_of), shape, threads)
        rest = self._in_straight(mixed[~geometry.bent[mixed]], sample_of, threads)
        return Currents(np.flatnonzero(sampled), [matrix], interfaces, rest)

    def _departures(self, cells: Ints) -> Floats:
        """Return ``base - sigma`` in mixed cells, (m, 3, 3)."""
        conductor, kinds = self.conductor, self.conductor.kinds[cells]
        bases = conductor.bases[kinds, None, None] * np.eye(3)
        return bases - conductor.tensors.take(kinds, axis=0)

    def _in_straight(
        self, cells: Ints, sample_of: Ints, threads: int
    ) -> StraightCurrents | None:
        """Return the integrals of ``(base - sigma) grad(u) . A`` over tetrahedra."""
        if not len(cells):
            return None
        mesh, dofs = self.geometry.mesh, self.dofs[cells]

        def factors(some: Ints) -> Floats:
            return straight_factors(mesh, some, self._departures(some)).currents

        return StraightCurrents(
            dofs.astype(np.uint32),
            sample_of[dofs[:, :4]].astype(np.uint32, "C"),
            _of_cells(factors, cells, 9, threads).astype(np.float32),
            self.geometry.element.order,
        )

    def _in_bent(self, cells: Ints, sample_of: Ints) -> LocalMatrices:
        """Return the integrals of `_in_straight` over curved tetrahedra."""
        shape = self.geometry.mesh.shape
        linear = ELEMENTS[shape.name, 1].basis(cell_rule(shape, 2).points)[..., 0].T

        def matrices(chunk: slice) -> Floats:
            _, gradients, weights = self.geometry.in_cells(cells[chunk], 2)
            moments = (linear * weights[:, None])[:, None] @ gradients
            flux = moments.reshape(len(weights), -1, 3) @ self._departures(cells[chunk])
            return flux.reshape(*gradients.shape[:2], -1)

        corners = sample_of[self.dofs[cells, :4]]
        return LocalMatrices(self.dofs[cells], components(corners), matrices)

    def interface_matrices(self, interfaces: Interfaces) -> Floats:
        """Return ``-jump oint phi_i phi_j n`` on faces with n nodes, (m, n, 3 n)."""
        cells, faces, jumps = interfaces
        element = self.geometry.element
        degree = 2 * element.order + 2 * self.geometry.curved
        values, _, areas = self.geometry.on_faces(cells, faces, degree)
        values = values[np.arange(len(cells))[:, None], element.face_nodes[faces]]
        fields = values.swapaxes(1, 2)[..., None] * areas[:, :, None]
        flat = fields.reshape(*areas.shape[:2], -1)
        return (-jumps[:, None, None] * values) @ flat


def _of_cells(
    function: Callable[[Ints], Floats], cells: Ints, width: int, threads: int
) -> Floats:
    """Return ``function(cells)``, (m, width), from a few cells at a time."""
    found = np.empty((len(cells), width))

    def fill(chunk: slice) -> None:
        found[chunk] = function(cells[chunk])

    list(in_chunks(fill, len(cells), 8192, threads))
    return found
