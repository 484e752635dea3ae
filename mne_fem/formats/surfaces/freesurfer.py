"""FreeSurfer's binary triangles.

Tags follow the triangles. Tag 2 holds the flag ``useRealRAS``, which marks vertices in
scanner RAS, and tag 20 describes the volume that the surface belongs to, as text.
"""

import re
import struct
from pathlib import Path

import numpy as np

from ..._runtime.arrays import Floats
from ..frames import SCANNER, SURFACE, scanner_to_surface
from .contents import SurfaceFile
from .limits import check_counts

MAGIC = b"\xff\xff\xfe"
_USE_REAL_RAS = struct.pack(">2i", 2, 1)


def read_freesurfer(path: Path) -> list[SurfaceFile]:
    """Read a file that starts with `MAGIC`."""
    from nibabel.freesurfer import read_geometry

    with path.open("rb") as file:
        file.seek(len(MAGIC))
        file.readline(), file.readline()
        counts = np.frombuffer(file.read(8), ">i4")
        if len(counts) == 2:
            check_counts(counts[:1], counts[1:])
        end = file.tell() + 12 * int(counts.sum())
        if len(counts) < 2 or path.stat().st_size < end:
            raise ValueError("it is cut short")
        file.seek(end)
        tags = file.read(2**13)  # nibabel gives up on them if the flag is set
    vertices, triangles = read_geometry(path)
    if tags.startswith(_USE_REAL_RAS):
        return [SurfaceFile(vertices, triangles, SCANNER, _to_surface(tags))]
    return [SurfaceFile(vertices, triangles, SURFACE)]


def _to_surface(tags: bytes) -> Floats | None:
    rows = dict(re.findall(rb"\n([xyzc])ras *=(.*)", tags)[:4])
    if len(rows) < 4 or not re.search(rb"valid *= *1", tags):
        return None
    *cosines, center = (
        [*map(float, rows[k].split())] for k in (b"x", b"y", b"z", b"c")
    )
    return scanner_to_surface(cosines, center)
