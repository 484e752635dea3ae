"""FieldTrip's meshes, and its SimBio and DUNEuro head models."""

import numpy as np

from ..fieldtrip import read_conductivities, read_frame, read_names, read_scale
from ..legend import Legend
from ..matlab import Struct
from .contents import MeshFile


def is_fieldtrip(struct: Struct) -> bool:
    """Tell whether a structure is such a mesh."""
    return "tet" in struct or "hex" in struct


def read_fieldtrip(struct: Struct, label_name: str | None) -> MeshFile:
    """Read ``pos``, ``tet`` or ``hex``, ``tissue``, ``tissuelabel`` and ``cond``."""
    cells = np.atleast_2d(struct["tet" if "tet" in struct else "hex"])
    older = [name for name in ("seg", "labels") if name in struct]
    key = label_name or (older[0] if older and "tissue" not in struct else "tissue")
    labels = np.ravel(struct[key])
    names = read_names(struct, key)
    values = dict(enumerate(read_conductivities(struct).tolist(), 1))
    if labels.min() == 0 and labels.max() + 1 == max(len(names), len(values)):
        # For DUNEuro the labels may count from 0.
        names = {label - 1: name for label, name in names.items()}
        values = {label - 1: value for label, value in values.items()}
    return MeshFile(
        struct["pnt" if "pnt" in struct else "pos"],
        cells.astype(float) - 1,
        labels,
        Legend(names, values),
        read_scale(struct),
        read_frame(struct),
    )
