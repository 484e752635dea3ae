"""A whole study: plan every recording, and share out the heads that need work."""

from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from pathlib import Path

from joblib import Parallel, delayed
from mne.utils import logger

from .._runtime.spelling import naming_flags
from . import outputs
from .job import fail, grouped, run_job
from .outputs import Row
from .plan import Planner, Task, gathering_warnings, new_row
from .settings import Settings


def run_study(
    paths: Sequence[Path], settings: Settings, n_jobs: int | None, overwrite: bool
) -> Iterator[tuple[Row, bool]]:
    """Yield each recording's row as it ends, and whether an earlier run had made it."""
    planner, tasks = Planner(settings), []
    for path in paths:
        row, names = new_row(path, settings), outputs.outputs_of(path, settings)
        try:
            with gathering_warnings(row["warnings"]):
                task = planner.task(path, row)
            if task is None:
                continue
            if not overwrite and outputs.is_current(names, task.results_key, settings):
                yield outputs.read_row(names.sidecar), True
                continue
            outputs.begin(names, row, settings.report)
            tasks.append(task)
        except Exception as error:  # on a damaged file, readers fail in many ways
            with suppress(FileExistsError):
                outputs.begin(names, row, report=False)
            yield fail(path, row, error, settings), False
    planner.digests.save()
    for row in _run_jobs(grouped(tasks, lambda task: task.head_key), settings, n_jobs):
        yield row, False


def _run_jobs(
    jobs: list[list[Task]], settings: Settings, n_jobs: int | None
) -> Iterator[Row]:
    """Run them on joblib's backend. If a worker dies, run the rest one at a time."""
    level, waiting = logger.getEffectiveLevel(), {id(job): job for job in jobs}
    parallel = Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    try:
        for key, rows in parallel(
            delayed(_numbered)(key, job, settings, level)
            for key, job in list(waiting.items())
        ):
            del waiting[key]
            yield from rows
    except Exception as error:
        # Dask's KilledWorker, by name, since Dask is optional.
        if not (isinstance(error, BrokenExecutor) or "Killed" in type(error).__name__):
            raise
        if len(jobs) > 1:
            for job in waiting.values():
                yield from _run_jobs([job], settings, n_jobs)
            return
        died = MemoryError("Its worker was killed, probably for lack of memory.")
        for task in jobs[0]:
            names = outputs.outputs_of(task.path, settings)
            row = outputs.read_row(names.sidecar)
            done = row.get("status") == "done"
            yield row if done else fail(task.path, task.row, died, settings)


def _numbered(
    key: int, job: list[Task], settings: Settings, level: int
) -> tuple[int, list[Row]]:
    with naming_flags():  # a worker does not inherit that from the command
        return key, run_job(job, settings, level)
