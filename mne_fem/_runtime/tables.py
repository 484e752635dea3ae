"""Lists and tables of text, for terminals and for HTML."""

from collections.abc import Iterable, Sequence
from html import escape
from textwrap import fill
from typing import TypeAlias

Rows: TypeAlias = Sequence[Sequence[str]]  # the first one is the header


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join names for a message."""
    names = list(map(str, items))
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def text_table(rows: Rows, n_left: int = 1) -> str:
    """Align columns: the first `n_left` to the left and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i < n_left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in (rows[0], ["-" * width for width in widths], *rows[1:])
    )


def html_table(rows: Rows) -> str:
    """Return a table element in which every cell is shown as plain text."""
    lines = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
    ]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<table class="table table-sm">{body}</table>'


class Table:
    """A result that is shown as a table with remarks under it, in text and in HTML."""

    _n_left = 1  # columns that are aligned to the left

    def _rows(self) -> Rows:
        raise NotImplementedError

    def _remarks(self) -> Sequence[str]:
        return ()

    def __repr__(self) -> str:
        remarks = (fill(remark, 80) for remark in self._remarks())
        return "\n".join([text_table(self._rows(), self._n_left), *remarks])

    def _repr_html_(self) -> str:
        remarks = (f"<p>{escape(remark)}</p>" for remark in self._remarks())
        return html_table(self._rows()) + "".join(remarks)


class Summary(Table):
    """A result that is shown as named values: one line of text, or a table in HTML."""

    def _summary(self) -> dict[str, str]:
        raise NotImplementedError

    def _rows(self) -> Rows:
        return [(type(self).__name__, ""), *self._summary().items()]

    def __repr__(self) -> str:
        parts = [type(self).__name__, *self._summary().values(), *self._remarks()]
        return f"<{' | '.join(parts)}>"
