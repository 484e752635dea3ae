"""The longest that Ctrl-C has to wait, anywhere from the files to the Forward.

``python -m tests.benchmarks.interrupt [standard|subject|ernie]``, on Linux or macOS.

Python handles a signal only between two calls of compiled code. A timer's signal is
handled in the same way, so the longest gap between its ticks is the longest wait. Gaps
are in the main thread's own processor time, on one thread, so other load hardly counts.
"""

import signal
import sys
import time
import traceback
from collections import Counter

import mne
import numpy as np

import mne_fem
from mne_fem._runtime.threads import thread_budget
from mne_fem.validation.layouts import point_sources, sensor_info
from tests.benchmarks.detailed import patient_job
from tests.benchmarks.jobs import standard_job
from tests.real_data import data_folder
from tests.real_volumes import ernie_electrodes


def longest_waits(job):
    """Run a job, and return the longest gap that ended at each line of the package."""
    waits, last = Counter(), time.thread_time()

    def tick(_, frame):
        nonlocal last
        if (gap := time.thread_time() - last) > 0.1:
            ours = [
                f"{f.f_globals['__name__']}:{line}"
                for f, line in traceback.walk_stack(frame)
                if f.f_globals.get("__name__", "").startswith("mne_fem")
            ]
            place = f"{(ours or ['elsewhere'])[0]} ({frame.f_code.co_name})"
            waits[place] = max(waits[place], gap)
        last = time.thread_time()

    signal.signal(signal.SIGALRM, tick)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    try:
        with thread_budget(1):
            job()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return waits


def standard():
    job = standard_job()
    return lambda: mne_fem.make_forward_solution(*job, n_jobs=1)


def subject():
    make, *job = patient_job(skull=None, meg=False)
    return lambda: mne_fem.make_forward_solution(*job, make())


def ernie():
    path = data_folder() / "segmentations/ernie_tissues.nii.gz"
    info = sensor_info(
        ernie_electrodes(data_folder())[:32], np.empty((0, 12)), np.empty(0)
    )
    src = point_sources([[0.04, 0.01, 0.06]])
    return lambda: mne_fem.make_forward_solution(
        info, None, src, mne_fem.make_volume_model(path, "simnibs"), n_jobs=1
    )


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    for name in sys.argv[1:] or ["standard"]:
        print(name)
        for place, seconds in longest_waits(globals()[name]()).most_common(6):
            print(f"  {seconds:5.2f} s  {place}")
