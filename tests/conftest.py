"""Fixtures that all tests share."""

import os
import threading
from types import SimpleNamespace

import matplotlib
import mne
import pytest
import scipy.linalg  # noqa: F401 (loads the BLAS libraries that are limited below)
from threadpoolctl import threadpool_limits

from mne_fem._runtime import warmup
from tests.real_data import data_folder

threadpool_limits(1, "blas")  # spinning BLAS threads would slow parallel test runs
# Parallel test runs have no spare core for a process that compiles ahead.
warmup._started.append(threading.Thread())
matplotlib.use("Agg")
mne.set_log_level("WARNING")


@pytest.fixture(scope="session")
def data():
    """The folder of real heads. Tests that need it skip without it, except in CI."""
    folder = data_folder()
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"No test data in {folder}; set MNE_FEM_TEST_DATA.")
    return folder


@pytest.fixture(scope="session")
def sample(data):
    """The sample subject's measurement, transform and BEM files."""
    evoked = data / "sample" / "sample-ave.fif.gz"
    return SimpleNamespace(
        evoked=evoked,
        info=mne.io.read_info(evoked),
        cov=data / "sample" / "sample-cov.fif",
        trans=data / "sample" / "sample-trans.fif",
        subjects_dir=data / "subjects",
        bem=lambda name: data / "subjects/sample/bem" / f"sample-{name}.fif",
    )
