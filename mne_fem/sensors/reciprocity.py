"""Transfer matrices: one solve per channel, a block of channels at a time.

A channel reads ``b . u`` off the solution of ``K u = loads``. K is symmetric, so that
is also ``t . loads`` with ``K t = b``. The rows of a transfer matrix hold t, and what
the channel reads off the analytic part of a subtraction model's potential.
"""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from scipy import sparse

from .._runtime.arrays import Floats, Ints, Mask, aligned_zeros
from .._runtime.lanes import SLIM, WIDE
from .._runtime.threads import count_threads
from ..solvers.blocks import Matrix, compress, multiply, neutralise, new_block
from ..solvers.cellwise import CellMultigrid
from ..solvers.pcg import Preconditioner, solve
from ..spaces.space import Space, components
from .sensor_set import SensorSet

_ATTEMPTS = 5


def channel_blocks(
    sensors: Sequence[SensorSet], width: int = WIDE
) -> list[tuple[int, slice]]:
    """Return the number of the sensor set, and its channels, for each block."""
    return [
        (index, slice(first, min(first + width, len(group))))
        for index, group in enumerate(sensors)
        for first in range(0, len(group), width)
    ]


@dataclass(eq=False)
class Job:
    """All that a worker needs to solve any block."""

    sensors: Sequence[SensorSet]
    direct: list[sparse.csr_array]  # per sensor set
    scalp_mean: tuple[Ints, Floats]
    samples: Floats  # (n_samples, 3), where the coils' vector potential is needed, m
    chain: list[Matrix]  # from there to the right-hand side
    # What to keep: unknowns for loads, unknowns for values, and samples' components.
    kept: tuple[Ints, Ints, Ints]
    rows: Ints  # the same, as sorted row numbers
    readable: Mask  # per kept value: whether the coils may read it
    tolerances: Sequence[float]  # per sensor set
    system: Preconditioner = field(init=False, repr=False)  # set by `solve_blocks`
    stopped: bool = False

    def __sizeof__(self) -> int:
        # Dask sends what it finds large to each worker once, not with every task.
        return 2 * self.system.matrix.nbytes + 10_000

    def _check(self) -> None:
        if self.stopped:
            raise InterruptedError

    def right_hand_sides(
        self, index: int, channels: slice, row: tuple[int, ...] = (WIDE,)
    ) -> tuple[Floats, Floats]:
        """Return a block of them, and the kept rows with all but the solution's set.

        ``row`` is the shape of the block's rows.
        """
        group, direct = self.sensors[index], self.direct[index][channels].tocoo()
        (loads, values, samples), width = self.kept, row[-1]
        rows = aligned_zeros((len(self.rows), *row), np.float32)
        potential = (
            group.vector_potential(channels, self.samples) if group.magnetic else None
        )
        if potential is None:
            b = aligned_zeros((direct.shape[1], *row), np.float32)
        else:
            b = np.ascontiguousarray(potential[..., :width]).reshape(-1, *row)
            rows[len(loads) + len(values) :] = b[samples]
            for matrix in self.chain:
                b = multiply(matrix, b)
        before = b[values]
        b.reshape(-1, width)[direct.col, direct.row] += direct.data
        # Taking away the mean over the scalp is EEG's reference. For MEG it only
        # removes the quadrature error that would leave the system without a solution.
        neutralise(b, *self.scalp_mean)
        read = rows[len(loads) : len(loads) + len(values)]
        np.subtract(b[values], before, out=read)
        if group.magnetic:
            read[~self.readable] = 0
        return b, rows

    def solve(
        self, index: int, channels: slice, row: tuple[int, ...] = (WIDE,)
    ) -> tuple[Floats, int]:
        """Return a block's kept rows, (n_rows, *row), and its iteration count."""
        b, rows = self.right_hand_sides(index, channels, row)
        x, iterations = solve(self.system, b, self.tolerances[index], self._check)
        return self.keep(x, rows), int(iterations.max())

    def keep(self, x: Floats, rows: Floats) -> Floats:
        """Complete the rows from `right_hand_sides` with the solution, in place."""
        kept = x[self.kept[0]]
        # Loads sum to zero, so a constant is free, and would only cost digits.
        offset = kept[:: max(1, len(kept) // 1000)].mean(axis=0)
        np.subtract(kept, offset, out=rows[: len(kept)], casting="same_kind")
        return rows


def make_job(
    space: Space,
    sensors: Sequence[SensorSet],
    *,
    sources: Mask,
    reach: Mask,
    singular: bool,
    tolerances: Sequence[float],
    threads: int,
) -> Job:
    """Prepare the right-hand sides. The caller adds the system.

    ``sources`` and ``reach`` mask the cells that may hold a dipole and get its loads.
    """
    geometry = space.geometry
    magnetic = any(group.magnetic for group in sensors)
    currents = space.currents(threads) if magnetic else None
    sampled = currents.nodes if currents else np.empty(0, int)
    direct = [group.direct(space, currents) for group in sensors]
    for matrix in direct:
        matrix.sum_duplicates()

    loaded, read, inner = np.zeros((3, space.size), bool)
    loaded[space.dofs[reach]] = inner[space.dofs[sources]] = True
    samples = np.empty(0, int)
    if singular:
        for dofs in (space.scalp_mean[0], *(matrix.indices for matrix in direct)):
            read[dofs] = loaded[dofs]
        samples = np.flatnonzero(geometry.nodes_of(reach)[sampled])
    loads, values = np.flatnonzero(loaded), np.flatnonzero(read)
    fields = components(sampled[None, samples])[0]
    return Job(
        sensors,
        direct,
        space.scalp_mean,
        geometry.nodes[sampled],
        [compress(matrix) for matrix in currents.chain] if currents else [],
        (loads, values, components(samples[None])[0]),
        np.concatenate([loads, space.size + values, 2 * space.size + fields]),
        # Next to a dipole, nodal values of its potential say nothing of its integral.
        ~inner[values],
        tolerances,
    )


def solve_blocks(
    job: Job, system: Preconditioner, n_jobs: int | None
) -> Iterator[tuple[Floats, int]]:
    """Yield each block's kept rows and iteration count in turn."""
    job.system = system
    if not isinstance(system, CellMultigrid):
        yield from _solve_each(job, channel_blocks(job.sensors), (WIDE,), n_jobs)
        return
    pieces = channel_blocks(job.sensors, SLIM)
    with closing(_solve_each(job, pieces, (1, SLIM), n_jobs)) as results:
        for _, channels in channel_blocks(job.sensors):
            rows, most = new_block(len(job.rows)), 0
            for first in range(0, channels.stop - channels.start, SLIM):
                rows[:, None, first : first + SLIM], count = next(results)
                most = max(most, count)
            yield rows, most
        next(results, None)


def _solve_each(
    job: Job, blocks: list[tuple[int, slice]], row: tuple[int, ...], n_jobs: int | None
) -> Generator[tuple[Floats, int], None, None]:
    """Yield `Job.solve` of these blocks, each a joblib task."""
    try:
        for attempts_left in range(_ATTEMPTS)[::-1]:
            tasks = [delayed(Job.solve)(job, *block, row) for block in blocks]
            try:
                for result in _parallel(n_jobs)(tasks):
                    del blocks[0]
                    yield result
                return
            except CancelledError:  # a worker died, and its copy of the job with it
                if not attempts_left:
                    raise
    finally:
        job.stopped = True


def _parallel(n_jobs: int | None) -> Parallel:
    """Use threads, unless the caller has set up a cluster with ``parallel_config``."""
    options = dict(return_as="generator", batch_size=1)
    backend, configured = get_active_backend(prefer="threads")
    if type(backend).__name__ == "DaskDistributedBackend":
        # Dask drops the copy of the job from a worker that has no task waiting.
        return Parallel(n_jobs or configured or -1, pre_dispatch="all", **options)
    return Parallel(count_threads(n_jobs), backend="threading", **options)
