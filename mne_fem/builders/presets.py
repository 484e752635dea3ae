"""What the labels of a segmentation or a mesh stand for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
from mne.utils import warn

from .._runtime.arrays import Ints
from .._runtime.tables import listing
from ..head.tissue import Tissue, check_names, is_intracranial, is_scalp, is_skull

# The five tissues of FieldTrip's finite element tutorial, in its order and SPM's.
_FIVE: dict[int, Tissue | None] = {
    1: Tissue("grey", 0.33, sources=True),
    2: Tissue("white", 0.14),
    3: Tissue("csf", 1.79),
    4: Tissue("skull", 0.01),
    5: Tissue("scalp", 0.43),
}
# Of a preset's tables, the first that has all of the labels is used.
_PRESETS: dict[str, list[dict[int, Tissue | None]]] = {
    "simnibs": [
        {
            1: Tissue("white", 0.126),
            2: Tissue("grey", 0.275, sources=True),
            3: Tissue("csf", 1.654),
            4: Tissue("skull", 0.01),
            5: Tissue("scalp", 0.465),
            6: Tissue("eyes", 0.5),
            7: Tissue("compact_bone", 0.008),
            8: Tissue("spongy_bone", 0.025),
            9: Tissue("blood", 0.6),
            10: Tissue("muscle", 0.16),
            11: Tissue("cartilage", 0.88),
            12: Tissue("fat", 0.078),
        }
    ],
    "spm": [{**_FIVE, 6: None}],
    "fieldtrip": [
        {1: _FIVE[5], 2: _FIVE[4], 3: Tissue("brain", 0.33, sources=True)},
        _FIVE,
    ],
}


def _table(
    tissues: str | Mapping[int, Tissue | None], labels: Sequence[int]
) -> dict[int, Tissue | None]:
    if isinstance(tissues, str):
        if tissues.lower() not in _PRESETS:
            raise ValueError(
                f"There is no preset {tissues!r}. Use one of {list(_PRESETS)}, or a "
                "dict from label to Tissue."
            )
        tables = _PRESETS[tissues.lower()]
        return next((t for t in tables if set(labels) <= {0, *t}), tables[-1])
    if not isinstance(tissues, Mapping) or not all(
        isinstance(label, Real)
        and float(label).is_integer()
        and isinstance(tissue, Tissue | None)
        for label, tissue in tissues.items()
    ):
        raise TypeError(
            f"tissues must be one of {list(_PRESETS)}, or a dict from whole numbers "
            'to tissues such as {1: Tissue("brain", 0.33, sources=True), 2: '
            f'Tissue("skull", 0.01)}}, got {tissues!r}.'
        )
    return {int(label): tissue for label, tissue in tissues.items()}


def resolve_tissues(
    tissues: str | Mapping[int, Tissue | None],
    labels: Sequence[int],
    *,
    zero_is_air: bool,
) -> tuple[tuple[Tissue, ...], Ints]:
    """Return the tissues that occur, and each label's index in them (air is -1)."""
    table = ({0: None} if zero_is_air else {}) | _table(tissues, labels)
    if missing := [label for label in labels if label not in table]:
        listed = listing(missing) + " (is this a segmentation?)" * (len(missing) > 12)
        raise ValueError(
            f"There is no conductivity for label {listed}: tissues has only "
            f"{sorted(table)}. Pass a dict that gives each label a Tissue, or None "
            "for air."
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


def _with_a_source(tissues: tuple[Tissue, ...], preset: bool) -> tuple[Tissue, ...]:
    inner = next((tissue for tissue in tissues if is_intracranial(tissue)), None)
    if not preset or inner is None:
        raise ValueError(
            f"None of the tissues found, {[t.name for t in tissues]}, may hold "
            'dipoles. Mark one that may, as in Tissue("brain", 0.33, sources=True).'
        )
    warn(f"The head has no grey matter, so dipoles will lie in {inner.name!r}.")
    return tuple(replace(t, sources=t is inner) for t in tissues)


def check_outermost(tissues: Sequence[Tissue], exposed: Ints, preset: bool) -> None:
    """Catch labels in the wrong order, given the tissue of each face in the air."""
    outermost = tissues[int(np.bincount(exposed).argmax())]
    if any(is_scalp(t) for t in tissues) and (
        is_intracranial(outermost) or is_skull(outermost)
    ):
        message = (
            f"Most of the head's surface is {outermost.name!r} and not scalp, so the "
            "labels seem to be in another order. Pass tissues as a dict that says "
            "what each label is."
        )
        if preset:
            raise ValueError(message)
        warn(message)
