"""Text files, as editors and other systems save them."""

import codecs
import re
import shutil
from pathlib import Path


def plain_text(content: bytes, strip: bool = True) -> bytes:
    """Return text as UTF-8, with no byte-order mark and with Unix line ends."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).replace(b"\xc2\xa0", b" ")
    content = re.sub(rb"\r+\n?", b"\n", content).rstrip(b"\x1a")
    return content.strip() + b"\n" if strip else content


def plain_copy(path: Path, folder: Path) -> Path:
    """Return the path, or that of a copy without what text editors add."""
    with path.open("rb") as file:
        start = file.read(2**16)
    if not start:
        raise ValueError("it is empty")
    wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not wide and re.search(rb'\0|\nBINARY|encoding="raw"', start):
        return path
    # Only titles and names can be outside ASCII, so their code page does not matter.
    copy = folder / path.name
    with (
        path.open(encoding="utf-16" if wide else "utf-8-sig", errors="replace") as text,
        copy.open("w", encoding="utf-8", newline="\n") as plain,
    ):
        plain.write(text.read(2**16).lstrip())
        shutil.copyfileobj(text, plain)
    return copy
