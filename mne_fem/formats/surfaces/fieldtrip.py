"""FieldTrip's boundaries: a head model's ``bnd``, or what ``ft_prepare_mesh`` made."""

from pathlib import Path

import numpy as np

from ..._runtime.arrays import Floats
from ..fieldtrip import frame_in_history, read_frame, read_scale
from ..matlab import Struct, as_struct, numbers, read_struct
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
    cond = numbers(struct.get("cond"))
    if len(cond) == 2 * len(vertices):
        cond = _inner_sides(cond.reshape(2, -1), vertices)
    values = cond.tolist() or [None] * len(vertices)
    if len(values) != len(vertices):
        raise ValueError(f"its cond has {len(values)} values for {len(vertices)} bnd")
    frame = read_frame(struct) or read_frame(parts) or frame_in_history(struct)
    scale = read_scale(struct) or read_scale(parts)
    return [
        SurfaceFile(points, np.asarray(corners, float) - 1, frame, None, scale, value)
        for points, corners, value in zip(vertices, triangles, values, strict=True)
    ]


def _inner_sides(cond: Floats, vertices: list[Floats]) -> Floats:
    """Read the ``cond`` of an hbf model: inside each boundary, and then outside it."""
    inside, outside = cond
    largest = np.argmax([np.ptp(points, axis=0).sum() for points in vertices])
    if outside[largest] or not np.isin(outside, [0, *inside]).all():
        raise ValueError(
            f"its cond, {cond.tolist()}, contradicts its boundaries. The second row, "
            "outside each, must be 0 for the largest and else a value of the first row"
        )
    return inside
