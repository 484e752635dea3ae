"""The text format ``.tri``."""

from pathlib import Path

import numpy as np

from ..._runtime.arrays import Floats
from ..text import decode
from .contents import SurfaceFile
from .limits import check_counts


def read_tri(path: Path) -> list[SurfaceFile]:
    """Read FreeSurfer's dialect, numbered from 1, or OpenMEEG's, numbered from 0."""
    lines = decode(path.read_bytes()).strip().split("\n")
    rows = [(i, line.partition("#")[0].split()) for i, line in enumerate(lines, 1)]
    rows = [row for row in rows if row[1]]
    from_zero = bool(rows) and rows[0][1][0] == "-"
    tables: list[Floats] = []
    start = 0
    for what, widths in (("vertices", (3, 4, 6, 7)), ("triangles", (3, 4))):
        if start >= len(rows):
            raise ValueError(f"it ends before its {what}")
        line, header = rows[start][0], rows[start][1][from_zero:]
        if len(set(header)) != 1 or not header[0].isdecimal():
            raise ValueError(f"line {line} should give the number of {what}")
        count = int(header[0])
        check_counts(*(([], [count]) if tables else ([count], [])))
        block = rows[start + 1 : start + 1 + count]
        if len(block) < count:
            raise ValueError(f"it ends after {len(block)} of its {count} {what}")
        tables.append(_table(block, widths))
        start += 1 + count
    if start < len(rows):
        raise ValueError(f"line {rows[start][0]} comes after the last triangle")
    return [SurfaceFile(tables[0], tables[1] - (not from_zero))]


def _table(rows: list[tuple[int, list[str]]], widths: tuple[int, ...]) -> Floats:
    """Return three numbers of each row, leaving out a leading index and normals."""
    table = np.empty((len(rows), 3))
    for i, (line, words) in enumerate(rows):
        try:
            if len(words) not in widths or len(words) != len(rows[0][1]):
                raise ValueError
            table[i] = [float(word) for word in words[len(words) % 3 :][:3]]
        except ValueError:
            text = " ".join(words)[:60]
            raise ValueError(
                f"line {line} is not the numbers expected: {text!r}"
            ) from None
    return table
