"""GIFTI."""

import re
from pathlib import Path

import numpy as np

from ..._runtime.arrays import Floats, Numbers
from ..text import plain_text
from .limits import check_counts


def read_gifti(path: Path) -> tuple[Floats, Numbers]:
    """Read a file with one set of points and one of triangles."""
    from nibabel.gifti import GiftiImage

    content = plain_text(path.read_bytes())
    for tag in re.findall(rb"<DataArray\s[^<>]*", content):
        sides = re.findall(rb"Dim\d\s*=\s*[\"']\s*(\d+)", tag)
        rows = [int(np.prod([float(side) for side in sides]) / 3)]
        check_counts(*((rows, []) if b"POINTSET" in tag else ([], rows)))
    content = re.sub(rb"^<\?xml[^>]*>", b"", content).decode(errors="replace").encode()
    image = GiftiImage.from_bytes(content.lstrip())
    found = [image.get_arrays_from_intent(kind) for kind in ("pointset", "triangle")]
    if [len(arrays) for arrays in found] != [1, 1]:
        raise ValueError("it does not hold one set of points and one of triangles")
    return found[0][0].data, found[1][0].data
