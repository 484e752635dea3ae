"""FieldTrip's meshes, and its SimBio and DUNEuro head models."""

import numpy as np

from ..._runtime.arrays import Floats, Numbers
from ..._runtime.log import warn
from ..fieldtrip import frame_in_history, read_frame, read_names, read_scale
from ..frames import UNRECORDED
from ..legend import Legend
from ..matlab import Struct, as_struct, numbers, texts
from .contents import MeshFile


def is_fieldtrip(struct: Struct) -> bool:
    """Tell whether a structure is one of FieldTrip's meshes."""
    return "tet" in struct or "hex" in struct


def is_fieldtrip_model(struct: Struct) -> bool:
    """Tell a head model from a mesh, by the ``type`` of ``ft_prepare_headmodel``."""
    return is_fieldtrip(struct) and "type" in struct


def read_fieldtrip(struct: Struct, label_name: str | None) -> MeshFile:
    """Read ``pos``, ``tet`` or ``hex``, ``tissue``, its names and conductivities."""
    vertices = struct["pnt" if "pnt" in struct else "pos"]
    cells = np.atleast_2d(struct["tet" if "tet" in struct else "hex"])
    older = [name for name in ("seg", "labels") if name in struct]
    key = label_name or (older[0] if older and "tissue" not in struct else "tissue")
    labels = np.ravel(struct[key])
    names = read_names(struct, key)
    values = dict(enumerate(numbers(struct.get("cond")).tolist(), 1))
    if labels.min() == 0 and labels.max() + 1 == max(len(names), len(values)):
        # For DUNEuro the labels may count from 0.
        names = {label - 1: name for label, name in names.items()}
        values = {label - 1: value for label, value in values.items()}
    tensors = None
    if not values and texts(struct.get("type")) == ["duneuro"]:
        values, tensors = _from_cfg(struct, labels)
    return MeshFile(
        vertices,
        cells.astype(float) - 1,
        labels,
        Legend(names, values),
        read_scale(struct),
        read_frame(struct) or frame_in_history(struct) or _unrecorded(struct, vertices),
        tensors,
    )


def _from_cfg(
    struct: Struct, labels: Numbers
) -> tuple[dict[int, float], Floats | None]:
    """Read ``cfg.conductivity``: 1 or 9 rows, and a column for each label in use."""
    given = numbers((as_struct(struct.get("cfg")) or {}).get("conductivity"))
    if not len(given):
        return {}, None
    present, indices = np.unique(labels.astype(int), return_inverse=True)
    if len(given) == len(present):
        return dict(zip(present.tolist(), given.tolist(), strict=True)), None
    if len(given) != 9 * len(present):
        raise ValueError(
            f"its cfg.conductivity has {len(given)} values for {len(present)} tissues"
        )
    tensors = given.reshape(9, -1).T.reshape(-1, 3, 3)
    means = np.cbrt(np.linalg.det(tensors))
    isotropic = np.isclose(tensors, means[:, None, None] * np.eye(3)).all(axis=(1, 2))
    values = {int(k): float(f"{v:.6g}") for k, v in zip(present, means, strict=True)}
    return values, (tensors * ~isotropic[:, None, None])[indices]


def _unrecorded(struct: Struct, vertices: Floats) -> str | None:
    """Return the frame of a mesh that names none. A head model has lost its own."""
    if not is_fieldtrip_model(struct):
        return None
    along_x, along_y = np.ptp(vertices, axis=0)[:2]
    if along_x > 1.05 * along_y:  # a head is some 20 % longer than it is wide
        warn(
            "FieldTrip dropped the mesh's coordsys from this head model. It is longer "
            "in x than in y, so x seems to point to the nose, as in ctf coordinates. "
            "The model keeps them: so must src, and trans must lead to them. To settle "
            "it, set headmodel.coordsys = mesh.coordsys before saving."
        )
    return UNRECORDED
