"""Many right-hand sides, solved a block of columns at a time on threads or on Dask."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from .._runtime.arrays import Floats
from .._runtime.lanes import NARROW, WIDE
from .._runtime.log import logger, with_progress
from .._runtime.threads import count_threads
from .blocks import Workspace, new_block
from .pcg import Probe, solve
from .preconditioner import Preconditioner

Kept = TypeVar("Kept", covariant=True)
_ATTEMPTS = 5
# From so many bytes of matrix on, narrow blocks are worth compiling kernels for. One
# takes half the memory of a wide block, and two thirds of the time. So they serve for a
# few last columns, and for all if there are at most so many, when vectors are most of a
# job's memory and little of its time.
_LARGE, _FEW = 60e6, 128


class Block(NamedTuple):
    """Some of the right-hand sides of one group."""

    group: int
    columns: slice

    @property
    def width(self) -> int:
        """The number of its columns."""
        return int(self.columns.stop - self.columns.start)


def column_blocks(sizes: Iterable[int], width: int = WIDE) -> list[Block]:
    """Divide groups of so many right-hand sides into blocks."""
    return [
        Block(group, slice(first, min(first + width, size)))
        for group, size in enumerate(sizes)
        for first in range(0, size, width)
    ]


def all_narrow(n_columns: int, matrix_bytes: float) -> bool:
    """Tell whether a job with so many columns takes only narrow blocks."""
    return n_columns <= _FEW and matrix_bytes > _LARGE


class RightHandSides(Protocol[Kept]):
    """Groups of right-hand sides that are assembled when needed. It must pickle."""

    @property
    def sizes(self) -> Sequence[int]:
        """The number of columns in each group."""

    def assemble(
        self, block: Block, row: tuple[int, ...]
    ) -> tuple[Floats, Callable[[Floats], Kept]]:
        """Return a block, (n, *row), and what takes the result from its solution."""


@dataclass(eq=False)
class Batch(Generic[Kept]):
    """All that a worker needs to solve any block."""

    preconditioner: Preconditioner
    rhs: RightHandSides[Kept]
    rtols: Sequence[float]  # per group
    probes: Sequence[Probe | None]  # likewise
    stopped: bool = False
    _work: Workspace = field(default_factory=Workspace)

    def __sizeof__(self) -> int:
        # Dask sends what it finds large to each worker once, not with every task.
        return 2 * self.preconditioner.matrix.nbytes + 10_000

    def _row(self, count: int) -> tuple[int, ...]:
        """Return the shape of the rows of a block with so many columns."""
        system = self.preconditioner
        narrow = system.matrix.nbytes > _LARGE and count <= NARROW < system.row[-1]
        return (1, 1, NARROW) if narrow else system.row

    def _blocks(self) -> list[Block]:
        sizes, system = self.rhs.sizes, self.preconditioner
        narrow = all_narrow(sum(sizes), system.matrix.nbytes)
        return column_blocks(sizes, min(system.row[-1], NARROW if narrow else WIDE))

    def _check(self) -> None:
        if self.stopped:
            raise InterruptedError

    def solve(self, block: Block) -> tuple[Kept, int]:
        """Return what is kept of a block's solution, and its iteration count."""
        b, keep = self.rhs.assemble(block, self._row(block.width))
        rtol, probe = self.rtols[block.group], self.probes[block.group]
        x, iterations = solve(
            self.preconditioner, b, rtol, self._check, probe, self._work
        )
        return keep(x), int(iterations.max())

    def results(self, n_jobs: int | None) -> Iterator[tuple[Block, Kept]]:
        """Solve every block as a joblib task, and yield what is kept of each."""
        # The last groups, electrodes, take longest, and narrow blocks the least.
        # In this order, the workers end together.
        blocks = sorted(self._blocks()[::-1], key=lambda b: -self._row(b.width)[-1])
        solved, counts = self._in_turn(blocks, n_jobs), []
        try:
            for kept, count in with_progress(solved, len(blocks), "Solving"):
                counts.append(count)
                yield blocks[len(counts) - 1], kept
        finally:
            self.stopped = True
            self._work.release()
        logger.info(
            f"The solver took at most {max(counts)} iterations",
            extra=dict(iterations=counts[::-1]),
        )

    def _in_turn(
        self, blocks: list[Block], n_jobs: int | None
    ) -> Iterator[tuple[Kept, int]]:
        done = 0
        for attempts_left in range(_ATTEMPTS)[::-1]:
            tasks = [delayed(Batch.solve)(self, block) for block in blocks[done:]]
            try:
                for result in _parallel(n_jobs)(tasks):
                    yield result
                    done += 1
                return
            except CancelledError:  # a worker died, and its copy of the batch with it
                if not attempts_left:
                    raise


def _parallel(n_jobs: int | None) -> Parallel:
    """Use threads, unless the caller has set up a cluster with ``parallel_config``."""
    options = dict(return_as="generator", batch_size=1)
    backend, configured = get_active_backend(prefer="threads")
    if type(backend).__name__ == "DaskDistributedBackend":
        # Dask drops the copy of the batch from a worker that has no task waiting.
        return Parallel(n_jobs or configured or -1, pre_dispatch="all", **options)
    return Parallel(count_threads(n_jobs), backend="threading", **options)


def gather(results: Iterable[tuple[Block, Floats]]) -> list[Floats]:
    """Join the results of blocks of any width into wide blocks, in order."""
    found: dict[tuple[int, int], Floats] = {}
    for (group, columns), values in results:
        number, first = divmod(columns.start, WIDE)
        if (width := values.shape[-1]) == WIDE:
            found[group, number] = values
            continue
        if (group, number) not in found:
            found[group, number] = new_block(len(values))
        found[group, number][:, first : first + width] = values.reshape(-1, width)
    return [found[key] for key in sorted(found)]
