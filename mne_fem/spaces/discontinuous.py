"""The discontinuous Galerkin space of Piastra et al. (2018) and Lange (2021).

The symmetric weighted interior penalty form adds, on each inner face,

    - oint {sigma grad(u)}.n [v] - oint {sigma grad(v)}.n [u] + oint penalty [u] [v],

where [.] is the jump, and {.} weights each side by the other side's ``n.sigma n``.
The conservative outflow through a face is ``oint penalty [u] - {sigma grad(u)}.n``.
Extended by lowest-order Raviart-Thomas functions, it gives a cell the current moment
``sum(outflow * (face centre - cell centre))``, which is what the coils read.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints, unit_vectors
from .._runtime.threads import in_chunks
from ..elements.quadrature import face_rule, place
from ..geometry.search import morton_order
from .assembly import Terms, add_terms, assemble, empty_matrix
from .geometry import Samples
from .space import Couplings, Currents, Space, components

_FACE_DEGREE = 2


@dataclass(frozen=True, eq=False)
class DiscontinuousSpace(Space):
    """One unknown per corner of each cell. A cell has one conductivity tensor."""

    safety: float = 2.0  # the penalty, over the least that is provably stable
    conservative: bool = True
    threads: int = 1  # for finding the penalties

    continuous = False

    @cached_property
    def dofs(self) -> Ints:
        dofs = np.empty(self.geometry.cell_nodes.shape, np.int32)
        order = morton_order(self.geometry.mesh.centers)
        dofs[order] = np.arange(dofs.size, dtype=np.int32).reshape(dofs.shape)
        return dofs

    @property
    def size(self) -> int:
        return self.geometry.cell_nodes.size

    @cached_property
    def _inner_faces(self) -> tuple[Ints, Ints, Ints, Ints]:
        """Each inner face once: a cell and its face, then the other cell and its."""
        neighbours = self.geometry.mesh.neighbours
        cells, faces = np.nonzero(neighbours > np.arange(len(neighbours))[:, None])
        others = neighbours[cells, faces]
        other_faces = (neighbours[others] == cells[:, None]).argmax(axis=1)
        return cells, faces, others, other_faces

    @cached_property
    def couplings(self) -> Couplings:
        n = len(self.dofs)
        found = list(in_chunks(self._trace_bounds, n, 1024, self.threads))
        normal, bounds = (np.concatenate(part) for part in zip(*found, strict=True))
        cells, faces, others, other_faces = self._inner_faces
        here, there = (cells, faces), (others, other_faces)
        shares, penalties = np.zeros((2, *normal.shape))
        shares[here] = normal[there] / (normal[here] + normal[there])
        shares[there] = 1 - shares[here]
        needed = shares**2 * bounds
        penalties[here] = penalties[there] = self.safety * (
            needed[here] + needed[there]
        )
        return Couplings(shares, penalties, bool(self.conservative))

    def _trace_bounds(self, chunk: slice) -> tuple[Floats, Floats]:
        """Return for each face ``n.sigma n``, and a bound c on the flux through it.

        A cell's energy is at least the sum over its faces of ``oint flux^2 / c``. So
        the form is positive if each penalty exceeds both sides' ``share^2 c`` summed.
        """
        cells = np.arange(chunk.start, chunk.stop)
        tensors = self.conductor.tensors[self.conductor.kinds[cells]]
        energy = self.cell_terms().matrices(chunk)
        traces, normal, sizes = np.zeros_like(energy), [], []
        for face in range(len(self.geometry.mesh.shape.faces)):
            side = self.geometry.on_faces(
                cells, np.full(len(cells), face), _FACE_DEGREE
            )
            areas = np.linalg.norm(side.weights, axis=2)
            vector = unit_vectors(side.weights.sum(axis=1))
            normal.append(np.einsum("mi,mij,mj->m", vector, tensors, vector))
            sizes.append(normal[-1] * areas.sum(axis=1))
            flux = self._fluxes(cells, side, side.weights)
            traces += flux / (areas * sizes[-1][:, None])[:, None] @ flux.swapaxes(1, 2)
        root = np.linalg.inv(np.linalg.cholesky(energy[:, 1:, 1:]))
        ratios = np.linalg.eigvalsh(root @ traces[:, 1:, 1:] @ root.swapaxes(1, 2))
        return np.column_stack(normal), np.column_stack(sizes) * ratios[:, -1:]

    def _fluxes(self, cells: Ints, side: Samples, areas: Floats) -> Floats:
        """Return ``sigma grad(phi) . n dS`` of each basis function, (m, n, q)."""
        conormals = areas @ self.conductor.tensors[self.conductor.kinds[cells]]
        return np.einsum("miqk,mqk->miq", side.gradients, conormals)

    def _face_terms(self) -> Terms:
        """Return the integrals on inner faces, over the unknowns of both cells."""
        mesh, couplings = self.geometry.mesh, self.couplings
        rule, inner = face_rule(mesh.shape, _FACE_DEGREE), self._inner_faces
        dofs = np.hstack([self.dofs[inner[0]], self.dofs[inner[2]]])

        def matrices(chunk: slice) -> Floats:
            cells, faces, others, _ = (array[chunk] for array in inner)
            here = self.geometry.on_faces(cells, faces, _FACE_DEGREE)
            # The same points, seen from the other cell.
            spanning = mesh.face_vertices(cells, faces)[:, [0, 1, -1, 0], None]
            local = (mesh.cells[others][:, None] == spanning).argmax(axis=2)
            _, firsts, picks = np.unique(
                local @ [0, 1, 8, 64], return_index=True, return_inverse=True
            )
            frames = mesh.shape.corners[local[firsts]]
            frames[:, 1:] -= frames[:, :1]
            there = self.geometry.sample(others, place(frames, rule.points), picks)

            shares = couplings.shares[cells, faces, None, None]
            jumps = np.hstack([here.values, -there.values])
            means = np.hstack(
                [
                    shares * self._fluxes(cells, here, here.weights),
                    (1 - shares) * self._fluxes(others, there, here.weights),
                ]
            )
            areas = np.linalg.norm(here.weights, axis=2)[:, None]
            penalties = couplings.penalties[cells, faces, None, None] * areas
            half = (penalties / 2 * jumps - means) @ jumps.swapaxes(1, 2)
            return half + half.swapaxes(1, 2)

        return Terms(dofs, dofs, matrices)

    def stiffness(self, threads: int = 1) -> sparse.csr_array:
        matrix = self._pattern()
        add_terms(matrix, self.cell_terms(), threads)
        add_terms(matrix, self._face_terms(), threads)
        return matrix

    def _pattern(self) -> sparse.csr_array:
        """Couple the unknowns of neighbours if either one is on their common face."""
        n, on_face = self.dofs.shape[1], self.geometry.element.face_nodes
        off_face = np.array([np.setdiff1d(np.arange(n), row) for row in on_face])

        def pick(cells: Ints, local: Ints, width: int) -> Ints:
            return self.dofs[
                cells[:, None], local[:, np.arange(width) % local.shape[1]]
            ]

        rows, columns = [self.dofs.reshape(-1, 4)], [self.dofs.repeat(n // 4, axis=0)]
        here, there = self._inner_faces[:2], self._inner_faces[2:]
        for (cells, faces), (others, other_faces) in ((here, there), (there, here)):
            rows += [pick(cells, on_face[faces], 4), pick(cells, off_face[faces], 4)]
            columns += [self.dofs[others], pick(others, on_face[other_faces], n)]
        return empty_matrix(np.vstack(rows), np.vstack(columns), (self.size, self.size))

    def prolongations(self) -> list[sparse.csr_array]:
        nodes = np.empty(self.size, np.int32)
        nodes[self.dofs] = self.geometry.cell_nodes
        ones = (np.ones(self.size), nodes, np.arange(self.size + 1, dtype=np.int32))
        return [sparse.csr_array(ones, (self.size, len(self.geometry.nodes)))]

    def charge_positions(self, cells: Ints) -> Floats:
        corners = self.geometry.nodes[self.geometry.cell_nodes[cells]]
        if self.conservative:
            corners[:] = self.geometry.mesh.centers[cells, None]
        return corners

    def outflows(self, threads: int = 1) -> sparse.csr_array:
        """Return the map from a potential to the current through each inner face."""
        terms, n = self._face_terms(), self.dofs.shape[1]
        count = len(terms.rows)

        def sums(chunk: slice) -> Floats:
            return terms.matrices(chunk)[:, :n].sum(axis=1, keepdims=True)

        rows = np.arange(count)[:, None]
        return assemble(Terms(rows, terms.columns, sums), (count, self.size), threads)

    def currents(self, threads: int = 1) -> Currents:
        cell_nodes = self.geometry.cell_nodes
        nodes = np.arange(len(self.geometry.nodes))
        n_cells, n = cell_nodes.shape
        if not self.conservative:
            terms = self._cell_currents(np.arange(n_cells), nodes)
            matrix = assemble(terms, (self.size, 3 * len(nodes)), threads)
            return Currents(nodes, [matrix], None)
        cells, faces, others, _ = self._inner_faces
        mesh = self.geometry.mesh
        middles = mesh.vertices[mesh.face_vertices(cells, faces)].mean(axis=1)
        centers = self.geometry.mesh.centers
        places = components(cell_nodes).reshape(n_cells, n, 3).swapaxes(1, 2)
        means = _rows(np.full(places.shape, 1 / n), places, n, 3 * len(nodes))
        moments = _rows(
            np.hstack([middles - centers[cells], centers[others] - middles]),
            components(np.column_stack([cells, others])),
            6,
            3 * n_cells,
        )
        return Currents(nodes, [means, moments, self.outflows(threads).T.tocsr()], None)


def _rows(values: Floats, columns: Ints, width: int, size: int) -> sparse.csr_array:
    """Return a matrix of ``size`` columns with ``width`` entries in every row."""
    starts = np.arange(0, values.size + 1, width)
    entries = (values.ravel(), columns.ravel(), starts)
    return sparse.csr_array(entries, (len(starts) - 1, size))
