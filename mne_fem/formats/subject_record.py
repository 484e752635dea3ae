"""The record, in a subject's folder, of the files that `make_subject` wrote."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

from .. import __version__

RECORD = "mne-fem.json"
T1 = "mri/T1.mgz"
ASEG = "mri/aseg.mgz"
# The head's labels and the brain's, on the grids on which they were found.
HEAD_LABELS, NATIVE_ASEG = "mri/head.nii.gz", "mri/aseg.native.nii.gz"
TEMPLATE_HEAD = "bem/template-fem.h5"


class SubjectRecord(NamedTuple):
    """What a subject was made from, and the SHA-256 of each file as it was written."""

    folder: Path
    source: str  # "t1", "t1 and aseg" or "info"
    template: str  # the template's name
    digests: dict[str, str]  # by path in the folder, with forward slashes

    def unchanged(self, *names: str) -> bool:
        """Tell whether these files are there, and as `make_subject` wrote them."""
        return all(
            name in self.digests
            and (self.folder / name).is_file()
            and _digest(self.folder / name) == self.digests[name]
            for name in names
        )


def files_in(folder: Path) -> list[str]:
    """Return the paths of the files and links in a folder, but for its record."""
    found = (path for path in folder.rglob("*") if path.is_symlink() or path.is_file())
    return sorted({path.relative_to(folder).as_posix() for path in found} - {RECORD})


def write_record(folder: Path, source: str, template: str) -> SubjectRecord:
    """Record every file that is in the folder now."""
    digests = {name: _digest(folder / name) for name in files_in(folder)}
    content = dict(mne_fem=__version__, source=source, template=template, files=digests)
    (folder / RECORD).write_text(json.dumps(content, indent=1) + "\n", "utf-8")
    return SubjectRecord(folder, source, template, digests)


def read_record(folder: Path) -> SubjectRecord | None:
    """Return a subject's record, or None if `make_subject` did not write it."""
    if not (path := folder / RECORD).is_file():
        return None
    try:
        content = json.loads(path.read_bytes())
        source, template = str(content["source"]), str(content["template"])
        return SubjectRecord(folder, source, template, dict(content["files"]))
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged ({error}). Copy it again, or move the subject's folder "
            "away and run make_subject again."
        ) from error


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
