"""The record, as JSON in ``fwd["info"]["command_line"]``.

That is the one free text of a Forward that both FIF and HDF5 keep. docs/howto/
provenance.rst lists the keys.
"""

import json
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import mne
import numpy as np

from ... import __version__
from ...core.discretization import Discretization
from ...head.head import Head
from ...head.provenance import as_json, without_folders
from ...source_models.table import traits

Record = Mapping[str, Any]
PREFIX = "mne_fem.make_forward_solution "
_SAMPLE = 2000  # cells whose edges are measured


def versions() -> dict[str, Any]:
    """Return the start of every record."""
    return {"mne_fem": __version__, "mne": mne.__version__}


def head_record(head: Head) -> dict[str, Any]:
    """Return how a head was made, its conductivities and its resolution."""
    mesh, maps = head.mesh, head.maps
    with_tensors = set(np.unique(head.tensor_owners).tolist())
    inner = np.flatnonzero(head.source_cells)
    inner = inner if len(inner) else np.arange(len(mesh.cells))
    corners = mesh.vertices[mesh.cells[inner[:: len(inner) // _SAMPLE + 1]]]
    edges = np.diff(corners[:, mesh.shape.edges], axis=2)[:, :, 0]
    # By volume, or else the many small cells around electrodes would decide it.
    lengths = np.linalg.norm(edges, axis=2).mean(axis=1)
    median = np.percentile(lengths, 50, method="inverted_cdf", weights=lengths**3)
    voxels = [np.cbrt(abs(np.linalg.det(own.affine[:3, :3]))) for own in maps]
    return {
        "steps": [],
        **head.provenance,
        "subject": head.subject,
        "tissues": [
            {
                "name": tissue.name,
                "conductivity": as_json(tissue.conductivity),
                "sources": bool(tissue.sources),
                "tensors": i in with_tensors,
            }
            for i, tissue in enumerate(head.tissues)
        ],
        "cells": mesh.shape.name,
        "n_cells": len(mesh.cells),
        "n_vertices": len(mesh.vertices),
        "edge_mm": _millimetres(median),
        "from_voxels": head.origin is not None,
        "congruent": bool(np.ptp(edges, axis=0).max() < 1e-7),
        "tissue_map_mm": _millimetres(min(voxels)) if voxels else None,
        "corrected": head.resolved_cells is not None,
    }


def _millimetres(metres: float) -> float:
    return float(f"{1e3 * metres:.3g}")


def solve_record(discretization: Discretization, **method: Any) -> dict[str, Any]:
    """Return the record of a head's discretisation, and of how it was solved."""
    model, continuous = discretization.source_model, discretization.continuous
    return versions() | {
        "head": head_record(discretization.head),
        "method": {
            "galerkin": "cg" if continuous else "dg",
            "dg": None if continuous else as_json(discretization.method),
            "order": discretization.order,
            "unknowns": int(discretization.space.size),
            "source_model": traits(model).name,
            "source_parameters": as_json(model),
            **as_json(method),
        },
    }


def with_warnings(record: Record, messages: Iterable[str]) -> dict[str, Any]:
    """Add warnings to a record, each once, leaving out those of its head."""
    steps = record.get("head", {}).get("steps", ())
    known = {text for step in steps for text in step["warnings"]}
    every = dict.fromkeys(
        [*record.get("warnings", ()), *map(without_folders, messages)]
    )
    return {**record, "warnings": [text for text in every if text not in known]}


def write_record(forward: mne.Forward, record: Record) -> None:
    """Put the record into a Forward, and take out what names a folder."""
    info = forward["info"]
    # Info refuses these keys, which only MNE's own forward is expected to set.
    dict.__setitem__(info, "command_line", PREFIX + json.dumps(record))
    dict.pop(info, "working_dir", None)
    for key in ("mri_file", "meas_file"):
        dict.__setitem__(info, key, PurePath(str(info[key])).name)


def read_record(forward: mne.Forward) -> dict[str, Any]:
    """Return a Forward's record."""
    text = forward["info"].get("command_line") or ""
    if not text.startswith(PREFIX):
        ours = text.startswith(PREFIX.strip())
        maker = "by a release that kept no record" if ours else "by another program"
        raise ValueError(
            f"This Forward does not say how it was made: it was computed {maker}. "
            "Compute it with mne_fem.make_forward_solution."
        )
    return dict(json.loads(text.removeprefix(PREFIX)))


def amend(forward: mne.Forward, messages: Iterable[str], **more: Any) -> mne.Forward:
    """Add a call's warnings, and other entries, to its Forward's record."""
    record = with_warnings(read_record(forward), messages)
    write_record(forward, record | as_json(more))
    return forward
