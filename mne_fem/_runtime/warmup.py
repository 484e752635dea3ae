"""Sharing the first run's compiling between two cores.

Numba compiles one function at a time in a process. So while a job does its first steps,
another process runs the later ones on toy inputs, which leaves their kernels in the
cache. If that fails, the job compiles them itself.
"""

import threading
from contextlib import suppress
from pathlib import Path

from .child import run_script
from .jit import awaits_compiling
from .threads import POLL, count_threads

_CHILD = Path(__file__).with_name("_warmup_child.py")
_PATIENCE = 120  # s
_started: list[threading.Thread] = []


def start(module: str, kernel: object) -> None:
    """Run a module's ``warm_up`` in a child, if this kernel is yet to compile.

    It is started once at most, and only if a core is spare.
    """

    def run() -> None:
        with suppress(OSError):
            run_script(_CHILD, module, {}, _PATIENCE)

    if count_threads(None) > 1 and not _started and awaits_compiling(kernel):
        _started.append(threading.Thread(target=run, daemon=True))
        _started[0].start()


def finish() -> None:
    """Wait for the compiling process, if it was started."""
    while _started and _started[0].is_alive():
        _started[0].join(POLL)
