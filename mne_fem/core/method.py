"""The options that choose the numerical method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime.arguments import check_positive
from ..solvers.pcg import PRECONDITIONERS
from ..source_models.protocol import SourceModel
from ..source_models.table import SOURCE_MODELS, traits


@dataclass(frozen=True)
class DiscontinuousGalerkin:
    """The parameters of ``method="dg"``.

    Parameters
    ----------
    penalty : float
        The penalty on jumps, as a multiple of a bound that is computed for each
        face. Any value above 1 is stable on any mesh.
    conservative : bool
        Whether MEG uses the flux that conserves charge, and not ``-sigma grad(u)``.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> method = mne_fem.DiscontinuousGalerkin(penalty=4.0)
    >>> fwd = mne_fem.make_forward_solution(
    ...     info, trans, src, model, meg=False, method=method
    ... )
    >>> fwd["sol"]["data"].shape == (64, 3 * fwd["nsource"])
    True
    """

    penalty: float = 2.0
    conservative: bool = True

    def __post_init__(self) -> None:
        check_positive(self.penalty, "penalty")


def check_options(
    source_model: Any,
    method: str | DiscontinuousGalerkin,
    order: int | None,
    solver: str,
) -> None:
    """Refuse unknown options, and combinations that no mesh supports."""
    options: list[tuple[str, Any, tuple[object, ...], type | tuple[()]]] = [
        ("source_model", source_model, ("auto", *SOURCE_MODELS), SourceModel),
        ("method", method, ("cg", "dg"), DiscontinuousGalerkin),
        ("order", order, (None, 1, 2), ()),
        ("solver", solver, tuple(PRECONDITIONERS), ()),
    ]
    for name, value, allowed, kind in options:
        if not isinstance(value, kind) and not (
            np.ndim(value) == 0 and value in allowed
        ):
            raise ValueError(f"{name} must be one of {list(allowed)}, got {value!r}.")
    if method == "cg":
        return
    chosen = SOURCE_MODELS.get(source_model, source_model)
    if order == 2 or (chosen != "auto" and not traits(chosen).discontinuous):
        names = [n for n, kind in SOURCE_MODELS.items() if traits(kind).discontinuous]
        refused = "order=2" if order == 2 else f"source_model={traits(chosen).name!r}"
        raise ValueError(
            f'method="dg" does not support {refused}. It supports order=1, on '
            f"hexahedra and tetrahedra, with the source models {['auto', *names]}."
        )
