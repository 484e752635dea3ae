"""A tissue and its conductivity."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from .._runtime.arrays import Array, Mask

Conductivity: TypeAlias = float | tuple[float, float]

# S/m, for every head that this package builds: Piastra et al.'s (2018) four layers,
# and the white and grey matter of FieldTrip's finite element tutorial.
CONDUCTIVITIES = {
    "white": 0.14,
    "grey": 0.33,
    "brain": 0.33,
    "csf": 1.79,
    "skull": 0.01,
    "scalp": 0.43,
}

ROLES = ("brain", "csf", "skull", "scalp", "other")
# The words that give a name its default role. The first role that has one of them wins,
# so "cortical bone" is skull, and "white fat" is not brain.
_WORDS = {
    "skull": "skull bone cranium compacta spongiosa diploe",
    "scalp": "scalp skin",
    "csf": "csf cerebrospinal ventricle ventricular",
    "other": "fat muscle eye air",
    "brain": "brain grey gray white gm wm cortex cerebrum cerebral cerebellum "
    "cerebellar",
}
# Words that are often joined to those without a mark, as in "compactbone".
_JOINED = "non extra inner outer compact spongy hard soft matter stem base fluid mid"
_KNOWN = "|".join(sorted(" ".join([*_WORDS.values(), _JOINED]).split(), key=len)[::-1])
_NEGATIONS = ("non", "not", "no", "extra")
# A tissue under this share of the brain's conductivity is a barrier. Bone has 1/15 to
# 1/80 of it, and fat about a quarter.
_BARRIER = 0.1
_INSULATOR = 1e-4  # under this share of the brain's conductivity, a tissue is air
# The radii, m, of the craniums whose tissues are about as thick as a human's. A preterm
# infant's is larger than the first, a rat's is 8 mm, and no human's reaches the second.
_HUMAN = 0.02, 0.1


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
        Its name.
    conductivity : float | tuple of float
        In S/m: one number, or a ``(radial, tangential)`` pair for a shell.
    sources : bool
        Whether dipoles may lie in it.
    role : "brain" | "csf" | "skull" | "scalp" | "other" | None
        What the tissue is. Brain and CSF lie inside the skull, ``mindist`` is measured
        to the skull, and electrodes lie on the scalp. None takes the role from whole
        words of the name, such as "bone", "skin", "white" or "ventricle". With no such
        word, a tissue that holds sources is brain, and any other is "other".

    Examples
    --------
    >>> brain = mne_fem.Tissue("brain", 0.33, sources=True)
    >>> skull = mne_fem.Tissue("skull", (0.004, 0.04))
    >>> scalp = mne_fem.Tissue("scalp", 0.43)
    >>> model = mne_fem.make_sphere_model([0.08, 0.085, 0.09], [brain, skull, scalp])
    >>> model.tissues[1]
    Tissue(name='skull', conductivity=(0.004, 0.04), sources=False)
    >>> mne_fem.Tissue("Knochen", 0.01, role="skull")
    Tissue(name='Knochen', conductivity=0.01, sources=False, role='skull')
    """

    name: str
    conductivity: Conductivity
    sources: bool = False
    role: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(f"A tissue's name must be some text, got {self.name!r}.")
        value = check_conductivity(self.conductivity, self.name)
        object.__setattr__(self, "conductivity", value)
        object.__setattr__(self, "sources", bool(self.sources))
        if not (self.role is None or isinstance(self.role, str) and self.role in ROLES):
            raise ValueError(
                f"The role of {self.name} must be one of {list(ROLES)}, or None to "
                f"take it from the name, got {self.role!r}."
            )

    def __repr__(self) -> str:
        shown = (f"{k}={v!r}" for k, v in vars(self).items() if v is not None)
        return f"Tissue({', '.join(shown)})"


def standard_tissues(*names: str) -> tuple[Tissue, ...]:
    """Return these tissues of `CONDUCTIVITIES`. Brain and grey matter hold sources."""
    return tuple(Tissue(n, CONDUCTIVITIES[n], n in ("brain", "grey")) for n in names)


@cache
def words_of(name: str) -> frozenset[str]:
    """Return a name's words in lower case, without those negated as in "non-brain"."""
    words = []
    for word in re.findall(r"[A-Z]+(?![a-z]{2})s?|[^\W\d_][^\W\dA-Z_]*", name):
        compound = re.fullmatch(f"(?:{_KNOWN})+s?", word := word.lower())
        words += re.findall(_KNOWN, word) if compound else [word]
    pairs = zip(["", *words], words, strict=False)
    return frozenset(word for before, word in pairs if before not in _NEGATIONS)


def role_of(tissue: Tissue) -> str:
    """Return a tissue's given role, or else the default for its name."""
    words = words_of(tissue.name)
    named = (role for role, own in _WORDS.items() if not words.isdisjoint(own.split()))
    default = next(named, "other")
    return tissue.role or (
        "brain" if default == "other" and tissue.sources else default
    )


def is_source(tissue: Tissue) -> bool:
    """Tell whether a tissue is marked as holding dipoles."""
    return tissue.sources


def is_skull(tissue: Tissue) -> bool:
    """Tell whether a tissue is bone."""
    return role_of(tissue) == "skull"


def is_scalp(tissue: Tissue) -> bool:
    """Tell whether a tissue is scalp."""
    return role_of(tissue) == "scalp"


def is_intracranial(tissue: Tissue) -> bool:
    """Tell whether a tissue lies inside the skull."""
    return role_of(tissue) in ("brain", "csf")


def is_shell(tissue: Tissue) -> bool:
    """Tell whether a tissue has a radial and a tangential conductivity."""
    return isinstance(tissue.conductivity, tuple)


def mean_conductivity(tissue: Tissue) -> float:
    """Return the geometric mean over the three directions, S/m."""
    radial, tangential = np.broadcast_to(tissue.conductivity, 2)
    return float(np.cbrt(radial * tangential**2))


def each(tissues: Sequence[Tissue], question: Callable[[Tissue], float]) -> Array:
    """Apply a function to each tissue, and return an array, (n_tissues,)."""
    return np.array([question(tissue) for tissue in tissues])


def barriers(tissues: Sequence[Tissue]) -> Mask:
    """Return the mask of bone, and of all outside the brain that conducts as poorly."""
    poor = _below(tissues, each(tissues, mean_conductivity), _BARRIER)
    poor &= ~each(tissues, is_intracranial)
    return np.asarray((poor | each(tissues, is_skull)) & ~each(tissues, is_source))


def insulators(tissues: Sequence[Tissue]) -> Mask:
    """Return the mask of the tissues that stand for air, by a tiny conductivity."""
    return _below(tissues, each(tissues, lambda t: np.max(t.conductivity)), _INSULATOR)


def _below(tissues: Sequence[Tissue], values: Array, ratio: float) -> Mask:
    sources = each(tissues, is_source)
    return np.asarray((values < ratio * max(values[sources], default=0)) & ~sources)


def length_scale(volume: float) -> float:
    """Return the factor for lengths that suit human tissues, given a cranium's m³."""
    radius = float(np.cbrt(volume / (4 / 3 * np.pi)))
    return radius / float(np.clip(radius, *_HUMAN)) if radius else 1.0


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
