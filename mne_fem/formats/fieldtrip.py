"""The fields that FieldTrip's structures share."""

from collections.abc import Mapping

from .._runtime.log import logger
from .frames import frame_named
from .legend import is_placeholder
from .matlab import Struct, texts
from .units import FILE_METRES, METRES


def _one_text(struct: Struct, key: str) -> str:
    found = {text.lower() for text in texts(struct.get(key))} - {""}
    if len(found) > 1:
        raise ValueError(f"its parts differ in {key}, which is {sorted(found)}")
    return found.pop() if found else ""


def read_scale(struct: Struct) -> float | None:
    """Return the structure's unit in m, if it gives one."""
    unit = _one_text(struct, "unit")
    if unit not in ("", "unknown", *FILE_METRES):
        raise ValueError(f"its unit is {unit!r}, and not one of {list(METRES)}")
    return FILE_METRES.get(unit)


def read_frame(struct: Struct) -> str | None:
    """Return the structure's coordinate system, if it gives one."""
    return frame_named(_one_text(struct, "coordsys"))


def frame_in_history(struct: Struct) -> str | None:
    """Return the coordinate system that the latest step in ``cfg`` names."""
    cfg = struct.get("cfg")
    while isinstance(cfg := cfg[0] if isinstance(cfg, list) and cfg else cfg, Mapping):
        if frame := read_frame(cfg):
            logger.info(f"The file has no coordsys, but its history says {frame}.")
            return frame
        cfg = cfg.get("previous")
    return None


def read_names(struct: Struct, key: str) -> dict[int, str]:
    """Return the names of the labels in the field ``key``, which count from 1."""
    names = enumerate(texts(struct.get(f"{key}label")), 1)
    return {label: name for label, name in names if not is_placeholder(name)}
