"""The arguments that `make_forward_solution` and `make_transfer` share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._runtime.threads import count_threads
from ..core.method import DiscontinuousGalerkin, check_options
from ..source_models.protocol import SourceModel
from .alignment import ON_INSIDE
from .electrodes.group import GroupsLike, as_groups
from .electrodes.wiring import MontageLike


class Options(NamedTuple):
    """Their values, with their defaults."""

    meg: bool = True
    eeg: bool = True
    ignore_ref: bool = False
    n_jobs: int | None = None
    on_inside: str = "raise"
    source_model: str | SourceModel = "auto"
    method: str | DiscontinuousGalerkin = "cg"
    order: int | None = None
    solver: str = "amg"
    montage: MontageLike = None
    electrodes: GroupsLike = None


def check(options: Options) -> None:
    """Refuse options that are wrong whatever the head."""
    check_options(options.source_model, options.method, options.order, options.solver)
    count_threads(options.n_jobs)
    as_groups(options.electrodes)
    if options.on_inside not in ON_INSIDE:
        raise ValueError(
            f"on_inside must be one of {list(ON_INSIDE)}, got {options.on_inside!r}."
        )


def named_options(options: Mapping[str, Any]) -> Options:
    """Gather options that were passed by name, and refuse unknown ones."""
    if unknown := sorted(options.keys() - set(Options._fields)):
        raise TypeError(
            f"Unknown option {unknown[0]!r}. The options are those of make_transfer: "
            f"{', '.join(Options._fields)}."
        )
    return Options(**options)
