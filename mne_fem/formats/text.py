"""Text files, as editors, spreadsheets and other systems save them."""

import csv
import re
import shutil
from pathlib import Path

import chardet

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "cp1252")
_DELIMITERS = list("\t;|, ")
_DECIMAL_COMMA = re.compile(r"(?<![^\s;|])([+-]?\d*),(?=\d+([eE][+-]?\d+)?(?![^\s;|]))")
_TWO_NUMBERS = re.compile(r'([\s;|,"]{1,80}[+-]?[\d.]+([eE][+-]?\d+)?(?![^\s;|,"])){2}')
_SAMPLE = 2**16  # bytes at the start of a large file that tell its encoding


def _encoding(content: bytes) -> str | None:
    """Return the name of a text's encoding, or None if it is not text."""
    return chardet.detect(content, include_encodings=_ENCODINGS)["encoding"]


def decode(content: bytes) -> str:
    """Return the text, with no byte-order mark and with Unix line ends."""
    text = content.decode(_encoding(content) or "utf-8", "replace")
    text = text.replace("\ufeff", "").replace("\N{NO-BREAK SPACE}", " ")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def plain_text(content: bytes) -> bytes:
    """Return `decode`'s text as UTF-8, for readers that take bytes."""
    return (decode(content).strip() + "\n").encode()


def split_table(text: str) -> list[tuple[int, list[str]]]:
    """Return the number and the cells of each line of a table of numbers.

    Blank lines, and empty cells at the end of a line, are left out.
    """
    from clevercsv import Detector  # slow to load

    # Titles, padding and decimal commas would mislead the detector.
    lines = text.split("\n")
    data = [line.strip() for line in lines if _TWO_NUMBERS.search(line)] or lines
    sample = re.sub(r" *([\t;|,]) *| +", lambda m: m[1] or " ", "\n".join(data[-100:]))
    sample = _DECIMAL_COMMA.sub(r"\1.", sample)
    dialect = Detector().detect(sample, delimiters=_DELIMITERS, method="consistency")
    delimiter = dialect.delimiter if dialect and dialect.delimiter else " "
    rows = []
    for number, line in enumerate(lines, 1):
        line = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows


def plain_copy(path: Path, folder: Path) -> Path:
    """Return a binary file's path, or that of a text file's copy in UTF-8."""
    with path.open("rb") as file:
        start = file.read(_SAMPLE)
    if not start:
        raise ValueError("it is empty")
    encoding = _encoding(start) or "utf-8"
    if re.search(r'\0|\nBINARY|encoding="raw"', start.decode(encoding, "replace")):
        return path
    copy = folder / path.name
    with (
        path.open(encoding=encoding, errors="replace") as text,
        copy.open("w", encoding="utf-8", newline="\n") as plain,
    ):
        plain.write(text.read(_SAMPLE).lstrip())
        shutil.copyfileobj(text, plain)
    return copy
