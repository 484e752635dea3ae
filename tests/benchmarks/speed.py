"""Time, memory and error of the standard job beside MNE's BEM, and how they scale.

A job's time is from the surfaces to the Forward. All but later calls get a new process.
"""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

import mne_fem
from mne_fem.validation.layouts import point_sources
from tests.benchmarks.jobs import bem_job, repeated, run, standard_job, worker
from tests.benchmarks.tables import print_table, run_parts
from tests.real_data import reference_errors, shared_reference
from tests.stages import logged_stages

HIGH_ACCURACY = 4.2  # mm, the resolution that the manual recommends for it
_HEADLINES = {
    "default": {},
    "localized": dict(source_model="localized_subtraction"),
    "fine": dict(resolution=HIGH_ACCURACY),
}


def _model(bem, resolution):
    if resolution is None:
        return bem
    values = 0.3, 0.006, 0.3
    return mne_fem.make_surface_model(bem[::-1], values, resolution=resolution)


def fem_job(spacing=5.0, copies=1, resolution=None, **options):
    """Time the job, with so many copies of each channel."""
    info, trans, src, bem = standard_job(spacing)
    info = repeated(info, copies)
    with logged_stages() as stages:
        start = time.perf_counter()
        bem = _model(bem, resolution)
        forward = mne_fem.make_forward_solution(info, trans, src, bem, **options)
        seconds = time.perf_counter() - start
    return seconds, stages | dict(Sources=forward["nsource"], Channels=forward["nchan"])


def _default_space():
    from mne_fem.builders.from_bem import as_head_model
    from mne_fem.core.discretization import discretize

    return discretize(as_head_model(standard_job(30)[3])._head).space


@cache
def _compile(source_model):
    run(fem_job, 40, source_model=source_model)


def _once(**options):
    """Run a job, after a small one has compiled what it needs."""
    standard_job(options.get("spacing", 5.0))
    _compile(options.get("source_model", "auto"))
    return run(fem_job, **options)


@cache
def _turns(count=5):
    """Run the headline jobs in turns before and after MNE's, as the machine drifts."""
    runs = {name: [] for name in _HEADLINES}
    for turn in range(count):
        if turn == count // 2:
            _bem()
        for name, options in _HEADLINES.items():
            runs[name].append(_once(**options))
    return {name: sorted(own, key=lambda r: r[0]) for name, own in runs.items()}


