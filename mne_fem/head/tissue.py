"""A tissue and its conductivity."""

from dataclasses import dataclass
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

    @property
    def _is_skull(self) -> bool:
        return any(word in self.name.lower() for word in ("skull", "bone"))
