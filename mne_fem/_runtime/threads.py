"""Work in chunks, on threads. Chunks never depend on the number of threads."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from numbers import Integral
from typing import TypeVar

import joblib

Result = TypeVar("Result")


def count_threads(n_jobs: int | None) -> int:
    """Return the number of threads that ``n_jobs`` asks for."""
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


def in_chunks(
    function: Callable[[slice], Result], count: int, size: int, threads: int = 1
) -> Iterator[Result]:
    """Yield ``function(chunk)`` for each chunk of ``range(count)``, in order.

    Few chunks run ahead of the consumer, which bounds memory and the wait on Ctrl-C.
    """
    chunks = [slice(i, min(i + size, count)) for i in range(0, count, size)]
    if threads == 1 or len(chunks) < 2:
        yield from map(function, chunks)
        return
    pool = ThreadPoolExecutor(threads)
    running: deque[Future[Result]] = deque()
    try:
        for chunk in chunks:
            running.append(pool.submit(function, chunk))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(function: Callable[[], Result], threads: int) -> Iterator[Future[Result]]:
    """Run a short function beside a block, or before it if no thread is spare."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(function)
        if threads == 1:
            future.result()
        yield future