def _median(name="default"):
    """Return a headline job's run of median time."""
    runs = _turns()[name]
    return runs[len(runs) // 2]


def _errors(exact=None, resolution=None, **options):
    info, trans, _, bem = standard_job(30)
    bem = _model(bem, resolution)
    return reference_errors(
        lambda src: mne_fem.make_forward_solution(info, trans, src, bem, **options),
        exact,
    )


def _beside_mne(others):
    """Tabulate jobs, given as their seconds, peak bytes and errors."""
    jobs = {"MNE's BEM": _bem(), **others}
    rows = [
        ("Solver", "Time, s", "Speed-up", "Peak, GB", "EEG error, %", "MEG error, %")
    ]
    for name, (seconds, peak, found) in jobs.items():
        figures = (f"{seconds:.1f}", f"{_bem()[0] / seconds:.2f}", f"{peak / 1e9:.2f}")
        rows.append(
            (name, *figures, *("{:.3f} / {:.2f}".format(*e) for e in found.values()))
        )
    print_table("The standard job. Errors are median / 95th percentile.", rows)


@cache
def _bem():
    return run(bem_job, then=reference_errors)


def standard():
    """The standard job beside MNE's BEM"""
    _beside_mne(
        {
            name: (*_median(name)[:2], _errors(**_HEADLINES[name]))
            for name in ("default", "localized")
        }
    )
    for name, runs in _turns().items():
        print(f"{name}: from {runs[0][0]:.1f} to {runs[-1][0]:.1f} s")
    print()


def high_accuracy():
    """The default and a finer resolution, against the fine reference"""
    # Here, to keep what it imports out of the other jobs' times.
    from tests.benchmarks import shell_reference

    exact = shell_reference.load()
    rows = [("resolution", "Unknowns", "Time, s", "Speed-up", "Peak, GB", "EEG", "MEG")]
    for name in "default", "fine":
        options, (seconds, peak, found) = _HEADLINES[name], _median(name)
        figures = f"{seconds:.1f}", f"{_bem()[0] / seconds:.1f}", f"{peak / 1e9:.2f}"
        errors = (
            "{:.4f} / {:.3f}".format(*e) for e in _errors(exact, **options).values()
        )
        rows.append((options.get("resolution"), found["Unknowns"], *figures, *errors))
    print_table("Errors are median / 95th percentile, in percent", rows)


@cache
def _rounds(count=5):
    """Time later calls: on two threads, on one, and on one beside another such job.

    The three take turns, so that a drift in the machine's speed meets them alike.
    """
    _compile("auto")
    rounds = []
    with worker() as start, worker() as start_other:
        for _ in range(1 + count):
            two, one = (start(fem_job, n_jobs=n).result() for n in (2, 1))
            both = start(fem_job, n_jobs=1), start_other(fem_job, n_jobs=1)
            rounds.append([_times(r) for r in (two, one, *(f.result() for f in both))])
    return rounds[1:]


def _times(result):
    seconds, _, found = result
    stages = {name: value for name, value in found.items() if isinstance(value, float)}
    return stages | {"Whole job": seconds}


def _seconds(stage):
    """Return a stage's times per round: on two threads, one, and two jobs at once."""
    return np.array([[job[stage] for job in jobs] for jobs in _rounds()]).T


def stages():
    """Time per stage, and two threads against one"""
    rows = [
        ("Stage, s", "first call", "later call", "on one thread", "Two against one")
    ]
    for name, first in _times(_median()).items():
        two, one, *_ = _seconds(name)
        figures = (first, *np.median([two, one, one / two], axis=1))
        rows.append((name, *(f"{x:.2f}" for x in figures)))
    print_table("Stages", rows)
    two, one, *both = _seconds("Whole job")
    for name, gains in (
        ("Two threads", one / two),
        ("Two jobs at once, the most that two cores give", 2 * one / np.mean(both, 0)),
    ):
        least, middle, most = np.percentile(gains, [0, 50, 100])
        print(f"{name}: {middle:.2f}, from {least:.2f} to {most:.2f}")
    print()


def bandwidth():
    """The solver's share of the memory bandwidth"""
    pairs = [np.ones((2, 50_000_000)) for _ in range(2)]
    times = []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(5):
            start = time.perf_counter()
            list(pool.map(lambda pair: np.add(*pair, out=pair[0]), pairs))
            times.append(time.perf_counter() - start)
    machine = 2 * 3 * pairs[0][0].nbytes / min(times)
    matrix = _default_space().stiffness()
    seconds = np.median(_seconds("Solves")[0])
    # On the finest level, an iteration reads the matrix once and blocks 12 times.
    each = 8 * matrix.nnz + 12 * 128 * matrix.shape[0]
    solver = each * sum(n + 2 for n in _median()[2]["Iterations"]) / seconds
    rows = [("Traffic", "GB/s"), ("a += b, two threads", f"{machine / 1e9:.1f}")]
    rows.append((f"solver ({100 * solver / machine:.0f} %)", f"{solver / 1e9:.1f}"))
    print_table("Memory bandwidth", rows)


def scaling():
    """Ten times the sources, the channels and the unknowns"""
    base = _median()
    rows = [
        ("Ten times the", "Count", "Factor", "Time, s", "Factor", "Peak, GB", "Factor")
    ]
    changes = dict(Sources=dict(spacing=2.32), Channels=dict(copies=10))
    for name, options in (changes | dict(Unknowns=dict(resolution=_FINE))).items():
        seconds, peak, found = _once(**options)
        rows.append(
            (
                name.lower(),
                *(f"{found[name]:,}", f"{found[name] / base[2][name]:.1f}"),
                *(f"{seconds:.1f}", f"{seconds / base[0]:.1f}"),
                *(f"{peak / 1e9:.2f}", f"{peak / base[1]:.1f}"),
            )
        )
    print_table("Scaling", rows)


_FINE = 2.8  # mm, which gives about ten times the unknowns


def subtraction():
    """The cost of the source models"""
    rows = [
        ("Source model", "Job, s", "Against multipole", "ms per source", "Peak, GB")
    ]
    for name, found in (
        ("multipole", _median()),
        ("localized_subtraction", _median("localized")),
        ("subtraction", _once(spacing=15, source_model="subtraction")),
    ):
        seconds, peak, details = found
        each = 1e3 * details["Lead field"] / details["Sources"]
        ratio = seconds / _median()[0]
        rows.append(
            (name, f"{seconds:.1f}", f"{ratio:.2f}", f"{each:.3f}", f"{peak / 1e9:.2f}")
        )
    print_table("The standard job; for full subtraction with a 15 mm grid", rows)


def few_sources():
    """Eight sources, solved for directly, against one solve per channel"""
    # Here, to keep PyVista out of the other jobs' peak memory.
    from tests.benchmarks.folded_reference import errors, summary

    info, trans, _, bem = standard_job(30)
    saved = shared_reference()
    src, exact = point_sources(saved["rr"][:8]), saved["gain"][:, :8].reshape(366, -1)
    ways = {
        "per source": lambda: mne_fem.make_forward_solution(info, trans, src, bem),
        "per channel": lambda: mne_fem.make_transfer(info, trans, bem).make_forward(
            src
        ),
    }
    rows = [("Solves", "s", "EEG error, %", "MEG error, %")]
    for name, make in ways.items():
        forward, seconds = make(), min(timeit.repeat(make, number=1, repeat=2))
        found = errors(forward["info"], forward["sol"]["data"], exact)
        rows.append((name, f"{seconds:.2f}", *summary(found)))
    print_table("Eight sources", rows)


def start_up():
    """Import and compilation"""
    code = (
        "import mne, time; t = time.perf_counter(); {}; print(time.perf_counter() - t)"
    )
    rows = [("After import mne", "s")]
    for statement in ("import mne_fem", "from mne_fem import make_forward_solution"):
        command = [sys.executable, "-c", code.format(statement)]
        seconds = np.median([float(subprocess.check_output(command)) for _ in range(5)])
        rows.append((statement, f"{seconds:.3f}"))
    extra = []
    for _ in range(3):
        cached = run(fem_job)[0]
        with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
            extra.append(run(fem_job)[0] - cached)
        del os.environ["NUMBA_CACHE_DIR"]
    rows.append(("compilation, on the first run", f"{np.median(extra):.1f}"))
    print_table("Start-up", rows)


def openmeeg():
    """OpenMEEG too, which must be installed and is slow"""
    _beside_mne({"OpenMEEG": run(bem_job, "openmeeg", reference_errors)})


if __name__ == "__main__":
    parts = [standard, high_accuracy, stages, bandwidth, scaling, subtraction]
    parts += [few_sources, start_up]
    run_parts(__doc__, parts, [openmeeg])
