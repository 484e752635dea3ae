"""Ctrl-C is not lost in the compiler, and ends work on other threads."""

import _thread
import signal
import threading
import time

import numba
import pytest
from numba.core.codegen import JITCodeLibrary

from mne_fem._runtime import jit  # noqa: F401 (guards the compiler)
from mne_fem._runtime.threads import in_chunks, side_by_side, thread_budget
from mne_fem.formats.hdf5 import atomic_path


@pytest.fixture(autouse=True)
def handler():
    """A job that a shell started in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_in_a_callback_of_llvm(monkeypatch):
    numba.njit(lambda: 0)()
    engine = numba.core.registry.cpu_target.target_context.codegen()._engine._ee
    sent = []

    def notify(module, code):
        JITCodeLibrary._object_compiled_hook(module, code)
        if not sent:
            sent.append(True)
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(engine, "_object_cache_notify", notify)
    with pytest.raises(KeyboardInterrupt):
        numba.njit(lambda x: x + 1)(1)
        for _ in range(500):
            time.sleep(0.01)
    assert numba.njit(lambda x: x + 2)(1) == 3


def test_ctrl_c_ends_steps_that_run_side_by_side():
    stopped = threading.Barrier(3, timeout=60)

    def endless():
        try:
            list(in_chunks(lambda _: time.sleep(0.01), 10**6, 1, 1))
        except InterruptedError:
            stopped.wait()

    with thread_budget(2), pytest.raises(KeyboardInterrupt):
        side_by_side(endless, lambda: (_thread.interrupt_main(), endless()))
    stopped.wait()
    assert len(list(in_chunks(str, 3, 1, 1))) == 3


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    (path := tmp_path / "old.h5").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path, True) as draft:
        draft.write_bytes(b"half")
        raise KeyboardInterrupt
    assert [(p, p.read_bytes()) for p in tmp_path.iterdir()] == [(path, b"old")]
