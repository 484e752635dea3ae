"""Messages go through MNE's logger, so that its ``verbose`` governs them."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mne.utils import ProgressBar, logger, warn

__all__ = ["logger", "stage", "warn", "with_progress"]


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log how long a step takes. The record carries ``stage`` and ``seconds``."""
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    logger.info(f"{name}: {seconds:.2f} s", extra=dict(stage=name, seconds=seconds))


Item = TypeVar("Item")


def with_progress(items: Iterable[Item], count: int, title: str) -> Iterator[Item]:
    """Pass items on, under a progress bar if MNE's log level is INFO or lower."""
    if count < 2:
        yield from items
        return
    with ProgressBar(count, mesg=title) as bar:
        for done, item in enumerate(items, 1):
            bar.update(done)
            yield item
