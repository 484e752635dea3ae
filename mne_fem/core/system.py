"""The linear system of a discretised head. Every solve with it goes through here."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._runtime import warmup
from .._runtime.arrays import Floats, Ints, aligned_zeros
from .._runtime.lanes import NARROW, SLIM, WIDE
from .._runtime.log import logger, stage
from .._runtime.memory import check_memory, release_memory
from .._runtime.threads import (
    count_threads,
    in_chunks,
    side_by_side,
    thread_budget,
)
from ..geometry.triangles import edge_lengths
from ..sensors.reciprocity import ChannelLoads, assemble_rhs, channel_blocks
from ..sensors.sensor_set import SensorSet
from ..solvers.batches import (
    Batch,
    Block,
    Kept,
    RightHandSides,
    all_narrow,
    column_blocks,
    gather,
)
from ..solvers.blocks import neutralise
from ..solvers.cellwise import CellMultigrid
from ..solvers.multigrid import Multigrid
from ..solvers.pcg import PRECONDITIONERS, Probe
from ..solvers.preconditioner import Preconditioner
from ..source_models.table import traits
from ..spaces.continuous import ContinuousSpace
from ..spaces.discontinuous import DiscontinuousSpace
from ..spaces.space import Space
from ..spaces.surface import LocatedPoints
from .cortex.correction import Correction
from .discretization import Discretization
from .lead_field import TransferMatrix
from .stopping import relative_tolerance, sensor_tolerance, source_probe


class _Storage(NamedTuple):
    """How the matrix and the vectors are held. Bytes are the peak, per unknown."""

    # It assembles on all threads, and returns the serial rest of the set-up.
    assemble: Callable[[Space, str, int], Callable[[], Preconditioner]]
    width: int  # of a block
    matrix_bytes: int  # with the mesh
    vector_bytes: int  # of each thread, in single precision


def _by_rows(space: Space, solver: str, threads: int) -> Callable[[], Preconditioner]:
    stiffness = space.lower_stiffness if solver == "amg" else space.stiffness
    held = [stiffness(threads)]  # so that the preconditioner can free it
    return lambda: PRECONDITIONERS[solver](held.pop(), space.prolongations())


def _by_cells(space: Space, solver: str, threads: int) -> Callable[[], Preconditioner]:
    assert isinstance(space, DiscontinuousSpace)
    # Continuous functions have no jumps, so this is the Galerkin product.
    coarser = ContinuousSpace(space.geometry, space.conductor)
    _, multigrid = side_by_side(
        lambda: space.couplings, lambda: Multigrid(coarser.lower_stiffness())
    )
    cellwise = CellMultigrid(
        space.cell_blocks(threads), space.nodes, multigrid, threads
    )
    return lambda: cellwise


_ROWS, _CELLS = _Storage(_by_rows, WIDE, 900, 700), _Storage(_by_cells, SLIM, 300, 180)
_LEAST_BYTES = 120  # of the matrix alone, per unknown: that of linear tetrahedra
# With more blocks and rows per dipole than these, only the loaded rows are kept.
_MANY_BLOCKS, _ROWS_PER_DIPOLE = 3, 40


class System:
    """A linear system, with its preconditioner, tolerance and estimate of memory.

    The matrix is assembled for the first solve, and serves all later ones.
    """

    def __init__(
        self,
        discretization: Discretization,
        solver: str = "amg",
        n_jobs: int | None = None,
    ) -> None:
        self.discretization, self._solver, self._n_jobs = discretization, solver, n_jobs
        self.threads = count_threads(n_jobs)
        by_cells = not discretization.continuous and solver == "amg"
        self._storage = _CELLS if by_cells else _ROWS
        self._preconditioner: Preconditioner | None = None

    def memory(self, sensors: Sequence[SensorSet], threads: int | None = None) -> float:
        """Return the peak bytes per unknown of `transfer`, on so many threads."""
        storage, discretization = self._storage, self.discretization
        width, least = storage.width, _LEAST_BYTES * discretization.predicted_size
        if all_narrow(sum(map(len, sensors)), least):
            width = min(width, NARROW)
        tasks = len(column_blocks(map(len, sensors), width))
        vectors = storage.vector_bytes * width / storage.width
        vectors *= min(threads or self.threads, tasks)
        # Little of an implanted pair's energy is far from it.
        if (
            any(s.implanted for s in sensors)
            or relative_tolerance(discretization) < 2e-5
        ):
            vectors *= 1.5  # for iterative refinement
        kept = min(1.5 * discretization.head.cranial_cells.mean(), 1)
        kept = 2.5 if traits(discretization.source_model).singular else kept
        blocks = 4 * WIDE * kept * len(channel_blocks(sensors))
        return float(storage.matrix_bytes + vectors + blocks)

    def check_memory(self, sensors: Sequence[SensorSet]) -> None:
        """Refuse a job that would not fit in memory."""
        size, mesh = self.discretization.predicted_size, self.discretization.head.mesh
        some = mesh.cells[:: len(mesh.cells) // 1000 + 1, :2]
        check_memory(
            size,
            self.memory(sensors),
            job=f"A solve for {size:,} unknowns on {self.threads} threads",
            resolution=1e3 * float(np.median(edge_lengths(mesh.vertices, some))),
        )

    def rtols(self, sensors: Sequence[SensorSet]) -> list[float]:
        """Return the solver's relative tolerance for each set of sensors."""
        return [sensor_tolerance(self.discretization, group) for group in sensors]

    @property
    def row(self) -> tuple[int, ...]:
        """The shape of the rows of a block of vectors."""
        return self._assembled().row

    def _set_up(self) -> Callable[[], Preconditioner]:
        with thread_budget(self.threads):
            space = self.discretization.space
            return self._storage.assemble(space, self._solver, self.threads)

    def _assembled(self) -> Preconditioner:
        self._preconditioner = self._preconditioner or self._set_up()()
        return self._preconditioner

    def assemble(
        self, sensors: Sequence[SensorSet], dipoles: LocatedPoints | None = None
    ) -> ChannelLoads:
        """Return the channels' right-hand sides, and have the matrix ready."""
        loads = partial(channel_loads, self.discretization, sensors, dipoles)
        with thread_budget(self.threads), stage("Matrices"):
            if self._preconditioner is None:
                rhs, self._preconditioner = side_by_side(loads, self._set_up())
            else:
                rhs = loads()
        warmup.finish()
        release_memory()
        return rhs

    def solve(
        self,
        rhs: RightHandSides[Kept],
        rtols: Sequence[float],
        sensors: Sequence[SensorSet] | None = None,
    ) -> Iterator[tuple[Block, Kept]]:
        """Yield what is kept of each block, given a tolerance for each group.

        If the groups are these sensors, the tolerance is that of their lead field.
        """
        probes: list[Probe | None] = [None] * len(rtols)
        if sensors is not None:
            probe = source_probe(self.discretization)
            probes = [None if group.magnetic else probe for group in sensors]
        batch = Batch(self._assembled(), rhs, rtols, probes)
        return batch.results(self._n_jobs)

    def transfer(
        self,
        sensors: Sequence[SensorSet],
        rtols: Sequence[float] | None = None,
        on_solution: Callable[[Block, Floats], None] | None = None,
        dipoles: LocatedPoints | None = None,
    ) -> TransferMatrix:
        """Do one solve per channel. ``on_solution`` is shown each whole solution.

        Given ``dipoles``, the matrix may lack the rows that only others would need.
        A cortex's correction is left for when the system has been freed.
        """
        discretization, space = self.discretization, self.discretization.space
        logger.info(
            f"{space.size:,} unknowns on {len(space.dofs):,} "
            f"{space.geometry.mesh.shape.name} of order {discretization.order}, "
            f"{sum(map(len, sensors))} channels, "
            f"{traits(discretization.source_model).name} sources",
            extra=dict(unknowns=space.size),
        )
        rhs = replace(self.assemble(sensors, dipoles), whole=on_solution is not None)

        def kept_rows() -> Iterator[tuple[Block, Floats]]:
            solved = self.solve(rhs, rtols or self.rtols(sensors), sensors)
            for block, (rows, *whole) in solved:
                if on_solution is not None:
                    on_solution(block, *whole)
                yield block, rows

        with stage("Solves"):
            blocks = gather(kept_rows())
        return TransferMatrix(discretization, sensors, rhs.rows, blocks)

    def potentials(
        self,
        dipoles: LocatedPoints,
        moments: Floats | sparse.sparray,
        rtol: float,
        correction: Correction | None,
    ) -> Floats:
        """Return the potentials, (n_unknowns, k), of k sums of n dipoles, V.

        ``moments`` is (3 n, k), in A m. The potentials have zero mean over the scalp.
        """
        space = self.discretization.space
        loads = self.discretization.sources.nodal_assembler.loads(dipoles, False)
        loads = loads if correction is None else correction.apply(dipoles, loads)
        owners = np.repeat(np.arange(len(dipoles.cells)), np.diff(loads.starts))
        entries = loads.rows.repeat(3), (3 * owners[:, None] + np.arange(3)).ravel()
        unit = sparse.csc_array(
            (loads.weights.ravel(), entries), (space.size, moments.shape[0])
        )
        rhs = _SparseLoads(unit @ sparse.csc_array(moments), space.scalp_mean)
        found = np.empty((space.size, moments.shape[1]), np.float32)
        for (_, columns), values in self.solve(rhs, [rtol]):
            found[:, columns] = values
        return found


