"""Giving each compartment its tissue."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._runtime.arrays import Floats
from ..head.tissue import (
    Conductivity,
    Tissue,
    check_names,
    is_intracranial,
    mean_conductivity,
    role_of,
)

Layer: TypeAlias = Conductivity | Tissue
# One for each surface or sphere, in their order or by name.
Layers: TypeAlias = Layer | Sequence[Layer] | Mapping[str, Layer] | Floats

_USUAL = {
    1: ("brain",),
    2: ("brain", "scalp"),
    3: ("brain", "skull", "scalp"),
    4: ("brain", "csf", "skull", "scalp"),
}
# These name the surface around a tissue: inside "inner_skull" there is no skull.
_BOUNDARIES = ("inner_skull", "outer_skull", "outer_skin")


def as_list(conductivity: Any, count: int, what: str) -> list[Layer]:
    """Return one checked conductivity or `Tissue` for each of ``count`` layers."""
    values: list[Layer]
    if isinstance(conductivity, Mapping):
        values = [_named(value, name) for name, value in conductivity.items()]
    elif isinstance(conductivity, list | tuple) or np.ndim(conductivity):
        values = list(conductivity)
    else:
        values = [conductivity]
    if len(values) != count:
        raise ValueError(
            f"Got {len(values)} conductivities for {count} {what}. Give one for each, "
            "from the inside out."
        )
    for number, value in enumerate(values, start=1):
        _named(value, f"layer {number}")
    return values


def _named(value: Layer, name: str) -> Tissue:
    if isinstance(value, Tissue):
        return value
    return _Unplaced(name, value)


class _Unplaced(Tissue):
    """A tissue that the user named, without saying whether it holds sources."""


def in_bem_order(values: list[Layer], names: Sequence[str]) -> list[Layer]:
    """Give MNE's BEM surfaces, in any order, plain numbers from the inside out."""
    plain = not any(isinstance(value, Tissue) for value in values)
    if not plain or sorted(names) != sorted(_BOUNDARIES):
        return values
    return [_named(values[_BOUNDARIES.index(name)], name) for name in names]


def sphere_tissues(values: Sequence[Layer]) -> list[Tissue]:
    """Return the tissues of concentric spheres, from the inside out."""
    count = len(values)
    tissues = _tissues(values, _USUAL.get(count) or _guess(values, _chain(count)))
    if not any(type(value) is Tissue and value.sources for value in values):
        tissues = [replace(t, sources=i == 0) for i, t in enumerate(tissues)]
    check_names(tissues)
    return tissues


def surface_tissues(values: Sequence[Layer], parents: Sequence[int]) -> list[Tissue]:
    """Return the tissue inside each surface, given the surface around each, or -1.

    The values go with the surfaces in their order. Plain numbers may also be meant
    from the inside out, so they are refused where the two readings differ.
    """
    depths = [len(_ancestors(i, parents)) for i in range(len(parents))]
    plain = not any(isinstance(value, Tissue) for value in values)
    if plain and any(0 <= parent < i for i, parent in enumerate(parents)):
        layered = len(set(depths)) == len(depths)
        outwards = [values[-1 - depth] for depth in depths]
        if not (layered and all(map(np.array_equal, outwards, values))):  # type: ignore[arg-type]
            raise ValueError(
                "The surfaces are not listed from the inside out, so it is unclear "
                "which conductivity is whose. List both from the inside out, or give "
                "conductivity as a dict or a list of Tissue, in the surfaces' order."
            )
    tissues = _tissues(values, _guess(values, parents))
    check_names(tissues)
    if not any(tissue.sources for tissue in tissues):
        raise ValueError("No tissue may hold sources. Give the brain sources=True.")
    return tissues


def _chain(count: int) -> list[int]:
    return [*range(1, count), -1]


def _ancestors(index: int, parents: Sequence[int]) -> list[int]:
    parent = parents[index]
    return [] if parent < 0 else [parent, *_ancestors(parent, parents)]


def _guess(values: Sequence[Layer], parents: Sequence[int]) -> list[str]:
    """Tell what each compartment is from where it lies and how well it conducts."""
    if len(values) == 1:
        return ["brain"]
    means = np.array([mean_conductivity(_named(value, "layer")) for value in values])
    means /= means[list(parents).index(-1)]
    around = [_ancestors(i, parents) for i in range(len(values))]
    skull = {i for i in parents if i >= 0 and around[i] and means[i] < 0.2}
    skull = skull or {i for i in parents if i >= 0 and len(around[i]) == 1}
    kinds = []
    for i, outer in enumerate(around):
        if not outer:
            kinds.append("scalp")
        elif i in skull or (skull and means[i] < 0.2 and parents[i] in skull):
            kinds.append("skull")
        elif skull and not skull & set(outer):
            kinds.append("tissue")
        else:
            kinds.append("csf" if means[i] > 2 else "brain")
    if "brain" not in kinds:
        kinds[int(np.argmax([len(outer) for outer in around]))] = "brain"
    return kinds


def _tissues(values: Sequence[Layer], kinds: Sequence[str]) -> list[Tissue]:
    tissues = []
    unnamed = [
        "" if isinstance(value, Tissue) and value.name not in _BOUNDARIES else kind
        for value, kind in zip(values, kinds, strict=True)
    ]
    for i, (value, kind) in enumerate(zip(values, kinds, strict=True)):
        several = unnamed.count(kind) > 1
        name = f"{kind} {unnamed[: i + 1].count(kind)}" if several else kind
        tissue = _named(value, name)
        if isinstance(tissue, _Unplaced):
            name = name if tissue.name in _BOUNDARIES else tissue.name
            tissue = Tissue(name, tissue.conductivity)
            barred = role_of(tissue) in ("csf", "skull", "scalp")
            sources = not barred and (kind == "brain" or is_intracranial(tissue))
            tissue = replace(tissue, sources=sources)
        tissues.append(tissue)
    return tissues
