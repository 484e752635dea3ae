"""Time and memory of heads with a cortex, from their files to a Forward.

Each job has a new process, and its kernels are cached.
"""

import os
import tempfile
import time
from functools import cache, partial
from unittest.mock import patch

import mne
import numpy as np

import mne_fem
from mne_fem._runtime.threads import thread_budget
from tests.benchmarks.detailed import ernie_job, patient_job
from tests.benchmarks.jobs import bem_job, reference_path, repeated, run, worker
from tests.benchmarks.tables import print_table, run_parts
from tests.real_data import data_folder
from tests.stages import logged_stages

EEG = partial(patient_job, meg=False)
JOBS = {
    "sample_ecog, electrodes": EEG,
    "sample_ecog, 366 channels": patient_job,
    "sample_ecog, electrodes, skull from the T1": partial(EEG, skull="t1"),
    "ernie, 76 electrodes": ernie_job,
}


def timed(job, copies=1, function="make_forward_solution", threads=None, **options):
    """Time a job, with so many copies of each channel."""
    make, info, trans, src = job(**options)
    info = repeated(info, copies)
    with logged_stages() as stages, thread_budget(threads):
        start = time.perf_counter()
        getattr(mne_fem, function)(info, trans, src, make())
        return time.perf_counter() - start, stages


@cache
def _compile():
    for job in JOBS.values():
        run(timed, job, resolution=4)


def _save():
    make, info, trans, _ = EEG()
    transfer = mne_fem.make_transfer(info, trans, make())
    transfer.save(reference_path("cortex-transfer.h5"), overwrite=True)
    return 0, None


def _read():
    src, start = EEG()[3], time.perf_counter()
    mne_fem.read_transfer(reference_path("cortex-transfer.h5")).make_forward(src)
    return time.perf_counter() - start, {}


def speed():
    """real heads beside MNE's three-layer BEM: the median of three rounds"""
    _compile(), run(_save)
    rounds = []
    for _ in range(3):  # each with its own peer, since the machine's speed drifts
        found = {name: run(timed, job) for name, job in JOBS.items()}
        found["a saved transfer of the first"] = run(_read)
        rounds.append(found | {"MNE's BEM": run(bem_job)})
    peers = np.array([found["MNE's BEM"][0] for found in rounds])
    rows = [["Job", "s", "Of MNE's", "Range", "GB"]]
    for name in rounds[0]:
        seconds, peaks = np.array([found[name][:2] for found in rounds]).T
        low, share, high = (f"{x:.2f}" for x in np.sort(seconds / peers))
        middle, peak = f"{np.median(seconds):.1f}", f"{np.median(peaks) / 1e9:.2f}"
        rows.append([name, middle, share, f"{low} to {high}", peak])
        print(name, seconds.round(1), (peaks / 1e9).round(2), rounds[-1][name][2])
    print_table("From the files to a Forward", rows)


def threads():
    """two threads against one, beside what two separate jobs gain"""
    _compile()
    rows = [["Skull", "Two, s", "One", "Two jobs", "Gain", "Theirs", "Serial", "On 16"]]
    for skull in "bem", "t1":
        two, one = (run(timed, EEG, threads=n, skull=skull)[0] for n in (2, 1))
        with worker() as first, worker() as second:
            started = [s(timed, EEG, threads=1, skull=skull) for s in (first, second)]
            both = np.mean([future.result()[0] for future in started])
        # Amdahl's law, where the parallel part gains what two separate jobs do.
        serial = (two - both / 2) / (one - both / 2)
        gains = one / two, 2 * one / both, serial, 1 / (serial + (1 - serial) / 16)
        rows.append([skull, *(f"{x:.2f}" for x in (two, one, both, *gains))])
    print_table("sample_ecog, electrodes", rows)


def first_run():
    """what compiling adds to the very first job, with the T1's skull"""
    cached = min(run(timed, EEG, skull="t1")[0] for _ in range(2))
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, NUMBA_CACHE_DIR=folder),
    ):
        first = run(timed, EEG, skull="t1")[0]
    print(f"The first run takes {first:.0f} s, and a later one {cached:.0f} s.\n")


def _implanted(step):
    make, _, trans, src = EEG(skull="t1")
    info = mne.io.read_info(data_folder() / "ecog/sample_ecog_ieeg.fif")
    picks = mne.pick_types(info, seeg=True, ecog=True, exclude=[])
    return make, mne.pick_info(info, picks[::step]), trans, src


def _many_sources():
    src = mne.setup_source_space(
        "sample_ecog", "all", subjects_dir=data_folder() / "subjects", add_dist=False
    )
    for space in src:
        used = np.sort(np.random.default_rng(0).choice(space["np"], 40_980, False))
        inuse = np.isin(np.arange(space["np"]), used).astype(int)
        space.update(
            vertno=used, nuse=len(used), inuse=inuse, use_tris=None, nuse_tri=0
        )
    return EEG(src=src)


def scaling():
    """ten times the sources, channels, contacts and voxels of the tissue map"""
    _compile()
    base, coarse = run(timed, EEG), run(timed, EEG, resolution=1.5 * np.cbrt(10))
    pairs = {
        "sources": (run(timed, _many_sources), base),
        "channels": (run(timed, EEG, copies=10), base),
        "contacts": [run(timed, _implanted, step=step) for step in (1, 10)],
        "voxels": (base, coarse),
    }
    rows = [["Ten times the", "Time", "Memory"]]
    for name, (large, small) in pairs.items():
        rows.append([name, *(f"{large[i] / small[i]:.1f}" for i in (0, 1))])
    print_table("Factors", rows)


if __name__ == "__main__":
    run_parts(__doc__, [speed, threads, first_run, scaling])
