"""FieldTrip's boundaries: a head model's ``bnd``, or what ``ft_prepare_mesh`` made."""

from pathlib import Path

import numpy as np

from ..fieldtrip import read_conductivities, read_frame, read_scale
from ..matlab import Struct, as_struct, read_struct
from .contents import SurfaceFile


def read_fieldtrip(path: Path) -> list[SurfaceFile]:
    """Read a ``.mat`` file. A head model goes before the mesh that it was made from."""
    readers = [
        (lambda struct: "bnd" in struct and "type" in struct, _read),
        (lambda struct: "tri" in struct, _read),
        (lambda struct: "bnd" in struct, _read),
    ]
    return read_struct(path, "surface", readers)


def _read(struct: Struct) -> list[SurfaceFile]:
    parts = as_struct(struct.get("bnd")) or struct
    vertices, triangles = parts["pnt" if "pnt" in parts else "pos"], parts["tri"]
    if not isinstance(vertices, list):
        vertices, triangles = [vertices], [triangles]
    values = read_conductivities(struct).tolist() or [None] * len(vertices)
    if len(values) != len(vertices):
        raise ValueError(f"its cond has {len(values)} values for {len(vertices)} bnd")
    frame = read_frame(struct) or read_frame(parts)
    scale = read_scale(struct) or read_scale(parts)
    return [
        SurfaceFile(points, np.asarray(corners, float) - 1, frame, None, scale, value)
        for points, corners, value in zip(vertices, triangles, values, strict=True)
    ]
