"""The options that describe electrodes."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mne.channels import DigMontage

    from ..forward.electrodes.group import ElectrodeGroup


def _metres(text: str) -> float:
    return float(text) / 1e3


_READERS: dict[str, Callable[[str], Any]] = {
    "diameter": _metres,
    "length": _metres,
    "margin": _metres,
    "impedance": float,
    "sheet": lambda text: {"yes": True, "no": False}[text],
    "facing": lambda text: [float(number) for number in text.split(",")],
}


def read_group(words: list[str]) -> "ElectrodeGroup":
    """Read the words after one ``--electrodes``."""
    from ..forward.electrodes.group import ElectrodeGroup

    contacts, *settings = words
    pairs = [setting.partition("=")[::2] for setting in settings]
    try:
        values = {key: _READERS[key](text) for key, text in pairs}
        diameter = values.pop("diameter")
    except (KeyError, ValueError):
        raise ValueError(
            f"--electrodes: cannot read {' '.join(words)!r}. Give the contacts and "
            "diameter=MM, and then any of length=MM, impedance=OHM, sheet=no, "
            "margin=MM and facing=X,Y,Z."
        ) from None
    names = contacts.split(",") if "," in contacts else contacts
    try:
        return ElectrodeGroup(names, diameter, **values)
    except ValueError as error:
        raise ValueError(f"--electrodes {contacts}: {error}") from None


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
