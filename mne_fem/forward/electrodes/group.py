"""The user's description of electrodes that have a size."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from ..._runtime.arrays import Floats, unit_vectors
from ..._runtime.tables import listing
from ...core.electrodes.sized import ElectrodeArray
from ...sensors.complete_electrode import SCALP, SHAFT, SHEET
from ..marks import ELECTRODES
from .wiring import Contact

_SMALLEST, _LARGEST = 2e-4, 0.05  # m


@dataclass(frozen=True)
class ElectrodeGroup:
    """An EEG cap, a grid or strip, or a shaft, whose contacts have a size.

    EEG contacts are discs on the scalp. Implanted ones are cylinders on an insulating
    shaft if they have a ``length``, and otherwise discs on an insulating sheet.

    Parameters
    ----------
    contacts : str | list of str
        The contacts' names. A string is a channel type, such as ``"eeg"``, or the part
        of the names before their number: ``"LT"`` means LT1, LT 2 and so on.
    diameter : float
        Of a disc's bare metal, or of the shaft, in m.
    length : float | None
        Of each contact along its shaft, in m.
    impedance : float
        Between each contact and the tissue, in ohm. The lower it is, the more current
        the metal carries. If it is infinite, a contact only averages the potential.
    sheet : bool
        Whether one sheet joins implanted discs. If not, each has a round backing.
    margin : float | None
        How far the sheet reaches beyond the contacts' centres, in m. None is half their
        spacing, or their diameter if that is more or ``sheet`` is False.
    facing : array, shape (3,) | None
        Roughly the direction in which a sheet's metal faces, in head coordinates. None
        is away from the nearest skull.

    Examples
    --------
    >>> grid = mne_fem.ElectrodeGroup("G", 2.3e-3)
    >>> shaft = mne_fem.ElectrodeGroup("LT", 0.8e-3, length=2e-3, impedance=1e3)
    >>> cap = mne_fem.ElectrodeGroup("eeg", 0.01)
    >>> info, trans, src, bem = mne_fem.datasets.load_fsaverage(spacing=20)
    >>> fwd = mne_fem.make_forward_solution(
    ...     info, trans, src, bem, meg=False, electrodes=cap
    ... )
    """

    contacts: str | Sequence[str]
    diameter: float
    _: KW_ONLY
    length: float | None = None
    impedance: float = np.inf
    sheet: bool = True
    margin: float | None = None
    facing: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.contacts, str):
            names = tuple(self.contacts) if np.iterable(self.contacts) else ()
            if not names or not all(isinstance(name, str) for name in names):
                raise TypeError(
                    "contacts must be names, their common start, or a channel type, "
                    f"got {self.contacts!r}."
                )
            object.__setattr__(self, "contacts", tuple(dict.fromkeys(map(str, names))))
        for name in ("diameter", "length", "margin"):
            value = getattr(self, name)
            if (value is not None or name == "diameter") and not (
                isinstance(value, Real) and _SMALLEST <= float(value) <= _LARGEST
            ):
                raise ValueError(
                    f"{name} must be from {1e3 * _SMALLEST:g} to {1e3 * _LARGEST:g} "
                    f"mm, got {value!r} m."
                )
        if not (isinstance(self.impedance, Real) and float(self.impedance) >= 0):
            raise ValueError(
                f"impedance must be zero or more, in ohm, got {self.impedance!r}."
            )
        if self.margin is not None and self.margin < self.diameter:
            raise ValueError("margin must be at least the diameter.")
        if self.facing is not None:
            facing = np.asarray(self.facing, float)
            if facing.shape != (3,) or not 0 < np.linalg.norm(facing) < np.inf:
                raise ValueError(f"facing must be a direction, got {self.facing!r}.")
            object.__setattr__(self, "facing", tuple(facing.tolist()))


GroupsLike: TypeAlias = ElectrodeGroup | Sequence[ElectrodeGroup] | None


def as_groups(electrodes: GroupsLike) -> list[ElectrodeGroup]:
    """Return what was given as ``electrodes``, as a list."""
    if electrodes is None:
        return []
    groups = list(electrodes) if isinstance(electrodes, list | tuple) else [electrodes]
    found = [group for group in groups if isinstance(group, ElectrodeGroup)]
    if len(found) < len(groups):
        raise TypeError(
            f"electrodes must be an ElectrodeGroup or a list of them: {electrodes!r}."
        )
    return found


def find_arrays(
    electrodes: GroupsLike, contacts: Sequence[Contact], rotation: Floats
) -> list[ElectrodeArray]:
    """Find each group's contacts. ``rotation`` is from the head's frame to theirs."""
    hardware = [_resolve(group, contacts, rotation) for group in as_groups(electrodes)]
    names = [name for piece in hardware for name in piece.names]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(
            f"The contacts {listing(twice)} are in two groups, or at different places "
            "in two runs. Give each contact one group, and solve such runs apart."
        )
    return hardware


def _members(wanted: str | Sequence[str], contacts: Sequence[Contact]) -> list[Contact]:
    if isinstance(wanted, str):
        pattern = re.compile(re.escape(wanted) + r"([ _.-]?\d+)?")
        found = [c for c in contacts if wanted in ELECTRODES and c.kind == wanted]
        found = found or [c for c in contacts if pattern.fullmatch(c.name)]
        missing = [] if found else [wanted]
    else:
        found = [contact for contact in contacts if contact.name in wanted]
        missing = [name for name in wanted if all(c.name != name for c in found)]
    if missing:
        raise ValueError(
            f"electrodes names {listing(missing)}, but info and montage have the "
            f"contacts {listing(contact.name for contact in contacts) or 'none'}."
        )
    return list({(c.name, c.position): c for c in found}.values())


def _resolve(
    group: ElectrodeGroup, contacts: Sequence[Contact], rotation: Floats
) -> ElectrodeArray:
    members = _members(group.contacts, contacts)
    names = [contact.name for contact in members]
    on_scalp = {contact.kind == "eeg" for contact in members if contact.kind}
    if len(on_scalp) != 1:
        raise ValueError(
            f"The group of {listing(names, 4)} must have channels in info, either all "
            "EEG or all implanted."
        )
    support = SCALP if True in on_scalp else SHEET if group.length is None else SHAFT
    for_sheets = (group.margin, group.facing, group.sheet) != (None, None, True)
    if support == SCALP and group.length or support != SHEET and for_sheets:
        raise ValueError(
            f"The group of {listing(names, 4)} has options of another kind: length is "
            "for implanted shafts, and sheet, margin and facing for implanted discs."
        )
    return ElectrodeArray(
        names,
        support,
        np.array([contact.position for contact in members]),
        group.diameter / 2,
        group.length or 0.0,
        float(group.impedance),
        bool(group.sheet),
        group.margin,
        None if group.facing is None else unit_vectors(rotation @ group.facing),
    )
