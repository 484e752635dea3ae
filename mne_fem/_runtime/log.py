"""Messages go through MNE's logger, so that its ``verbose`` governs them."""

from mne.utils import ProgressBar, logger, warn

__all__ = ["ProgressBar", "logger", "warn"]
