"""Fixtures that all tests share."""

import os
from pathlib import Path

import matplotlib
import mne
import pytest

matplotlib.use("Agg")
mne.set_log_level("WARNING")


@pytest.fixture(scope="session")
def data():
    """The folder of real heads. Tests that need it skip without it, except in CI."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MNE_FEM_TEST_DATA", default)).resolve()
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"No test data in {folder}; set MNE_FEM_TEST_DATA.")
    return folder
