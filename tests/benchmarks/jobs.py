"""The standard job, and running a job in a process of its own."""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import mne
from joblib.externals.loky import get_reusable_executor

from tests.real_data import data_folder

_GRIDS = "MNE_FEM_BENCHMARK_GRIDS"
if _GRIDS not in os.environ:
    _folder = tempfile.TemporaryDirectory()
    os.environ[_GRIDS] = _folder.name


def reference_path(name):
    """Return where a reference that the benchmarks make for themselves is kept."""
    folder = Path(os.environ.get("MNE_FEM_REFERENCES", "build/references"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def standard_job(spacing=5.0):
    """Return info, trans, src and the BEM surfaces. 5 mm gives 12,419 sources."""
    data = data_folder()
    surfaces = mne.read_bem_surfaces(
        data / "subjects/sample/bem/sample-5120-5120-5120-bem.fif"
    )
    # A grid takes MNE longer than the job takes us, so the processes of a run share it.
    path = Path(os.environ[_GRIDS]) / f"{spacing}-src.fif"
    if not path.exists():
        inner = {"rr": 1e3 * surfaces[-1]["rr"], "tris": surfaces[-1]["tris"]}
        mne.setup_volume_source_space(None, spacing, mindist=2, surface=inner).save(
            path
        )
    src = mne.read_source_spaces(path)
    info = mne.io.read_info(data / "sample/sample-ave.fif.gz")
    return info, data / "sample/sample-trans.fif", src, surfaces


def repeated(info, copies):
    """Return an info with so many copies of each MEG and EEG channel."""
    if copies == 1:
        return info
    picks = mne.pick_types(info, meg=True, eeg=True, exclude=[])
    found = mne.create_info(copies * len(picks), 1000.0)
    found["dev_head_t"] = info["dev_head_t"]
    for new, i in zip(found["chs"], list(picks) * copies, strict=True):
        new.update({k: v for k, v in info["chs"][i].items() if k != "ch_name"})
    return found


def bem_job(solver="mne", then=lambda forward: {}):
    """Return MNE's seconds for the standard job, and ``then`` of its solver."""
    info, trans, src, surfaces = standard_job()
    start = time.perf_counter()
    bem = mne.make_bem_solution(surfaces, solver=solver)
    mne.make_forward_solution(info, trans, src, bem, n_jobs=2)
    seconds = time.perf_counter() - start
    return seconds, then(lambda src: mne.make_forward_solution(info, trans, src, bem))


def peak_memory():
    """Return the most bytes that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def _measured(job, args, options):
    mne.set_log_level("WARNING")
    seconds, details = job(*args, **options)
    get_reusable_executor().shutdown()  # MNE's idle workers would hold up the exit
    return seconds, peak_memory(), details


@contextmanager
def worker():
    """Yield a function that starts a job in the same new process, giving a future."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda job, *args, **options: pool.submit(_measured, job, args, options)


def run(job, *args, **options):
    """Return a job's seconds, peak bytes and details."""
    with worker() as start:
        return start(job, *args, **options).result()
