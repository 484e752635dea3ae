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
from numpy.typing import DTypeLike
from scipy import sparse

from .._runtime.arrays import Floats, Ints, unit_vectors
from .._runtime.jit import kernel
from .._runtime.threads import in_chunks
from .._runtime.vectors import dot, row
from ..elements.cell_blocks import CellBlocks
from ..elements.quadrature import face_rule, place
from ..geometry.search import morton_order
from .assembly import CHUNK, assemble
from .block_assembly import assemble_blocks, inner_faces
from .classes import distinct, shape_classes
from .geometry import Samples
from .space import Couplings, Currents, Space, components

_FACE_DEGREE = 2


@dataclass(frozen=True, eq=False)
class DiscontinuousSpace(Space):
    """One unknown per corner of each cell. A cell has one conductivity tensor."""

    safety: float = 2.0  # the penalty, over the least that is provably stable
    conservative: bool = True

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
    def _shapes(self) -> tuple[Ints, Ints]:
        return shape_classes(self.geometry.mesh, self.conductor.kinds)

    @cached_property
    def couplings(self) -> Couplings:
        leaders, shapes = self._shapes
        found = in_chunks(
            lambda some: self._trace_bounds(leaders[some]),
            len(leaders),
            CHUNK,
        )
        normal, bounds = (np.concatenate(a)[shapes] for a in zip(*found, strict=True))
        cells, faces, others, other_faces = inner_faces(self.geometry.mesh)
        here, there = (cells, faces), (others, other_faces)
        flux_weights, penalties = np.zeros((2, *normal.shape))
        flux_weights[here] = normal[there] / (normal[here] + normal[there])
        flux_weights[there] = 1 - flux_weights[here]
        needed = flux_weights**2 * bounds
        penalties[here] = penalties[there] = self.safety * (
            needed[here] + needed[there]
        )
        return Couplings(flux_weights, penalties, bool(self.conservative))

    def _trace_bounds(self, cells: Ints) -> tuple[Floats, Floats]:
        """Return for each face ``n.sigma n``, and a bound c on the flux through it.

        A cell's energy is at least the sum over its faces of ``oint flux^2 / c``. So
        the form is positive if each penalty exceeds both sides' ``weight^2 c`` summed.
        """
        tensors = self.conductor.tensors[self.conductor.kinds[cells]]
        energy = self._cell_matrices(cells)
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
        fluxes = np.empty(side.values.shape)
        _dots(side.gradients, conormals, fluxes)
        return fluxes

    def _cell_matrices(self, cells: Ints) -> Floats:
        return self.local_stiffness(cells).matrices(slice(None))

    def _face_matrices(self, cells: Ints, faces: Ints, others: Ints) -> Floats:
        """Return the integrals on inner faces, over the unknowns of both cells."""
        mesh, couplings = self.geometry.mesh, self.couplings
        here = self.geometry.on_faces(cells, faces, _FACE_DEGREE)
        # The same points, seen from the other cell.
        spanning = mesh.face_vertices(cells, faces)[:, [0, 1, -1, 0], None]
        local = (mesh.cells[others][:, None] == spanning).argmax(axis=2)
        _, firsts, picks = np.unique(
            local @ [0, 1, 8, 64], return_index=True, return_inverse=True
        )
        frames = mesh.shape.corners[local[firsts]]
        frames[:, 1:] -= frames[:, :1]
        points = place(frames, face_rule(mesh.shape, _FACE_DEGREE).points)
        there = self.geometry.sample(others, points, picks)

        flux_weights = couplings.flux_weights[cells, faces, None, None]
        jumps = np.hstack([here.values, -there.values])
        jumps[np.abs(jumps) < 1e-12] = 0
        means = np.hstack(
            [
                flux_weights * self._fluxes(cells, here, here.weights),
                (1 - flux_weights) * self._fluxes(others, there, here.weights),
            ]
        )
        areas = np.linalg.norm(here.weights, axis=2)[:, None]
        penalties = couplings.penalties[cells, faces, None, None] * areas
        half = (penalties / 2 * jumps - means) @ jumps.swapaxes(1, 2)
        return half + half.swapaxes(1, 2)

    def cell_blocks(self, threads: int, dtype: DTypeLike = np.float32) -> CellBlocks:
        """Return the system's matrix, with one set of blocks for cells alike."""
        return assemble_blocks(
            self.geometry.mesh,
            self.dofs[:, 0] // self.dofs.shape[1],
            self._shapes[1],
            self._cell_matrices,
            self._face_matrices,
            threads=threads,
            dtype=dtype,
        )

    def stiffness(self, threads: int = 1) -> sparse.csr_array:
        return self.cell_blocks(threads, np.float64).to_sparse()

    @property
    def nodes(self) -> Ints:
        """The node at which each unknown is, (size,)."""
        nodes = np.empty(self.size, np.int32)
        nodes[self.dofs] = self.geometry.cell_nodes
        return nodes

    def prolongations(self) -> list[sparse.csr_array]:
        return [_rows(np.ones(self.size), self.nodes, 1, len(self.geometry.nodes))]

    def charge_positions(self, cells: Ints) -> Floats:
        corners = self.geometry.nodes[self.geometry.cell_nodes[cells]]
        if self.conservative:
            corners[:] = self.geometry.mesh.centers[cells, None]
        return corners

    def outflows(self, threads: int = 1) -> sparse.csr_array:
        """Return the map from a potential to the current through each inner face."""
        cells, faces, others, _ = inner_faces(self.geometry.mesh)
        n, shapes = self.dofs.shape[1], self._shapes[1]
        leaders, classes = distinct(lambda: (shapes[cells], faces, shapes[others]))

        def sums(some: slice) -> Floats:
            own = leaders[some]
            found = self._face_matrices(cells[own], faces[own], others[own])
            return found[:, :n].sum(axis=1)

        found = [np.empty((0, 2 * n)), *in_chunks(sums, len(leaders), CHUNK, threads)]
        columns = np.hstack([self.dofs[cells], self.dofs[others]])
        return _rows(np.vstack(found)[classes], columns, 2 * n, self.size)

    def currents(self, threads: int = 1) -> Currents:
        cell_nodes = self.geometry.cell_nodes
        nodes = np.arange(len(self.geometry.nodes))
        n_cells, n = cell_nodes.shape
        if not self.conservative:
            terms = self._cell_currents(np.arange(n_cells), nodes)
            matrix = assemble(terms, (self.size, 3 * len(nodes)), threads)
            return Currents(nodes, [matrix], None)
        cells, faces, others, _ = inner_faces(self.geometry.mesh)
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
    index = np.int32 if values.size < 2**31 else np.int64
    starts = np.arange(0, values.size + 1, width, dtype=index)
    entries = (values.ravel(), columns.ravel(), starts)
    return sparse.csr_array(entries, (len(starts) - 1, size))


@kernel
def _dots(gradients: Floats, vectors: Floats, result: Floats) -> None:
    for m in range(len(result)):
        for i in range(result.shape[1]):
            for q in range(result.shape[2]):
                result[m, i, q] = dot(row(gradients[m, i], q), row(vectors[m], q))
