"""The fields that FieldTrip's structures share."""

import re

import numpy as np

from .._runtime.arrays import Floats
from .._runtime.log import warn
from .frames import frame_named
from .matlab import Struct, numbers, texts

_METRES = {"m": 1.0, "dm": 1e-1, "cm": 1e-2, "mm": 1e-3}
_PLACEHOLDER = re.compile(r"(tissue)?[ _]?\d*")  # what FieldTrip calls unnamed labels


def _one_text(struct: Struct, key: str) -> str:
    found = {text.lower() for text in texts(struct.get(key))} - {""}
    if len(found) > 1:
        raise ValueError(f"its parts differ in {key}, which is {sorted(found)}")
    return found.pop() if found else ""


def read_scale(struct: Struct) -> float | None:
    """Return the structure's unit in m, if it gives one."""
    unit = _one_text(struct, "unit")
    if unit not in ("", "unknown", *_METRES):
        raise ValueError(f"its unit is {unit!r}, and not one of {list(_METRES)}")
    return _METRES.get(unit)


def read_frame(struct: Struct) -> str | None:
    """Return the structure's coordinate system, if it gives one."""
    return frame_named(_one_text(struct, "coordsys"))


def read_names(struct: Struct, key: str) -> dict[int, str]:
    """Return the names of the labels in the field ``key``, which count from 1."""
    names = enumerate(texts(struct.get(f"{key}label")), 1)
    return {label: name for label, name in names if not _PLACEHOLDER.fullmatch(name)}


def read_conductivities(struct: Struct) -> Floats:
    """Return the field ``cond``, which may be empty."""
    values = numbers(struct.get("cond"))
    if len(values) > 1 and np.max(values) < 0.01:
        warn(
            f"The file's conductivities, {values.tolist()}, are taken to be in S/m. "
            "If they are in S/mm, every potential will be 1000 times too large."
        )
    return values
