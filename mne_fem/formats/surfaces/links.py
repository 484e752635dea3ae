"""Symbolic links that a copy to Windows or to a network share left as small files.

FreeSurfer's ``lh.pial`` and MNE's ``bem/*.surf`` are such links.
"""

import codecs
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..._runtime.log import warn
from .freesurfer import MAGIC

_MAX_STUB = 2048  # bytes: the largest kind, Samba's, has 1067


def _target(stub: bytes) -> str:
    """Return the path in a stub of Git, an archiver, Cygwin, Interix or Samba."""
    if stub.startswith(b"XSym\n"):
        stub = stub.split(b"\n")[3]
    stub = stub.removeprefix(b"!<symlink>")
    wide = stub.startswith((b"IntxLNK\1", codecs.BOM_UTF16_LE))
    text = stub.removeprefix(b"IntxLNK\1").decode("utf-16" if wide else "utf-8")
    return text.strip("\0\r\n ").replace("\\", "/")


def follow_stub(path: Path) -> Path:
    """Return the file that a link's stub names. Any other path is returned as it is."""
    with suppress(OSError, ValueError, IndexError):
        if path.stat().st_size <= _MAX_STUB:
            target = path.parent / _target(path.read_bytes())
            if target.is_file():
                return target
    return path


def linked_surface(options: Sequence[Path]) -> Path | None:
    """Return the first of these that is there. It may be a link to one of the others.

    A link that a copy has broken gives way to the one that it named.
    """
    present = [path for path in options if os.path.lexists(path)]
    if not present or _holds_surface(path := present[0]):
        return present[0] if present else None
    others = [other for other in present[1:] if _holds_surface(other)]
    target = None
    with suppress(OSError, ValueError, IndexError):
        text = str(path.readlink()) if path.is_symlink() else _target(path.read_bytes())
        target = Path(text).name
    if named := [other for other in others if other.name == target]:
        return named[0]
    if target == "" and len(others) == 1:
        warn(f"{path} is empty, as some copies leave a link. Using {others[0].name}.")
        return others[0]
    raise ValueError(
        f"{path} is no surface: it is empty, damaged or a broken link. Copy it again."
    )


def _holds_surface(path: Path) -> bool:
    if not (path := follow_stub(path)).is_file():
        return False
    with path.open("rb") as file:
        return path.stat().st_size > _MAX_STUB or file.read(len(MAGIC)) == MAGIC
