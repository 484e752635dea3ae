"""The fitted template that `make_subject` stores in a subject who has no MRI."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...formats.stored import is_fitted_template, made_from
from ...formats.subject_record import TEMPLATE_HEAD
from ...head.conductivity import with_conductivity
from ...head.head import Head
from ...head.storage import read_head
from ...meshing.surfaces.compartments import find_compartments
from ..shells import surface_head
from ..to_bem import boundary_of


def stored_template(folder: Path, conductivity: Any, edge: float | None) -> Head | None:
    """Return the head of `make_template_model`, if the subject is a fitted template.

    One conductivity or three ask for shells without CSF, which this head is not.
    """
    listed = not (conductivity is None or isinstance(conductivity, Mapping))
    if not is_fitted_template(folder) or listed and _count(conductivity) in (1, 3):
        return None
    head = read_head(folder / TEMPLATE_HEAD)
    head = replace(head, provenance={**head.provenance, **made_from(folder)})
    if edge is not None:
        layers = [
            boundary_of(head, head.mesh.labels <= number, tissue.name)
            for number, tissue in enumerate(head.tissues)
        ]
        meshed = surface_head(find_compartments(layers), head.tissues, edge)
        head = replace(meshed, provenance=head.provenance)
    return head if conductivity is None else with_conductivity(head, conductivity)


def _count(conductivity: Any) -> int:
    return len(conductivity) if hasattr(conductivity, "__len__") else 1
