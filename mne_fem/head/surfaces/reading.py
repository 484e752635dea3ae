"""Surfaces in the forms that users hold them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ...mesh.surface import Surface
from ..units import unit_scale

_BEM_NAMES = {
    FIFF.FIFFV_BEM_SURF_ID_BRAIN: "inner_skull",
    FIFF.FIFFV_BEM_SURF_ID_SKULL: "outer_skull",
    FIFF.FIFFV_BEM_SURF_ID_HEAD: "outer_skin",
}


def load_surfaces(surfaces: Any, unit: str) -> list[Surface]:
    """Return a list of surfaces in any form as named surfaces in metres."""
    found = [_load(item, f"surface {i + 1}") for i, item in enumerate(surfaces)]
    scale = unit_scale(np.vstack([s.vertices for s in found]), unit, "the surfaces")
    return [Surface(scale * s.vertices, s.triangles, s.name) for s in found]


def _load(item: Any, name: str) -> Surface:
    if isinstance(item, str | os.PathLike):
        item, name = mne.read_surface(item), Path(item).stem
    if isinstance(item, Mapping):
        return Surface(item["rr"], item["tris"], _BEM_NAMES.get(item.get("id"), name))
    return Surface(item[0], item[1], name)
