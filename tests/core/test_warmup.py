import os
import subprocess
import sys
from pathlib import Path

import mne_fem
from mne_fem._runtime import warmup
from mne_fem.validation.warmup import warm_up
from tests.stages import logged_stages

JOB = """
import mne
from numba.core.dispatcher import Dispatcher
from mne_fem.core import lead_field
from mne_fem.sensors import coils
from mne_fem.solvers import blocks, fused, sweeps
from mne_fem.source_models import moments, neighbourhood
from tests.core.test_warmup import job

mne.set_log_level("error")
job(2)
modules = lead_field, coils, blocks, fused, sweeps, moments, neighbourhood
for kernel in {id(k): k for m in modules for k in vars(m).values()}.values():
    if isinstance(kernel, Dispatcher) and kernel.stats.cache_misses:
        print(kernel.__name__ * bool(kernel.stats.cache_path))
"""


def job(n_jobs):
    info, trans, src, bem = mne_fem.datasets.load_fsaverage(n_vertices=200, spacing=40)
    model = mne_fem.make_surface_model(bem[::-1], (0.3, 0.006, 0.3), resolution=20)
    mne_fem.make_forward_solution(
        info, trans, src, model, n_jobs=n_jobs, verbose="error"
    )


def test_a_first_run_leaves_the_solver_s_kernels_to_another_process(tmp_path):
    found = subprocess.check_output(
        [sys.executable, "-c", JOB],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        text=True,
    )
    # A few are needed at once, before the other process has them.
    assert len(found.split()) <= 3


def test_no_process_is_started_for_kernels_that_are_ready(monkeypatch):
    job(1)
    monkeypatch.setattr(warmup, "_started", [])
    job(2)
    assert not warmup._started


def test_the_toy_head_takes_the_stages_of_a_cortex():
    with logged_stages() as stages:
        warm_up()
    assert "Fields in the brain" in stages
