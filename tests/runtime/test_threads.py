import threading
import time

import joblib
import pytest

from mne_fem._runtime.threads import (
    count_threads,
    in_chunks,
    in_rounds,
    side_by_side,
    thread_budget,
)


@pytest.mark.parametrize(
    ("limit", "n_jobs", "expected"),
    [("", None, 8), ("2", None, 2), ("3,1", None, 3), ("64", None, 8), ("x", None, 8)]
    + [("2", 5, 5), ("", -1, 8), ("", -3, 6), ("", -99, 1)],
)
def test_thread_counts(monkeypatch, limit, n_jobs, expected):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert count_threads(n_jobs) == expected


@pytest.mark.parametrize("threads", [1, 3])
def test_chunks_cover_the_range_in_order(threads):
    chunks = in_chunks(lambda chunk: list(range(100))[chunk], 100, 7, threads)
    assert sum(chunks, []) == list(range(100))


def test_steps_side_by_side_share_the_threads():
    both = threading.Barrier(2, timeout=60)

    def share():
        found = count_threads(None)
        both.wait()
        return found

    with thread_budget(5):
        assert side_by_side(share, share) == (4, 1)


@pytest.mark.parametrize("order", [1, -1])
def test_chunks_take_up_the_thread_of_a_step_that_has_ended(order):
    begun, both = threading.Event(), threading.Barrier(2, timeout=60)

    def chunk(own):
        begun.set()
        while not own.start and count_threads(None) == 1:
            time.sleep(0.001)
        return own.start and both.wait()

    steps = [lambda: sorted(in_chunks(chunk, 3, 1)), lambda: begun.wait(60)]
    with thread_budget(2):
        assert side_by_side(*steps[::order])[::order] == ([0, 0, 1], True)


@pytest.mark.parametrize("order", [1, -1])
def test_an_error_in_one_step_does_not_wait_for_the_other_and_stops_it(order):
    release, stopped, done = threading.Event(), threading.Event(), []

    def long():
        release.wait(60)
        try:
            list(in_chunks(done.append, 1000, 1, 2))
        finally:
            stopped.set()

    with thread_budget(2), pytest.raises(ZeroDivisionError):
        side_by_side(*[long, lambda: 1 / 0][::order])
    assert not stopped.is_set()
    release.set()
    assert stopped.wait(60) and not done


@pytest.mark.parametrize("threads", [1, 3])
def test_each_round_does_every_part_before_the_next_and_passes_errors_on(threads):
    done = []
    with thread_budget(threads), in_rounds([(i,) for i in range(7)]) as run:
        for turn in range(1, 20):
            run(done.append)
            assert sorted(done[-7:]) == list(range(7)) and len(done) == 7 * turn
        with pytest.raises(ZeroDivisionError):
            run(lambda i: 1 / (i - 5))
