"""A study's folder of derivatives: its names, its state and its table.

A recording's sidecar is marked "running" before any of its files is touched, and "done"
after the last, so a kill at any moment leaves nothing that passes for finished. It also
lists the files that are ours, and no other is ever replaced or deleted.
"""

import csv
import hashlib
import json
import os
import re
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from .. import __version__
from ..formats.hdf5 import atomic_path
from ..formats.montages import read_json
from ..head.provenance import without_folders
from .settings import Settings

COLUMNS = (
    *("participant_id", "session_id", "recording", "status", "anatomy"),
    *("coregistration", "fit_median_mm", "fit_max_mm", "n_channels", "n_sources"),
    *("doubts", "warnings", "error", "forward", "head"),
)
PRIVATE = "private"  # the folder of what shows a person's face
_DRAFTS = f".partial-{hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]}-"
_ABANDONED = 24 * 3600  # s, after which another machine's draft is no longer written

Row = dict[str, Any]  # a sidecar: COLUMNS, "files" and, once it is done, "fingerprint"


class Outputs(NamedTuple):
    """The files of one recording."""

    forward: Path
    trans: Path
    report: Path
    sidecar: Path

    def wanted(self, report: bool) -> list[Path]:
        """Return the results that a run writes."""
        return [self.forward, self.trans] + [self.report] * report


def outputs_of(path: Path, settings: Settings) -> Outputs:
    """Name a recording's files, in the same folders as it has in the data set."""
    folder = settings.out / path.parent.relative_to(settings.root)
    stem = re.sub(r"_split-\d+", "", path.name.rpartition("_")[0])
    kind = "h5" if path.parent.name == "ieeg" else "fif"
    endings = f"fwd.{kind}", "trans.fif", "report.html", "fwd.json"
    return Outputs(*(folder / f"{stem}_{ending}" for ending in endings))


def prepare_folder(settings: Settings, overwrite: bool) -> None:
    """Make the folder, and refuse one that holds something else."""
    out, name = settings.out, settings.out / "dataset_description.json"
    if out == settings.root or out in settings.root.parents:
        raise ValueError(
            f"{out} holds the data set. Give the results a folder of their own, such "
            f"as {settings.root / 'derivatives' / 'mne-fem'}."
        )
    ours = name.is_file() and read_json(name).get("Name") == "mne-fem"
    if not (ours or overwrite) and any(out.glob("[!.]*")):
        raise FileExistsError(
            f"{out} has files that `mne-fem study` did not write. Name another folder, "
            "or pass --overwrite to write among them."
        )
    out.mkdir(parents=True, exist_ok=True)
    if ours or not name.exists():
        description = {"Name": "mne-fem", "BIDSVersion": "1.9.0"}
        made = [{"Name": "mne-fem", "Version": __version__}]
        write_json(
            name, description | {"DatasetType": "derivative", "GeneratedBy": made}
        )


@contextmanager
def drafting(name: Path) -> Iterator[Path]:
    """Yield a draft of ``name``, in a folder whose name tells who writes it."""
    name.parent.mkdir(parents=True, exist_ok=True)
    prefix = f"{_DRAFTS}{os.getpid()}-"
    with tempfile.TemporaryDirectory(dir=name.parent, prefix=prefix) as folder:
        with atomic_path(whole := Path(folder, name.name), True) as draft:
            yield draft
        whole.replace(name)


def _remove_drafts(folder: Path) -> None:
    """Remove the drafts of runs that were killed, and leave those of live ones."""
    for draft in folder.glob(".partial-*-*-*"):
        with suppress(OSError, ValueError):
            here, writer = draft.name.startswith(_DRAFTS), int(draft.name.split("-")[2])
            old = time.time() - draft.stat().st_mtime > _ABANDONED
            if old or here and not psutil.pid_exists(writer):
                shutil.rmtree(draft)


def write_json(name: Path, content: Mapping[str, Any]) -> None:
    """Write a sidecar whole or not at all."""
    with drafting(name) as draft:
        draft.write_text(json.dumps(content, indent=2) + "\n", "utf-8")


