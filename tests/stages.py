"""What a job logs of its stages."""

import logging
from contextlib import contextmanager, redirect_stderr
from io import StringIO

import mne


@contextmanager
def logged_stages():
    """Gather in a dict, silently, each stage's seconds and the iteration counts."""
    stages = {}

    def note(record):
        if hasattr(record, "stage"):
            stages[record.stage] = record.seconds
        if hasattr(record, "iterations"):
            stages["Iterations"] = record.iterations
        if hasattr(record, "unknowns"):
            stages["Unknowns"] = record.unknowns
        return record.levelno > logging.INFO

    mne.utils.logger.addFilter(note)
    try:
        with mne.use_log_level("INFO"), redirect_stderr(StringIO()):
            yield stages
    finally:
        mne.utils.logger.removeFilter(note)
