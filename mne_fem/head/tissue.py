"""A tissue and its conductivity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

Conductivity: TypeAlias = float | tuple[float, float]


def check_conductivity(value: Any, name: str) -> Conductivity:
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

    def _named(self, *words: str) -> bool:
        return any(word in self.name.lower() for word in words)

    @property
    def _is_skull(self) -> bool:
        return self._named("skull", "bone")

    @property
    def _is_scalp(self) -> bool:
        return self._named("scalp", "skin")

    @property
    def _is_intracranial(self) -> bool:
        words = ("brain", "grey", "gray", "white", "csf", "cereb", "ventric")
        named = self._named(*words) or self.name.lower() in ("gm", "wm")
        return (self.sources or named) and not self._is_skull

    @property
    def _mean_conductivity(self) -> float:
        """The geometric mean over the three directions."""
        radial, tangential = np.broadcast_to(self.conductivity, 2)
        return float(np.cbrt(radial * tangential**2))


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


def with_values(tissues: Sequence[Tissue], values: Any) -> tuple[Tissue, ...]:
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
