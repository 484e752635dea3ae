"""Work in chunks, on threads. Chunks never depend on the number of threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from numbers import Integral
from typing import Any, TypeVar

import joblib

Result = TypeVar("Result")
Other = TypeVar("Other")

POLL = 0.1  # s: on Windows, Ctrl-C does not end a wait, so waits are short
# In a task of `side_by_side`, the events that say that its result is no longer wanted.
_abandoned: ContextVar[tuple[threading.Event, ...]] = ContextVar("stop", default=())
# The running job's number of threads, in a list so that it can grow.
_budget: ContextVar[list[int] | None] = ContextVar("threads", default=None)


def count_threads(n_jobs: int | None) -> int:
    """Return the number of threads that ``n_jobs`` asks for.

    None means the running job's number, or outside any job every core.
    """
    if n_jobs is None and (budget := _budget.get()):
        return budget[0]
    cores = joblib.cpu_count()
    if n_jobs is None:
        limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
        return min(cores, int(limit) or cores) if limit.isdecimal() else cores
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(
            "n_jobs must be None, a number of threads, or negative to count back "
            f"from all cores, got {n_jobs!r}."
        )
    return int(n_jobs) if n_jobs > 0 else max(1, cores + 1 + int(n_jobs))


@contextmanager
def thread_budget(n_jobs: int | None) -> Iterator[None]:
    """Make ``n_jobs`` the number of threads of all the work in a block."""
    token = _budget.set([count_threads(n_jobs)])
    try:
        yield
    finally:
        _budget.reset(token)


def result_of(future: Future[Result]) -> Result:
    """Wait for a result, in a way that Ctrl-C can end."""
    while not future.done():
        wait([future], POLL)
    return future.result()


def stop_if_abandoned() -> None:
    """In a task of `side_by_side`, raise if its result is no longer wanted."""
    if any(event.is_set() for event in _abandoned.get()):
        raise InterruptedError


def _chunks(count: int, size: int) -> Iterator[slice]:
    for start in range(0, count, size):
        stop_if_abandoned()
        yield slice(start, min(start + size, count))


def in_chunks(
    function: Callable[[slice], Result],
    count: int,
    size: int,
    threads: int | None = None,
) -> Iterator[Result]:
    """Yield ``function(chunk)`` for each chunk of ``range(count)``, in order.

    Few chunks run ahead of the consumer, which bounds memory and the wait on Ctrl-C.
    Without ``threads`` they take the job's, also any that `side_by_side` adds later.
    """
    chunks = _chunks(count, size)
    while (workers := threads or count_threads(None)) == 1 or count <= size:
        if (chunk := next(chunks, None)) is None:
            return
        yield function(chunk)
    pool = ThreadPoolExecutor(workers)
    running: deque[Future[Result]] = deque()
    try:
        for chunk in chunks:
            running.append(pool.submit(copy_context().run, function, chunk))
            if len(running) > 2 * workers:
                yield result_of(running.popleft())
        while running:
            yield result_of(running.popleft())
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def in_rounds(
    parts: Sequence[tuple[Any, ...]],
) -> Iterator[Callable[[Callable[..., None]], None]]:
    """Yield what calls a function with each part's arguments, on the same threads."""

    def run(function: Callable[..., None]) -> None:
        left = deque(parts)

        def work() -> None:
            while True:
                try:
                    part = left.popleft()
                except IndexError:
                    return
                function(*part)

        stop_if_abandoned()
        threads = min(count_threads(None), len(parts))
        others = [pool.submit(work) for _ in range(threads - 1)]
        work()
        for future in others:
            result_of(future)

    with ThreadPoolExecutor(len(parts)) as pool:
        yield run


def side_by_side(
    first: Callable[[], Result], second: Callable[[], Other]
) -> tuple[Result, Other]:
    """Run two numerical steps of one stage at once, if there are threads for both.

    ``second`` is the more serial, and takes one of the job's threads. Once either is
    done, the other has them all. An error in either, or Ctrl-C, is raised at once, and
    the work stops at its next chunk. They may silence warnings only through
    `ignoring_warnings`.
    """
    if (threads := count_threads(None)) == 1:
        return first(), second()
    abandoned, pool = threading.Event(), ThreadPoolExecutor(2)
    shares = [threads - 1], [1]

    def run(function: Callable[[], Any], own: int) -> Any:
        _abandoned.set((*_abandoned.get(), abandoned))
        _budget.set(shares[own])
        result = function()
        shares[1 - own][0] = threads
        return result

    try:
        tasks = (first, 0), (second, 1)
        futures = [pool.submit(copy_context().run, run, *task) for task in tasks]
        while True:
            done, running = wait(futures, POLL, FIRST_EXCEPTION)
            for future in done:
                future.result()
            if not running:
                return futures[0].result(), futures[1].result()
    finally:
        abandoned.set()
        pool.shutdown(wait=False)
