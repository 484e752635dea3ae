"""A head model from a FreeSurfer subject's files."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mne.utils import get_subjects_dir, verbose

from .from_surfaces import surface_model
from .model import HeadModel
from .surfaces.compartments import find_compartments
from .surfaces.naming import as_list, surface_tissues
from .surfaces.reading import load_surfaces
from .surfaces.sizes import check_resolution
from .tissue import Tissue, with_values

_LAYERS = ("inner_skull", "outer_skull", "outer_skin")
_DEFAULTS = (Tissue("brain", 0.3, True), Tissue("skull", 0.006), Tissue("scalp", 0.3))


@verbose
def make_subject_model(
    subject: str,
    subjects_dir: str | os.PathLike[str] | None = None,
    *,
    conductivity: Any = None,
    aseg: Any = None,
    resolution: float | None = None,
    repair: bool = False,
    verbose: bool | str | int | None = None,
) -> HeadModel:
    """Make a head model from a FreeSurfer subject's BEM surfaces."""
    edge = check_resolution(resolution)
    root = Path(get_subjects_dir(subjects_dir, raise_error=True))
    detailed = aseg is not None and aseg is not False
    given = None if detailed else conductivity
    if given is None or isinstance(given, Mapping):
        given = with_values(_DEFAULTS, given or {})
    count = 3 if hasattr(given, "__len__") and len(given) != 1 else 1
    values = as_list(given, count, "BEM surfaces")
    head = find_compartments(load_surfaces(_paths(root / subject, count), "mm"))
    if detailed:
        from .aseg import make_aseg_model

        return make_aseg_model(head, aseg, subject, root, conductivity, edge)
    return surface_model(head, surface_tissues(values, head.nesting), edge, subject)


def _paths(folder: Path, count: int) -> list[Path]:
    return [folder / "bem" / f"{name}.surf" for name in _LAYERS[:count]]
