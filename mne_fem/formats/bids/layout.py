"""Where a BIDS data set keeps its recordings, their sidecars and its T1 scans."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from ..._runtime.tables import listing
from ..montages import read_json

DATATYPES = ("eeg", "meg", "ieeg")
_SIDECARS = (".json", ".tsv")
_COMPANIONS = (".eeg", ".vmrk", ".fdt", ".mrk", ".mhd")  # of the file that is opened
_HEADLESS = r"^sub-emptyroom_|_task-noise_|_acq-(calibration|crosstalk)_"


def import_mne_bids() -> ModuleType:
    """Return mne-bids, which is optional."""
    try:
        import mne_bids
    except ImportError:
        raise RuntimeError(
            "Reading BIDS needs mne-bids. Install it: pip install 'mne-fem[bids]'."
        ) from None
    return mne_bids


def entities_of(path: Path) -> dict[str, str]:
    """Return the labels in a file's name by mne-bids's keys, such as "subject"."""
    found = import_mne_bids().get_entities_from_fname(path.name, "ignore")
    return {key: label for key, label in found.items() if label is not None}


def root_of(path: Path) -> Path | None:
    """Return the data set that a recording is in, if it is in one."""
    person = next((p for p in path.parents[1:3] if p.name.startswith("sub-")), None)
    named = path.name.startswith("sub-") and path.parent.name in DATATYPES
    return person.parent if person and named else None


def find_recordings(
    root: Path, subjects: Sequence[str], sessions: Sequence[str], tasks: Sequence[str]
) -> list[Path]:
    """List the recordings with these labels, in any format. No labels mean all."""
    if not any(path.is_dir() for path in root.glob("sub-*")):
        raise FileNotFoundError(f"{root} is no BIDS data set: it has no sub-* folder.")
    # mne-bids's search leaves out 4D's and MEF's folders, and DataLad's broken links.
    files = [
        path
        for kind in DATATYPES
        for session in ("", "ses-*/")
        for path in root.glob(f"sub-*/{session}{kind}/sub-*_{kind}*")
        if re.fullmatch(rf"[^.]*_{kind}(\.\w+|\.fif\.gz)?", path.name)
        and path.suffix.lower() not in _SIDECARS
        and not (kind == "meg" and re.search(_HEADLESS, path.name))
        and not re.search(r"_split-(?!0*1_)", path.name)
    ]
    # Of one recording's files, the first is the one to open.
    files.sort(
        key=lambda path: (path.suffix.lower() in _COMPANIONS, path), reverse=True
    )
    found = sorted({p.parent / p.name.partition(".")[0]: p for p in files}.values())
    entities = {path: entities_of(path) for path in found}
    for key, prefix, labels in (
        ("subject", "sub-", subjects),
        ("session", "ses-", sessions),
        ("task", "task-", tasks),
    ):
        wanted = {label.removeprefix(prefix) for label in labels}
        present = {entities[path][key] for path in found if key in entities[path]}
        if absent := sorted(wanted - present):
            raise ValueError(
                f"{root} has no recording of the {key} {listing(absent)}. It has: "
                f"{listing(sorted(present)) or 'none'}."
            )
        found = [p for p in found if not wanted or entities[p].get(key) in wanted]
    if not found:
        raise FileNotFoundError(f"{root} has no EEG, MEG or iEEG recording.")
    return found


def find_sidecar(path: Path, ending: str, **entities: str | None) -> Path | None:
    """Return the nearest file that applies to a recording, such as "channels.tsv"."""
    name = import_mne_bids().BIDSPath(
        root=glob.escape(str(root_of(path))),  # mne-bids takes it for a pattern
        datatype=path.parent.name,
        check=False,
        **entities_of(path) | entities,
    )
    suffix, _, extension = ending.partition(".")
    try:
        return Path(name.find_matching_sidecar(suffix, f".{extension}"))
    except RuntimeError as error:
        if str(error).startswith("Did not find"):
            return None
        raise ValueError(
            f"Several {ending} files apply to {path.name} equally. Name each for the "
            "recordings that it is for."
        ) from error


def find_files(path: Path, suffix: str, *extensions: str) -> list[Path]:
    """Return all of a person's files with this suffix, given one of the recordings."""
    found = import_mne_bids().find_matching_paths(
        root_of(path),
        subjects=entities_of(path)["subject"],
        suffixes=suffix,
        extensions=extensions or None,
    )
    # mne-bids skips a broken link, which must fail and not pass for a missing file.
    person = next(p for p in path.parents[1:3] if p.name.startswith("sub-"))
    broken = [name for name in person.rglob(f"sub-*_{suffix}.*") if not name.exists()]
    broken = [name for name in broken if name.name.endswith(extensions or "")]
    return sorted([*(name.fpath for name in found), *broken])


def read_metadata(path: Path) -> dict[str, Any]:
    """Merge the JSON sidecars of a recording or an image, from the root down.

    mne-bids gives the nearest alone, whose missing keys BIDS takes from those above.
    """
    *entities, suffix = path.name.partition(".")[0].split("_")
    depth = 4 if path.parents[1].name.startswith("ses-") else 3
    merged: dict[str, Any] = {}
    for folder in reversed(path.parents[:depth]):
        for name in sorted(folder.glob(f"*{suffix}.json"), key=lambda n: len(n.name)):
            *own, last = name.stem.split("_")
            if last == suffix and set(own) <= set(entities):
                merged |= read_json(name)
    return merged


def find_t1s(path: Path, every: bool = False) -> list[Path]:
    """Return the T1 scans of a recording's session, or else all of the person's."""
    found = find_files(path, "T1w", ".nii", ".nii.gz")
    own = [name for name in found if name.parents[1] == path.parents[1]]
    return found if every or not own else own
