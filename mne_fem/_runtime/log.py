"""Messages go through MNE's logger, so that its ``verbose`` governs them."""

import logging
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import mne
from mne.utils import ProgressBar, logger

__all__ = [
    "collecting_warnings",
    "ignoring_warnings",
    "log_level",
    "logger",
    "stage",
    "warn",
    "with_progress",
]

Item = TypeVar("Item")

_PATIENCE = 2.0  # s, that a step may run without a sign of life
_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("warnings", default=())
_FILTERS = threading.RLock()
_latest = {"sign": 0.0}  # when a step last began, ended or showed progress


def log_level(verbose: bool | str | int | None) -> mne.use_log_level:
    """Set the level for a block. None keeps it, which MNE 1.12's own does not."""
    return mne.use_log_level(logger.level if verbose is None else verbose)


def warn(message: str) -> None:
    """Warn as MNE does, and note the message for the result's provenance."""
    for messages in _collectors.get():
        messages.append(message)
    with _FILTERS:
        mne.utils.warn(message, ignore_namespaces=("mne", "mne_fem"))


@contextmanager
def ignoring_warnings(module: str = "") -> Iterator[None]:
    """Silence some modules, or all. Threads share the filters, so they take turns."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=module)
        yield


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather the messages of `warn` within a block, whether they are shown or not."""
    messages: list[str] = []
    token = _collectors.set((*_collectors.get(), messages))
    try:
        yield messages
    finally:
        _collectors.reset(token)


_running: ContextVar[list[str] | None] = ContextVar("stages", default=None)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log a step's start, and its time in a record with ``stage`` and ``seconds``.

    While no progress bar moves, the innermost step reports how long it has run.
    """
    start = _latest["sign"] = time.perf_counter()
    logger.info(f"{name} ...")
    names, done = _running.get() or [], threading.Event()
    token, depth = _running.set(names), len(names) + 1
    names.append(name)

    def report() -> None:
        while not done.wait(_PATIENCE / 4):
            now = time.perf_counter()
            # The longer the step, the rarer the lines.
            if len(names) == depth and now - _latest["sign"] > max(
                _PATIENCE, (now - start) / 4
            ):
                logger.info(f"    {name}: {now - start:.0f} s so far")
                _latest["sign"] = now

    if logger.isEnabledFor(logging.INFO):
        threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        names.remove(name)
        _running.reset(token)
    _latest["sign"] = time.perf_counter()
    seconds = _latest["sign"] - start
    logger.info(f"{name}: {seconds:.2f} s", extra=dict(stage=name, seconds=seconds))


def with_progress(items: Iterable[Item], count: int, title: str) -> Iterator[Item]:
    """Pass items on, under a progress bar if MNE's log level is INFO or lower."""
    if count < 2:
        yield from items
        return
    with ProgressBar(count, mesg=title) as bar:
        for done, item in enumerate(items, 1):
            bar.update(min(done, count))
            _latest["sign"] = time.perf_counter()
            yield item
