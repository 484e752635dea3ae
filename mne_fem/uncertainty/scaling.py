"""A head whose tissues conduct more or less, with their anisotropy kept."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from ..head.head import Head
from ..head.tissue import find_tissues, with_values


def conductivity_of(head: Head, name: str) -> float:
    """Return the number that stands for a tissue, S/m: for a shell, the radial one."""
    if not isinstance(name, str):
        raise TypeError(f"A tissue is given by its name, got {name!r}.")
    tissue = head.tissues[find_tissues(head.tissues, name)[0]]
    return float(np.ravel(tissue.conductivity)[0])


def scaled_head(
    head: Head, factors: Mapping[str, float], *, keep_sources: bool = False
) -> Head:
    """Multiply tissues' conductivities, and the tensors of their cells.

    With ``keep_sources``, a tissue that holds sources only because it conducts like
    the source tissue goes on holding them.
    """
    tissues = head.tissues
    if keep_sources:
        tissues = tuple(replace(t, sources=head.holds_sources(t)) for t in tissues)
    each = np.array([factors.get(tissue.name, 1.0) for tissue in tissues])
    values = {
        tissue.name: np.multiply(tissue.conductivity, factor).tolist()
        for tissue, factor in zip(tissues, each, strict=True)
    }
    tensors = head.tensors * each[head.tensor_owners, None, None]
    return replace(head, tissues=with_values(tissues, values), tensors=tensors)


def check_range(bounds: object, what: str) -> tuple[float, float]:
    """Return a lowest and a highest conductivity, or say why these are not."""
    if isinstance(bounds, list | tuple | np.ndarray) and np.shape(bounds) == (2,):
        low, high = bounds
        if isinstance(low, Real) and isinstance(high, Real):
            low, high = float(low), float(high)
            if 0 < low < high < np.inf:
                return low, high
    raise ValueError(
        f"{what} must be a lowest and a higher conductivity in S/m, both positive, "
        f"such as (0.002, 0.03), got {bounds!r}."
    )
