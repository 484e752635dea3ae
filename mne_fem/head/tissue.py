"""A tissue and its conductivity."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from .._runtime.arrays import Array

Conductivity: TypeAlias = float | tuple[float, float]


def check_conductivity(value: object, name: str) -> Conductivity:
    """Return a float or a (radial, tangential) pair, or say why it is neither."""
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape not in ((), (2,)):
        raise ValueError(
            f"The conductivity of {name} must be a number in S/m or a "
            f"(radial, tangential) pair, got {value!r}."
        )
    if not (np.isfinite(numbers) & (numbers > 0)).all():
        raise ValueError(
            f"The conductivity of {name} must be positive and finite, got {value!r}. "
            "Give it in S/m, such as 0.3 for the brain or 0.006 for the skull."
        )
    return (float(numbers[0]), float(numbers[1])) if numbers.ndim else float(numbers)


@dataclass(frozen=True)
class Tissue:
    """One compartment of a head model.

    Parameters
    ----------
    name : str
        Its name. A name that contains "skull" or "bone" marks the tissue as skull.
    conductivity : float | tuple of float
        In S/m: one number, or a ``(radial, tangential)`` pair for a shell.
    sources : bool
        Whether dipoles may lie in it.

    Examples
    --------
    >>> brain = mne_fem.Tissue("brain", 0.33, sources=True)
    >>> skull = mne_fem.Tissue("skull", (0.004, 0.04))
    >>> scalp = mne_fem.Tissue("scalp", 0.43)
    >>> model = mne_fem.make_sphere_model([0.08, 0.085, 0.09], [brain, skull, scalp])
    >>> model.tissues[1]
    Tissue(name='skull', conductivity=(0.004, 0.04), sources=False)
    """

    name: str
    conductivity: Conductivity
    sources: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(f"A tissue's name must be some text, got {self.name!r}.")
        value = check_conductivity(self.conductivity, self.name)
        object.__setattr__(self, "conductivity", value)
        object.__setattr__(self, "sources", bool(self.sources))


def is_named(tissue: Tissue, *words: str) -> bool:
    """Tell whether its name holds one of these words."""
    return any(word in tissue.name.lower() for word in words)


def is_source(tissue: Tissue) -> bool:
    """Tell whether it is marked as holding dipoles."""
    return tissue.sources


def is_skull(tissue: Tissue) -> bool:
    """Tell whether it is bone."""
    return is_named(tissue, "skull", "bone")


def is_scalp(tissue: Tissue) -> bool:
    """Tell whether it is skin."""
    return is_named(tissue, "scalp", "skin")


def is_intracranial(tissue: Tissue) -> bool:
    """Tell whether it lies inside the skull."""
    words = ("brain", "grey", "gray", "white", "csf", "cereb", "ventric")
    named = is_named(tissue, *words) or tissue.name.lower() in ("gm", "wm")
    return (tissue.sources or named) and not is_skull(tissue)


def is_shell(tissue: Tissue) -> bool:
    """Tell whether it has a radial and a tangential conductivity."""
    return isinstance(tissue.conductivity, tuple)


def mean_conductivity(tissue: Tissue) -> float:
    """Return the geometric mean over the three directions, S/m."""
    radial, tangential = np.broadcast_to(tissue.conductivity, 2)
    return float(np.cbrt(radial * tangential**2))


def each(tissues: Sequence[Tissue], question: Callable[[Tissue], float]) -> Array:
    """Return the answer for each tissue, (n_tissues,)."""
    return np.array([question(tissue) for tissue in tissues])


def check_names(tissues: Sequence[Tissue]) -> None:
    """Refuse different tissues that share a name."""
    for tissue in tissues:
        if any(other.name == tissue.name and other != tissue for other in tissues):
            raise ValueError(
                f"Two different tissues are named {tissue.name!r}. Rename one."
            )


def find_tissues(tissues: Sequence[Tissue], names: str | Sequence[str]) -> list[int]:
    """Return the indices of the tissues with this name, or these names."""
    known = [tissue.name for tissue in tissues]
    names = list(names) if isinstance(names, list | tuple | set) else [names]  # type: ignore[list-item]
    for name in names:
        if name not in known:
            raise ValueError(f"There is no tissue {name!r}. The model has {known}.")
    return [i for i, name in enumerate(known) if name in names]


def with_values(
    tissues: Sequence[Tissue], values: Mapping[str, Any]
) -> tuple[Tissue, ...]:
    """Return the tissues with new conductivities, given by name."""
    if not isinstance(values, Mapping):
        example = {tissues[-1].name: tissues[-1].conductivity}
        raise TypeError(
            f"Give conductivities by tissue name, as in {example}, not as {values!r}."
        )
    find_tissues(tissues, list(values))
    return tuple(
        replace(t, conductivity=values.get(t.name, t.conductivity)) for t in tissues
    )
