"""Keeping Ctrl-C from being lost while Numba compiles or loads a kernel.

LLVM calls back into Python after each long step, which is just where a waiting
KeyboardInterrupt is raised, and ctypes prints and drops what a callback raises. So
while the main thread is in the compiler, a Ctrl-C that arrives in llvmlite is sent
again a moment later.
"""

import _thread
import signal
import threading
import traceback
from collections.abc import Callable
from types import FrameType

from numba.core import event

_DELAY = 0.02  # s


class _Postponer(event.Listener):
    """Stands before the program's own handler for as long as the compiler works."""

    def __init__(self) -> None:
        self.depth = 0
        self.handler: Callable[[int, FrameType | None], object] | None = None

    def on_start(self, _: event.Event) -> None:
        if threading.current_thread() is threading.main_thread():
            handler = signal.getsignal(signal.SIGINT)
            if callable(handler) and handler != self.handle:
                self.handler, self.depth = handler, 0
                signal.signal(signal.SIGINT, self.handle)
            self.depth += 1

    def on_end(self, _: event.Event) -> None:
        if threading.current_thread() is threading.main_thread():
            self.depth -= 1
            if self.depth <= 0 and signal.getsignal(signal.SIGINT) == self.handle:
                signal.signal(signal.SIGINT, self.handler)

    def handle(self, number: int, frame: FrameType | None) -> None:
        names = (
            f.f_globals.get("__name__", "") for f, _ in traceback.walk_stack(frame)
        )
        if any(name.startswith("llvmlite.binding") for name in names):
            threading.Timer(_DELAY, _thread.interrupt_main).start()
        elif self.handler is not None:
            self.handler(number, frame)


def guard_compiler() -> None:
    """Postpone Ctrl-C in LLVM from now on. Call this once."""
    event.register("numba:compiler_lock", _Postponer())
