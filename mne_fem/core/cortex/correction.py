"""Correcting a dipole's loads for the detail that the mesh does not resolve.

By reciprocity, a lead field is a sensor's electric field at the source. Over a few
millimetres that is a combination of any three independent fields in the brain, because
the folds shape them all alike. So the mesh makes the same error on every sensor's
field: a 3 by 3 matrix for each source. Three fields are solved both on the mesh and on
a fine grid. With G their gradients at the source, the loads are multiplied by
``G_fine G_mesh^-1``.

The mesh is also off by about a percent in how well the brain conducts as a whole. The
matrix corrects that too, which is right for electrodes. A magnetic field does not
depend on it, so for coils that part is taken back.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._runtime.arrays import Floats, Ints, Mask, sparse_zeros
from ..._runtime.lanes import SLIM
from ..._runtime.log import stage
from ..._runtime.threads import count_threads, side_by_side, stop_if_abandoned
from ...geometry.cells import face_pieces
from ...geometry.mesh import Mesh
from ...geometry.tissue_map import TissueMap
from ...head.head import Head
from ...solvers.multigrid import Multigrid
from ...solvers.pcg import solve
from ...source_models.protocol import Loads
from ...spaces.conductor import make_conductor
from ...spaces.continuous import ContinuousSpace
from ...spaces.geometry import Geometry
from ...spaces.space import Space
from ...spaces.surface import LocatedPoints
from .brain_grid import BrainGrid
from .fine_fields import FineFields, solve_fine_fields

# How much more a source tissue counts in telling which tissue a dipole is in: one in a
# cortex thinner than the kernel must still get grey matter's field. In a cortex of
# usual thickness it changes nothing (`tests.benchmarks.constants --cells`).
_SOURCE_WEIGHT = 4.0
_PAIRS = 4000  # random pairs of vertices whose voltages give the coils' factor
_RTOL = 5e-5  # of the mesh's three fields: derivatives need it this low


@dataclass(frozen=True, eq=False)
class Correction:
    """The three fields, on the fine grid and on the mesh."""

    fine: FineFields
    geometry: Geometry
    coarse: Floats  # (n_nodes, 3), from `_coarse_fields`

    def apply(self, dipoles: LocatedPoints, loads: Loads) -> Loads:
        """Correct the loads of a source model that was set up on `as_one_tissue`."""
        matrices, known = self._matrices(dipoles.positions, loads)
        owners = np.repeat(np.arange(len(matrices)), np.diff(loads.starts))
        return loads._replace(
            weights=np.einsum("eab,eb->ea", matrices[owners], loads.weights),
            moments=matrices @ loads.moments,
            magnetic=np.where(known, self._scale, 1),
        )

    @cached_property
    def _scale(self) -> float:
        """The fields' strength on the mesh over that on the grid, where sources lie.

        It compares voltages between random pairs of vertices. Their trimmed mean is
        not moved by a resistive pocket, whose voltage the mesh may get far wrong.
        """
        geometry, head = self.geometry, self.fine.grid.head
        solved = head.resolved_cells & (self.coarse[geometry.cell_nodes[:, 0], 0] != 0)
        if (solved & head.source_cells).any():
            solved &= head.source_cells
        nodes = np.random.default_rng(0).choice(
            np.flatnonzero(geometry.nodes_of(solved)), 2 * _PAIRS
        )
        true = self.fine.voltages(geometry.nodes[nodes])
        true = true[::2] - true[1::2]
        seen = self.coarse[nodes[::2]] - self.coarse[nodes[1::2]]
        sizes = (true * true).sum(axis=1)
        ratios = np.sort((seen * true).sum(axis=1)[sizes > 0] / sizes[sizes > 0])
        return float(ratios[len(ratios) // 4 : -(len(ratios) // 4)].mean())

    def tissues_at(self, points: Floats) -> tuple[Ints, Mask]:
        """Return the tissue that each dipole is in, and whether it is on the map."""
        head, brain = self.fine.grid.head, self.fine.grid.brain
        fractions = brain.means(brain.palette, points)
        tissues = (fractions * np.where(head.source_tissues, _SOURCE_WEIGHT, 1)).argmax(
            axis=1
        )
        return tissues, fractions.sum(axis=1) > 0.1

    def _matrices(self, points: Floats, loads: Loads) -> tuple[Floats, Mask]:
        tissues, known = self.tissues_at(points)
        terms = loads.weights[:, :, None] * self.coarse[loads.rows, None]
        seen = np.add.reduceat(terms, loads.starts[:-1])
        # Off the map, or in a piece of brain that has no field, nothing is corrected.
        known &= np.linalg.det(seen) != 0
        matrices = np.tile(np.eye(3), (len(points), 1, 1))
        if known.any():
            true = self.fine.gradients(points[known], tissues[known])
            matrices[known] = true @ np.linalg.inv(seen[known])
        return matrices, known


def solve_correction(
    head: Head, space: Space, known: Correction | None = None
) -> Correction | None:
    """Solve the three fields of a head whose cortex cuts through its cells.

    What is ``known`` of a head with the same brain is not solved again.
    """
    if (cells := head.resolved_cells) is None:
        return None
    grid = BrainGrid.of(head)
    if known is not None and not known.fine.grid.conducts_like(grid):
        known = None
    if (
        known is not None
        and known.geometry.mesh is head.mesh
        and known.geometry.element is space.geometry.element
    ):
        return known

    def fine() -> FineFields:
        return (
            solve_fine_fields(grid)
            if known is None
            else FineFields(grid, known.fine.potentials)
        )

    with stage("Fields in the brain"):
        mesh, pieces = head.mesh, face_pieces(head.mesh, cells)
        cells[cells] = pieces == np.bincount(pieces).argmax()  # only this is solved
        walls = mesh.boundary(cells)
        values, _, areas = space.geometry.on_faces(*walls, 4)
        dofs, inflows = space.dofs[walls[0]], values @ areas
        faces, middles = _implant_faces(grid.brain, mesh, *walls)
        on_mesh = partial(_coarse_fields, space, np.flatnonzero(cells), dofs, inflows)
        if len(faces):
            _pass_through(inflows, faces, (fields := fine()).currents(middles))
            coarse = on_mesh()
        else:
            fields, coarse = side_by_side(fine, on_mesh)
    return Correction(fields, space.geometry, coarse)


def as_one_tissue(space: Space, cells: Mask, label: int) -> Space:
    """Return the space as source models see it, with a new label for the brain."""
    geometry = space.geometry
    labels = np.where(cells, label, geometry.mesh.labels)
    geometry = replace(geometry, mesh=geometry.mesh.with_labels(labels))
    tensors = np.arange(1, label + 2)[:, None, None] * np.eye(3)
    conductor = make_conductor(labels, tensors, np.zeros(label + 1))
    return replace(space, geometry=geometry, conductor=conductor)


def _coarse_fields(space: Space, cells: Ints, dofs: Ints, inflows: Floats) -> Floats:
    """Solve three fields on connected cells, given the currents into some unknowns."""
    used = space.geometry.nodes_of(cells)
    numbers, size = np.cumsum(used, dtype=np.int32) - 1, int(used.sum())
    steps = (matrix[used] for matrix in space.prolongations())
    prolongations = [p[:, np.flatnonzero(np.bincount(p.indices))] for p in steps]
    assert isinstance(space, ContinuousSpace)
    system = Multigrid(
        space.lower_part(cells, numbers[space.dofs[cells]], count_threads(None)),
        prolongations,
    )
    loaded, places = np.unique(numbers[dofs].ravel(), return_inverse=True)
    b = sparse_zeros((size, 1, SLIM), np.float32)
    for k in range(3):
        b[loaded, 0, k] = np.bincount(places, inflows[..., k].ravel())
    fields = np.zeros((space.size, 3))
    fields[used] = solve(system, b, _RTOL, stop_if_abandoned).values[:, 0, :3]
    return fields


def _implant_faces(
    brain: TissueMap, mesh: Mesh, cells: Ints, faces: Ints
) -> tuple[Ints, Floats]:
    """Return which of the brain's faces are on shafts and sheets, and their middles."""
    bare = np.flatnonzero(mesh.neighbours[cells, faces] < 0)
    middles = mesh.vertices[mesh.face_vertices(cells[bare], faces[bare])].mean(axis=1)
    inside = brain.means(brain.palette, middles).sum(axis=1) > 0.8
    return bare[inside], middles[inside]


def _pass_through(inflows: Floats, faces: Ints, currents: Floats) -> None:
    """Give the faces of shafts and sheets the grid's own currents, in place.

    The grid has no such holes. If the mesh's fields went round them, the correction
    would take that for an error, and undo their effect.
    """
    sizes = np.linalg.norm(inflows[faces], axis=2, keepdims=True)
    inflows[faces] = inflows[faces] @ currents
    inflows[faces] -= sizes / sizes.sum() * inflows.sum(axis=(0, 1))
