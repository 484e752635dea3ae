"""What the labels of a segmentation or a mesh stand for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TypeAlias

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.log import logger, warn
from .._runtime.tables import listing
from ..formats.legend import Legend, is_placeholder
from ..head.tissue import Tissue, check_names, is_intracranial, is_scalp, is_skull
from .conventions import PRESETS, Table, is_air, tissue_named

# A preset, or the tissue of each label, by number or by its name in the file.
Tissues: TypeAlias = str | Mapping[int, Tissue | None] | Mapping[str, Tissue | None]


def _from_preset(preset: str, labels: Sequence[int], legend: Legend) -> Table:
    if (key := preset.lower()) not in PRESETS:
        raise ValueError(
            f"There is no preset {preset!r}. Use one of {list(PRESETS)}, or a dict "
            "from label to Tissue."
        )
    tables = PRESETS[key]
    table = dict(next((t for t in tables if set(labels) <= {0, *t}), tables[-1]))
    named = [n for n in labels if not is_placeholder(legend.names.get(n, ""))]
    if named:
        table = {label: _from_name(label, key, legend) for label in named}
    else:
        _check_complete(key, table, labels)
    for label in labels:
        if (tissue := table.get(label)) and label in legend.conductivities:
            tissue = replace(tissue, conductivity=legend.conductivities[label])
            done = [table.get(other) for other in labels if other < label]
            if any(t and t.name == tissue.name and t != tissue for t in done):
                tissue = replace(tissue, name=f"{tissue.name} {label}")
            table[label] = tissue
    if legend.names or legend.conductivities or len(tables) > 1:
        used = [
            f"{legend.names.get(label, label)} is "
            + (f"{tissue.name} ({tissue.conductivity} S/m)" if tissue else "air")
            for label, tissue in table.items()
            if label in labels
        ]
        logger.info(f"In this file, {', '.join(used)}.")
    return table


def _check_complete(preset: str, table: Table, labels: Sequence[int]) -> None:
    """Catch a head of n tissues that is read as the first n of a longer table."""
    read = {label: tissue for label in labels if (tissue := table.get(label))}
    counted = len(read) > 1 and sorted(read) == [*range(1, len(read) + 1)]
    if counted and not any(map(is_scalp, read.values())):
        meanings = listing(f"{label} as {t.name}" for label, t in read.items())
        raise ValueError(
            f"The preset {preset!r} reads {meanings}, which leaves the head with no "
            "scalp. Pass tissues as a dict that says what each label is."
        )


def _from_name(label: int, preset: str, legend: Legend) -> Tissue | None:
    name = legend.names[label]
    if is_air(name):
        return None
    if tissue := tissue_named(name, preset):
        return tissue
    if label in legend.conductivities:
        return Tissue(name, legend.conductivities[label])
    raise ValueError(
        f"There is no conductivity for {name!r} in the preset {preset!r}. Pass tissues "
        f"as a dict that gives each of {list(legend.names.values())} a Tissue, or None."
    )


def _from_dict(tissues: Tissues, legend: Legend) -> Table:
    if not isinstance(tissues, Mapping) or not all(
        (
            isinstance(label, Real)
            and float(label).is_integer()
            or isinstance(label, str)
            and legend.names
        )
        and isinstance(tissue, Tissue | None)
        for label, tissue in tissues.items()
    ):
        raise TypeError(
            f"tissues must be one of {list(PRESETS)}, or a dict from whole numbers "
            'to tissues such as {1: Tissue("brain", 0.33, sources=True), 2: '
            f'Tissue("skull", 0.01)}}, got {tissues!r}. Names may stand for the '
            "numbers where the file has them."
        )
    table: Table = {}
    for key, tissue in tissues.items():
        if isinstance(key, str) and not (key.isdecimal() and legend.numbered):
            named = [
                n for n, name in legend.names.items() if name.lower() == key.lower()
            ]
            table |= dict.fromkeys(named, tissue)
        elif legend.numbered or key == 0:
            table[int(key)] = tissue
        else:
            raise ValueError(
                "This file has one map for each tissue, and no numbers. As the keys of "
                f"tissues, use its names: {list(legend.names.values())}."
            )
    return table


def resolve_tissues(
    tissues: Tissues,
    labels: Sequence[int],
    legend: Legend | None = None,
    *,
    zero_is_air: bool,
) -> tuple[tuple[Tissue, ...], Ints]:
    """Return the tissues that occur, and each label's index in them (air is -1)."""
    legend = legend or Legend()
    table: Table = {0: None} if zero_is_air else {}
    if isinstance(tissues, str):
        table |= _from_preset(tissues, labels, legend)
    else:
        table |= _from_dict(tissues, legend)
    if missing := [label for label in labels if label not in table]:
        listed = listing(_describe(label, legend) for label in missing)
        listed += " (is this a segmentation?)" * (len(missing) > 12)
        charm = max(labels) > 500 and set(labels) <= {0, *PRESETS["charm"][0]}
        raise ValueError(
            f"There is no conductivity for label {listed}: tissues has only "
            f"[{', '.join(_describe(label, legend) for label in sorted(table))}]. "
            "Pass a dict that gives each label a Tissue, or None for air."
            + ' Or, for these labels, the preset "charm".'
            * charm
        )
    entries = [table[label] for label in labels]
    found = tuple(dict.fromkeys(tissue for tissue in entries if tissue is not None))
    if not found:
        raise ValueError("The head is empty: all of its labels stand for air.")
    check_names(found)
    indices = np.array([-1 if t is None else found.index(t) for t in entries], np.int16)
    if not any(tissue.sources for tissue in found):
        found = _with_a_source(found, isinstance(tissues, str))
    return found, indices


def _describe(label: int, legend: Legend) -> str:
    if label not in legend.names:
        return str(label)
    name = repr(legend.names[label])
    return f"{label} ({name})" if legend.numbered else name


def _with_a_source(tissues: tuple[Tissue, ...], preset: bool) -> tuple[Tissue, ...]:
    inner = next((tissue for tissue in tissues if is_intracranial(tissue)), None)
    if not preset or inner is None:
        raise ValueError(
            f"None of the tissues found, {[t.name for t in tissues]}, may hold "
            'dipoles. Mark one that may, as in Tissue("brain", 0.33, sources=True).'
        )
    warn(f"The head has no grey matter, so dipoles will lie in {inner.name!r}.")
    return tuple(replace(t, sources=t is inner) for t in tissues)


def check_outermost(
    tissues: Sequence[Tissue],
    exposed: Ints,
    preset: bool,
    areas: Floats | None = None,
) -> None:
    """Catch labels in the wrong order, given the tissue of each face in the air."""
    outermost = tissues[int(np.bincount(exposed, areas).argmax())]
    if any(is_scalp(t) for t in tissues) and (
        is_intracranial(outermost) or is_skull(outermost)
    ):
        raise ValueError(
            f"Most of the head's surface is {outermost.name!r} and not scalp, so the "
            "labels seem to be in another order. Pass tissues as a dict that says "
            "what each label is."
            + ' If the scalp really covers so little, give it role="other".'
            * (not preset)
        )
