"""Reading with meshio, which allocates whatever a header claims."""

import mmap
import tempfile
from collections.abc import Callable
from pathlib import Path

from ..text import plain_copy
from .contents import MeshFile
from .objects import from_meshio

MAX_ITEMS = 10**8  # vertices or cells


def read_guarded(
    path: Path,
    kind: str,
    claims: Callable[[mmap.mmap], list[int]],
    label_name: str | None,
    compressed: bool = False,
) -> MeshFile:
    """Read one of meshio's formats, once the sizes that it claims prove possible."""
    import meshio

    try:
        with tempfile.TemporaryDirectory() as folder:
            plain = plain_copy(path, Path(folder))
            with (
                plain.open("rb") as file,
                mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
            ):
                most = max(claims(data), default=0)
                limit = MAX_ITEMS if compressed else min(MAX_ITEMS, len(data))
            if most > limit:
                raise ValueError(
                    f"it claims {most:,} items, more than its size or the limit of "
                    f"{MAX_ITEMS:,} allows"
                )
            # meshio.read would end the process on a file that it cannot read.
            mesh = getattr(meshio, kind).read(str(plain))
    except Exception as error:  # each of meshio's readers fails in its own way
        raise ValueError(
            f"Cannot read {path}: it is truncated, damaged or not a {kind} mesh "
            f"({str(error) or 'its header is not recognised'})."
        ) from error
    return from_meshio(mesh, label_name)
