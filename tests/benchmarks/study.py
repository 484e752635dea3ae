"""The time of ``mne-fem study`` for 30 people with 64 electrodes and no MRI.

Each person has a digitised cap on a head of another size, and two runs. The template is
fsaverage6, with its default 20,484 sources. Each row is one command, from its start.
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
import numpy as np

from tests.benchmarks.tables import print_table
from tests.real_data import data_folder
from tests.study.bids import write_recording


def write_study(root, count):
    """Write caps that are stretched by 4 % along each axis, with 1.5 mm of noise."""
    rng = np.random.default_rng(0)
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    info = mne.create_info(names, 1000.0, "eeg").set_montage("fsaverage_1005")
    usual = info.get_montage().get_positions()
    for person in range(1, count + 1):
        stretch = rng.normal(1, 0.04, 3)
        cap = {
            n: stretch * at + rng.normal(0, 1.5e-3, 3)
            for n, at in usual["ch_pos"].items()
        }
        marks = {key: stretch * usual[key] for key in ("lpa", "nasion", "rpa")}
        info.set_montage(
            mne.channels.make_dig_montage(cap, **marks, coord_frame="head")
        )
        for run in (1, 2):
            write_recording(root, info, f"{person:02}", run=run)


def timed(root, out, *options):
    """Return the seconds of one command, and its table's rows."""
    template = data_folder() / "subjects" / "fsaverage6"
    line = [sys.executable, "-m", "mne_fem", "study", root, out, "--template", template]
    start = time.perf_counter()
    subprocess.run([*line, *options], check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - start
    with (out / "study.tsv").open(encoding="utf-8") as file:
        return seconds, list(csv.DictReader(file, delimiter="\t"))


def main(count, n_jobs):
    from distributed import LocalCluster

    table = [["Command", "s", "s per person", "Done", "Warned", "Median fit, mm"]]
    with tempfile.TemporaryDirectory() as folder:
        root, out = Path(folder, "bids"), Path(folder, "out")
        write_study(root, count)
        timed(root, out, "--participant-label", "01")  # compiles the kernels

        def measure(title, *options):
            seconds, rows = timed(root, out, *options)
            done = sum(row["status"] == "done" for row in rows)
            warned = sum(row["warnings"] != "n/a" for row in rows)
            fits = [row["fit_median_mm"].replace("n/a", "nan") for row in rows]
            fit = np.median(np.array(fits, float))
            times = f"{seconds:.0f}", f"{seconds / count:.1f}"
            table.append([title, *times, done, warned, f"{fit:.1f}"])

        jobs, bare = ("-j", str(n_jobs)), ("--overwrite", "--no-report")
        measure(f"-j {n_jobs}, with reports", "--overwrite", *jobs)
        measure("The same again, with nothing to do", *jobs)
        measure("One process, no reports", *bare)
        measure(f"-j {n_jobs}, no reports", *bare, *jobs)
        local = {"host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=n_jobs, threads_per_worker=1, **local) as cluster:
            measure("Dask, no reports", *bare, "--dask", cluster.scheduler_address)
    print_table(f"{count} people, {2 * count} recordings", table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    mne.set_log_level("ERROR")
    main(args.people, args.jobs)