def read_row(sidecar: Path) -> Row:
    """Return a recording's state, which is empty if it is missing or damaged."""
    try:
        return read_json(sidecar)
    except (OSError, ValueError):
        return {}


def is_current(outputs: Outputs, fingerprint: str, settings: Settings) -> bool:
    """Tell whether the files were finished from the same inputs, and are there."""
    row = read_row(outputs.sidecar)
    if (
        row.get("fingerprint") != fingerprint
        or not (settings.out / row["head"]).exists()
    ):
        return False
    wanted, sizes = outputs.wanted(settings.report), row["files"]
    return all(n.is_file() and n.stat().st_size == sizes.get(n.name) for n in wanted)


def _our_files(outputs: Outputs) -> list[Path]:
    """Return those of a recording's results that an earlier run wrote or began."""
    if not outputs.sidecar.exists():
        return []
    if (row := read_row(outputs.sidecar)) and not {"status", "recording"} <= row.keys():
        raise _foreign(outputs.sidecar)
    return [name for name in outputs[:3] if name.name in row.get("files", [name.name])]


def _foreign(name: Path) -> FileExistsError:
    return FileExistsError(
        f"`mne-fem study` did not write {name.name}, and leaves it as it is. Move it, "
        "or give the results another folder."
    )


def begin(outputs: Outputs, row: Row, report: bool) -> None:
    """Mark a recording as unfinished, and put its earlier results out of the way."""
    ours, wanted = _our_files(outputs), outputs.wanted(report)
    if foreign := [name for name in wanted if name.exists() and name not in ours]:
        raise _foreign(foreign[0])
    files = dict.fromkeys(name.name for name in ours + wanted)
    write_json(outputs.sidecar, row | {"status": "running", "files": files})
    _remove_drafts(outputs.sidecar.parent)
    for name in filter(Path.exists, ours):
        name.replace(_stale(name))


def finish(outputs: Outputs, row: Row, fingerprint: str | None) -> None:
    """Write a recording's result, which has no fingerprint if it failed."""
    ours = _our_files(outputs)
    row = row | {"files": dict.fromkeys(name.name for name in ours)}
    if fingerprint is not None:
        sizes = {name.name: name.stat().st_size for name in ours if name.exists()}
        row |= {"fingerprint": fingerprint, "files": sizes}
        for name in ours:
            _stale(name).unlink(missing_ok=True)
    write_json(outputs.sidecar, row)


def shareable(text: str, settings: Settings) -> str:
    """Return a message with no absolute path."""
    for folder in (settings.out, settings.root):
        text = text.replace(f"{folder}{os.sep}", "")
    return without_folders(text)


def _stale(name: Path) -> Path:
    return name.with_name(name.name + ".stale")


def write_table(settings: Settings) -> tuple[Path, list[Row]]:
    """Gather every recording that still exists, also of other runs, in a table."""
    out, name = settings.out, settings.out / "study.tsv"
    # A head is saved only once a sidecar names it, so these are listed first.
    heads = set((out / PRIVATE / "heads").glob(f"*_{'[0-9a-f]' * 12}-fem.h5"))
    rows = [read_row(name) for name in sorted(out.glob("sub-*/**/sub-*_fwd.json"))]
    rows = [row for row in rows if {"status", "recording"} <= row.keys()]
    for unused in heads - {out / row.get("head", "") for row in rows}:
        unused.unlink(missing_ok=True)
    rows = [row for row in rows if os.path.lexists(settings.root / row["recording"])]
    with drafting(name) as draft, draft.open("w", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(COLUMNS)
        writer.writerows([cell(row.get(key)) for key in COLUMNS] for row in rows)
    return name, rows


def cell(value: object) -> str:
    """Return one line of text, which a spreadsheet does not take for a formula."""
    text = " | ".join(value) if isinstance(value, list) else value
    text = "n/a" if text is None or text == "" else " ".join(str(text).split())
    return "'" + text if text[:1] in "=+-@" else text
