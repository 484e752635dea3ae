"""Work in chunks, on threads. Chunks never depend on the number of threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cached_property, partial
from numbers import Integral
from typing import Any, TypeVar

import joblib

from .log import holding_warnings, warn

Result = TypeVar("Result")
Other = TypeVar("Other")

POLL = 0.1  # s: on Windows, Ctrl-C does not end a wait, so waits are short
_own = threading.local()  # in a thread of `meanwhile`, whether its result is abandoned
_budget: ContextVar[int] = ContextVar("threads", default=0)


def count_threads(n_jobs: int | None) -> int:
    """Return the number of threads that ``n_jobs`` asks for.

    None means the running job's number, or outside any job every core.
    """
    if n_jobs is None and _budget.get():
        return _budget.get()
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
    token = _budget.set(count_threads(n_jobs))
    try:
        yield
    finally:
        _budget.reset(token)


class shared_property(cached_property[Result]):
    """A cached property that is computed once, however many threads ask together."""

    def __init__(self, function: Callable[[Any], Result]) -> None:
        super().__init__(function)
        self._locks: dict[int, threading.Lock] = {}

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        known, name = vars(instance), self.func.__name__
        with self._locks.setdefault(id(instance), threading.Lock()):
            try:
                if name not in known:
                    known[name] = self.func(instance)
            finally:
                self._locks.pop(id(instance), None)
        return known[name]


def result_of(future: Future[Result]) -> Result:
    """Wait for a result, in a way that Ctrl-C can end."""
    while not future.done():
        wait([future], POLL)
    return future.result()


def stop_if_abandoned() -> None:
    """In a thread of `meanwhile`, raise if its result is no longer wanted."""
    if hasattr(_own, "abandoned") and _own.abandoned.is_set():
        raise InterruptedError


def _chunks(count: int, size: int) -> Iterator[slice]:
    for start in range(0, count, size):
        stop_if_abandoned()
        yield slice(start, min(start + size, count))


def in_chunks(
    function: Callable[[slice], Result], count: int, size: int, threads: int = 1
) -> Iterator[Result]:
    """Yield ``function(chunk)`` for each chunk of ``range(count)``, in order.

    Few chunks run ahead of the consumer, which bounds memory and the wait on Ctrl-C.
    """
    chunks = _chunks(count, size)
    if threads == 1 or count <= size:
        yield from map(function, chunks)
        return
    pool = ThreadPoolExecutor(threads)
    running: deque[Future[Result]] = deque()
    try:
        for chunk in chunks:
            running.append(pool.submit(copy_context().run, function, chunk))
            if len(running) > 2 * threads:
                yield result_of(running.popleft())
        while running:
            yield result_of(running.popleft())
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def in_rounds(
    parts: Sequence[tuple[Any, ...]], threads: int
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
        others = [pool.submit(work) for _ in range(min(threads, len(parts)) - 1)]
        work()
        for future in others:
            result_of(future)

    with ThreadPoolExecutor(threads) as pool:
        yield run


@contextmanager
def meanwhile(function: Callable[[], Result], threads: int) -> Iterator[Future[Result]]:
    """Run a function beside a block, or before it if no thread is spare.

    If the block fails or is interrupted, the function stops at its next chunk.
    """
    abandoned = threading.Event()

    def run() -> Result:
        _own.abandoned = abandoned
        return function()

    with ThreadPoolExecutor(1) as pool:
        try:
            future = pool.submit(copy_context().run, run)
            if threads == 1:
                result_of(future)
            yield future
            while not future.done():
                wait([future], POLL)
        except BaseException:
            abandoned.set()
            raise


def together(
    first: Callable[[], Result], second: Callable[[], Other]
) -> tuple[Result, Other]:
    """Return the results of two functions, which run at once if a thread is spare.

    Errors and warnings come in the order that they would have in turn.
    """
    if (threads := count_threads(None)) == 1:
        return first(), second()
    messages: list[str] = []
    with meanwhile(partial(holding_warnings, second, messages), threads) as future:
        result = first()
    for message in messages:
        warn(message)
    return result, future.result()


def with_spare_threads(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function on all threads but one, which serial work beside it needs."""
    with thread_budget(max(count_threads(None) - 1, 1)):
        return function(*arguments)
