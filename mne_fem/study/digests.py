"""The contents of a study's input files, which are read again only if they changed."""

import hashlib
import os
from pathlib import Path

from .outputs import read_row, write_json

# What MNE and its users add to a subject, and no head is made from.
_RESULTS = ("trans.fif", "-sol.fif", "fwd.fif", "morph.fif")


class Digests:
    """Digests of files, kept in a folder from one run to the next."""

    def __init__(self, folder: Path) -> None:
        self._file = folder / "digests.json"
        self._known = read_row(self._file)

    def of_file(self, path: Path) -> str | None:
        """Return the digest of a file's content, or None if there is no such file."""
        if not path.is_file():
            return None
        stat = path.stat()
        stamp = [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]
        key = hashlib.sha256(os.fsencode(path)).hexdigest()[:20]
        if self._known.get(key, [])[1:] != stamp:
            with path.open("rb") as file:
                self._known[key] = [
                    hashlib.file_digest(file, "sha256").hexdigest(),
                    *stamp,
                ]
        return str(self._known[key][0])

    def of_subject(self, folder: Path, own: bool) -> dict[str, str | None]:
        """Return the digest of every file that a head or its sources could read.

        That takes in the files that were looked for in vain, once they appear.
        """
        unread = (*_RESULTS, "-src.fif") if own else _RESULTS
        return {
            path.relative_to(folder).as_posix(): self.of_file(path)
            for part in ("bem", "mri", "surf")
            for path in (folder / part).rglob("[!.]*")
            if not path.name.endswith(unread)
        }

    def save(self) -> None:
        """Keep them for the next run."""
        write_json(self._file, self._known)
