"""The options that describe electrodes."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mne.channels import DigMontage


def read_montage(name: Path) -> "DigMontage":
    """Read named positions from a FIF file, or from a text file in m or mm."""
    import mne
    import numpy as np

    if name.name.lower().endswith((".fif", ".fif.gz")):
        try:
            montage = mne.io.read_info(name).get_montage()
        except ValueError:  # there is no recording in it
            montage = mne.channels.read_dig_fif(name)
        if montage is None:
            raise ValueError("it holds no positions")
        return montage
    montage = mne.channels.read_custom_montage(name, head_size=None)
    if np.nanmax(np.abs([point["r"] for point in montage.dig])) > 1:
        for point in montage.dig:
            point["r"] = 1e-3 * point["r"]
    return montage