def channel_loads(
    discretization: Discretization,
    sensors: Sequence[SensorSet],
    dipoles: LocatedPoints | None = None,
) -> ChannelLoads:
    """Return the channels' right-hand sides, to keep the rows that sources load."""
    sources = discretization.sources
    reach = sources.assembler.reach
    if any(group.singular for group in sensors):
        reach = reach | sources.nodal_assembler.reach
    rhs = assemble_rhs(
        discretization.space,
        sensors,
        sources=sources.cells.mask,
        reach=reach,
        singular=traits(discretization.source_model).singular,
    )
    # Another source model is checked against the default, which needs rows of its own.
    usual = discretization.source_model == discretization.default_source_model
    if dipoles is None or not usual or len(channel_blocks(sensors)) < _MANY_BLOCKS:
        return rhs
    if len(rhs.rows) < _ROWS_PER_DIPOLE * len(dipoles.cells):
        return rhs
    loaded, plain = np.zeros(discretization.space.size, bool), sources.assembler

    def mark(chunk: slice) -> None:
        some = dipoles.take(np.arange(chunk.start, chunk.stop))
        loaded[plain.loads(some, False).rows] = True

    list(in_chunks(mark, len(dipoles.cells), plain.chunk, 1))
    rows = np.flatnonzero(loaded)
    return replace(rhs, kept=(rows, *rhs.kept[1:]), rows=rows)


@dataclass(frozen=True, eq=False)
class _SparseLoads:
    """A sparse matrix's columns, as `RightHandSides`."""

    matrix: sparse.csc_array
    scalp_mean: tuple[Ints, Floats]

    @property
    def sizes(self) -> list[int]:
        return [self.matrix.shape[1]]

    def assemble(
        self, block: Block, row: tuple[int, ...]
    ) -> tuple[Floats, Callable[[Floats], Floats]]:
        own, (dofs, weights) = self.matrix[:, block.columns].tocoo(), self.scalp_mean
        b = aligned_zeros((own.shape[0], *row), np.float32)
        b.reshape(len(b), -1)[own.row, own.col] = own.data
        neutralise(b, dofs, weights)

        def keep(x: Floats) -> Floats:
            x = x.reshape(len(x), -1)[:, : own.shape[1]]
            return x - (weights @ x[dofs]).astype(x.dtype)

        return b, keep
