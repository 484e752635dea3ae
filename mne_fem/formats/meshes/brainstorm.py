"""Brainstorm's ``tess_fem_*.mat``, in metres and in its subject coordinate system.

That system is CTF's. A row of ``Tensors`` holds the three eigenvectors of a cell's
conductivity, one after another, and then the three eigenvalues in S/m.
"""

import numpy as np

from ..._runtime.arrays import Floats, Numbers
from ..._runtime.log import warn
from ..frames import CTF
from ..legend import Legend
from ..matlab import Struct, texts
from .contents import MeshFile


def is_brainstorm(struct: Struct) -> bool:
    """Tell whether a structure is one of Brainstorm's meshes."""
    return "Vertices" in struct and "Elements" in struct


def read_brainstorm(struct: Struct, label_name: str | None) -> MeshFile:
    """Read ``Vertices``, ``Elements``, ``Tissue``, ``TissueLabels`` and ``Tensors``."""
    cells = np.atleast_2d(struct["Elements"]).astype(float) - 1
    labels = np.ravel(struct[label_name or "Tissue"])
    names = dict(enumerate(texts(struct.get("TissueLabels")), 1))
    values: dict[int, float] = {}
    tensors = None
    if np.size(rows := struct.get("Tensors", [])):
        tensors = _compose(np.atleast_2d(np.real(rows)).astype(float), len(labels))
        values = _take_isotropic(tensors, labels)
    legend = Legend({label: name for label, name in names.items() if name}, values)
    vertices = struct["Vertices"]
    return MeshFile(vertices, cells, labels, legend, 1.0, CTF, tensors, "brainstorm")


def _compose(rows: Floats, count: int) -> Floats:
    if rows.shape != (count, 12):
        raise ValueError(f"its Tensors have shape {rows.shape}, and not ({count}, 12)")
    rows = np.where(np.isfinite(rows).all(axis=1, keepdims=True), rows, 0)
    vectors, values = rows[:, :9].reshape(-1, 3, 3), rows[:, 9:]
    valid = (values > 0).all(axis=1) & (np.abs(np.linalg.det(vectors)) > 0.5)
    if not valid.all():
        warn(
            f"{(~valid).sum()} of the file's {count} tensors are not positive "
            "definite. Those cells take their tissue's conductivity."
        )
    return (vectors.swapaxes(1, 2) * (values * valid[:, None])[:, None]) @ vectors


def _take_isotropic(tensors: Floats, labels: Numbers) -> dict[int, float]:
    """Return each label's conductivity, and clear the tensors that only repeat it.

    Brainstorm gives a tensor to every cell, even in a uniform tissue.
    """
    sizes = np.cbrt(np.linalg.det(tensors))
    values = {}
    for label in np.unique(labels[sizes > 0]):
        cells = np.flatnonzero((labels == label) & (sizes > 0))
        values[int(label)] = value = float(f"{np.median(sizes[cells]):.6g}")
        deviations = np.abs(tensors[cells] - value * np.eye(3)).max(axis=(1, 2))
        tensors[cells[deviations < 1e-5 * value]] = 0
    return values
