"""What a head model holds, as text and as HTML."""

from html import escape

import numpy as np

from .._runtime.tables import html_table
from .head import Head


def _size(head: Head) -> str:
    mesh = head.mesh
    subject = "" if head.subject is None else f"{head.subject}, "
    cells = f"{len(mesh.cells):,} {mesh.shape.name}"
    return f"{subject}{cells}, {len(mesh.vertices):,} vertices"


def _rows(head: Head) -> list[tuple[str, str, str, str]]:
    labels, n_tissues = head.mesh.labels, len(head.tissues)
    n_cells = np.bincount(labels, minlength=n_tissues)
    n_tensors = np.bincount(head.tensor_owners, minlength=n_tissues)
    rows = []
    for tissue, cells, tensors in zip(head.tissues, n_cells, n_tensors, strict=True):
        if isinstance(tissue.conductivity, tuple):
            value = "{:g} radial and {:g} tangential S/m".format(*tissue.conductivity)
        else:
            value = f"{tissue.conductivity:g} S/m"
        if tensors:
            value = f"{tensors:,} tensors" + (f", else {value}" * int(tensors < cells))
        rows.append((tissue.name, value, f"{cells:,}", "yes" * tissue.sources))
    return rows


def as_text(head: Head) -> str:
    """Return a head's size and tissues on one line."""
    tissues = "; ".join(
        f"{name}: {value}" + (", sources" if sources else "")
        for name, value, _, sources in _rows(head)
    )
    return f"<HeadModel | {_size(head)} | {tissues}>"


def as_html(head: Head) -> str:
    """Return a table with a row for each tissue."""
    table = html_table([("Tissue", "Conductivity", "Cells", "Sources"), *_rows(head)])
    return f"<p><b>HeadModel</b>: {escape(_size(head))}</p>{table}"
