"""Tables of named positions, as programs, spreadsheets and people write them."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats
from .text import decode, split_table
from .units import METRES

_NAME_HEADERS = ("name", "label", "electrode", "contact", "channel", "ch", "chan")
_ANGLES = {"theta", "phi", "azimuth", "elevation", "radius"}
_MISSING = {"", "n/a", "#n/a", "na", "nan", "null", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
# SimNIBS writes no header: a point's kind, its coordinates and its name.
_SIMNIBS_KINDS = {"electrode", "referenceelectrode", "fiducial"}

_Row = tuple[int, list[str]]  # a line's number, and its cells


class PositionTable(NamedTuple):
    """The rows that have a position."""

    positions: dict[str, Floats]  # (3,) each, in the file's unit
    unit: str | None  # a key of METRES, if the header states it
    head_shape: list[Floats]  # the rows named "headshape", as in EGI's .sfp
    from_simnibs: bool  # whose positions are in the scanner's coordinates


def read_position_table(path: Path) -> PositionTable:
    """Read a name, x, y and z from each row. Columns go by their header, if any.

    The angles theta and phi, as BESA and EasyCap give them, lie on the unit sphere.
    """
    text = unicodedata.normalize("NFC", decode(path.read_bytes()))
    if "\0" in text:
        raise ValueError("it is not text. Save a spreadsheet as CSV")
    rows = split_table(text.replace("\N{MINUS SIGN}", "-"))
    columns, unit, rows, header = _find_columns(rows, path.suffix.lower() == ".xyz")
    positions: dict[str, Floats] = {}
    head_shape = []
    for number, cells in rows:
        if cells == header:
            continue
        if header and len(cells) > len(header) >= len(columns):
            raise ValueError(
                f"line {number} has {len(cells)} columns, and the header "
                f"{len(header)}. Decimal commas need tabs or semicolons between columns"
            )
        name, *xyz = (cells[i] if i < len(cells) else "" for i in columns)
        if all(cell.lower() in _MISSING for cell in xyz):
            continue
        if not name or not all(map(_NUMBER.fullmatch, xyz)):
            raise ValueError(
                f"line {number} should have a name and {len(xyz)} numbers, but has "
                f"{[name, *xyz]}. An unknown position has n/a for each"
            )
        position = np.array([float(cell.replace(",", ".")) for cell in xyz])
        if len(position) == 2:
            theta, phi = np.radians(position)
            position = np.r_[
                np.sin(theta) * np.r_[np.cos(phi), np.sin(phi)], np.cos(theta)
            ]
        if name.lower() == "headshape":
            head_shape.append(position)
        elif not np.array_equal(positions.setdefault(name, position), position):
            raise ValueError(f"line {number} gives {name} a second position")
    simnibs = not header and rows[0][1][0].lower() in _SIMNIBS_KINDS
    return PositionTable(positions, unit, head_shape, simnibs)


def _is_data(cells: list[str], count: int) -> bool:
    found = [_NUMBER.fullmatch(c) or c and c.lower() in _MISSING for c in cells]
    return len(cells) > count and sum(map(bool, found)) >= count


def _words(cell: str) -> set[str]:
    return set(re.findall("[a-z]+", re.sub("([a-z])([A-Z])", r"\1 \2", cell).lower()))


def _find_columns(
    rows: list[_Row], numbered: bool
) -> tuple[list[int], str | None, list[_Row], list[str]]:
    """Return the columns of name, x, y and z, their unit, the data and the header."""
    comments = ("#", "%", "//")
    data = [row for row in rows if not row[1][0].startswith(comments)]
    first = next((number for number, cells in data if _is_data(cells, 2)), np.inf)
    data, above = [r for r in data if r[0] >= first], [r for r in rows if r[0] < first]
    for line, header in reversed(above):
        if header[0] in comments:
            header = header[1:]
        words = [_words(cell) for cell in header]
        if axes := _axis_columns(words):
            units = {unit for i in axes for unit in words[i] & METRES.keys()}
            if len(units) > 1:
                raise ValueError(f"the header {header} has more than one unit")
            below = [r for r in above if r[0] > line and len(r[1]) == len(header)]
            columns = [_name_column(words, axes), *axes]
            return columns, next(iter(units), None), below + data, header
    if any(_words(" ".join(cells)) & _ANGLES for _, cells in above):
        raise ValueError("it has angles. Give the columns name, x, y and z")
    if not data:
        raise ValueError("it has no row with a name, x, y and z")
    cells = data[0][1]
    kinds = {row[0].lower() for _, row in data}
    if len(cells) >= 5 and (numbered or kinds & _SIMNIBS_KINDS):
        return [4, 1, 2, 3], None, data, []
    if any(sum(bool(_NUMBER.fullmatch(c)) for c in row[1:]) > 5 for _, row in data):
        raise ValueError("it has many columns of numbers. Add a header: name, x, y, z")
    name_last = len(cells) == 4 and not _NUMBER.fullmatch(cells[3])
    name_last &= bool(_NUMBER.fullmatch(cells[0]))
    return [3, 0, 1, 2] if name_last else [0, 1, 2, 3], None, data, []


def _axis_columns(words: list[set[str]]) -> list[int] | None:
    for letters in ("xyz", "ras"):
        found = []
        for letter in letters:
            exact = [i for i, w in enumerate(words) if w - METRES.keys() == {letter}]
            found.append(exact or [i for i, w in enumerate(words) if letter in w])
        if all(found) and len({columns[0] for columns in found}) == 3:
            if max(map(len, found)) > 1:
                raise ValueError("it has several sets of x, y and z. Keep one")
            return [columns[0] for columns in found]
    if {"theta"} in words and {"phi"} in words:
        return [words.index({"theta"}), words.index({"phi"})]
    return None


def _name_column(words: list[set[str]], axes: list[int]) -> int:
    others = [i for i in range(len(words)) if i not in axes]
    if not others:
        raise ValueError("its header has no column of names")
    for title in _NAME_HEADERS:
        titles = {title, title + "s"}
        if found := [i for i in others if words[i] & titles]:
            return min(found, key=lambda i: len(words[i]))
    return others[0]
