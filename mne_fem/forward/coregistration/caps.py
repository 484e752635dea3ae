"""Standard caps: reading one, and recognising one in any frame, unit or names."""

import os
import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple, TypeAlias, Union

import mne
import numpy as np
from mne.channels import DigMontage
from scipy.spatial import KDTree

from ..._runtime.arrays import Floats
from ..._runtime.inputs import FileName
from ..._runtime.log import logger
from ...formats.montages import read_montage, standard_montage
from .arcs import names_of
from .digitisation import (
    Digitisation,
    Named,
    as_rows,
    fit_sphere,
)
from .fitting import as_affine
from .frames import by_fiducials, in_metres
from .names import halves, spelling
from .tables import SAME, is_round, match_names, match_shape

CapLike: TypeAlias = Union[FileName, Sequence[str], DigMontage]  # noqa: UP007
EARS_AND_MASTOIDS = {"a1", "a2", "m1", "m2"}
_SYSTEM = {*map(str.lower, names_of("10-05") or ()), "t3", "t4", "t5", "t6"}
_RING_TO_EARS = np.radians(25)  # from the 10-20 system's ring down, as in MNE's spheres


class Cap(NamedTuple):
    """Electrodes that say nothing of the person, and are yet to be put on a scalp."""

    layout: Named  # the whole cap in its head frame, m. NaN stands for a bare name.
    electrodes: dict[str, str]  # the key in `layout` of each of the caller's names
    references: dict[str, str]  # likewise, by the channel that has the reference


def as_montage(montage: object) -> DigMontage | list[str]:
    """Return a montage, or the bare names of a system or a list."""
    if isinstance(montage, str):
        montage = names_of(montage) or standard_montage(montage) or Path(montage)
    if isinstance(montage, os.PathLike):
        montage = _read_file(Path(montage).expanduser())
    if isinstance(montage, list | tuple) and all(isinstance(n, str) for n in montage):
        montage = list(montage)
    elif not isinstance(montage, DigMontage):
        raise TypeError(
            "montage must be a montage's name or file, a list of 10-05 names or a "
            f"DigMontage, such as raw.get_montage(), got {type(montage).__name__}."
        )
    if not (montage if isinstance(montage, list) else montage.dig):
        raise ValueError("The montage has no electrodes.")
    return montage


def _read_file(path: Path) -> DigMontage:
    if not path.exists():
        close = get_close_matches(str(path), mne.channels.get_builtin_montages())
        raise FileNotFoundError(
            f"There is no file {path}, and MNE has no montage of that name."
            + (f" It has {', '.join(close)}." if close else "")
        )
    try:
        return read_montage(path)
    except Exception as error:  # on a foreign file, MNE's readers fail in many ways
        raise ValueError(
            f"Cannot read the montage {path} ({str(error).rstrip('.')})."
        ) from error


def find_cap(found: Digitisation) -> Cap | None:
    """Return the standard cap that these electrodes are, in any frame, unit or name."""
    if not found.electrodes:
        return None
    found = in_metres(found, 1)[0]
    by_names = match_names(found.electrodes)
    match = by_names if by_names and by_names.exact else match_shape(found)
    if match is not None:
        logger.info(f"The electrodes are those of the standard cap {match.table.name}.")
        return as_cap(found, match.affine, match.table.positions)
    if not is_round(found.cap):
        return None
    logger.info("The electrodes lie on a sphere, so they are a standard cap.")
    return as_cap(found, by_names.affine if by_names else _on_a_sphere(found))


def _on_a_sphere(found: Digitisation) -> Floats | None:
    """Return the head frame of a spherical cap with names of its own, or None."""
    if found.fiducials is not None or has_system_names([*found.electrodes]):
        return None
    center, radii = fit_sphere(found.cap)
    radius, tree = radii.mean(), KDTree(points := found.cap - center)
    across, along = (
        np.median(tree.query(points * flip)[0]) < 0.02 * radius
        for flip in ([-1, 1, 1], [1, -1, 1])
    )
    if not across and (along or found.frame != "head") or points[:, 2].mean() < 0:
        raise ValueError(
            "The cap has no fiducials, and its layout does not have x to the right ear "
            "and z up. Add the nasion, LPA and RPA, or correct its axes."
        )
    if center[2] > 0.2 * radius:
        return np.eye(4)
    # About its centre, a sphere's equator is the ring through Fpz, T7 and Oz.
    return as_affine(np.eye(3), [0, 0, radius * np.sin(_RING_TO_EARS)] - center)


def as_cap(
    found: Digitisation, to_head: Floats | None, table: Named | None = None
) -> Cap:
    """Make a cap of points. Those that are on ``table`` become its electrodes."""
    if to_head is None and found.fiducials is not None:
        to_head = by_fiducials(found, match_names(found.electrodes))
    elif to_head is None and (match := match_names(found.electrodes)):
        to_head = match.affine
    named = {*map(spelling, found.electrodes)} <= _SYSTEM
    if to_head is None and found.frame != "head" and not named:
        raise ValueError(
            "The montage has neither known names nor fiducials, so nothing says how it "
            "sits on a head. Add its nasion, lpa and rpa."
        )
    found = found if to_head is None else found.moved(to_head)
    layout = dict(table or {spelling(n): at for n, at in found.electrodes.items()})
    known, tree = list(layout), KDTree(as_rows(layout.values()))

    def key(name: str, at: Floats) -> str:
        distance, nearest = tree.query(at)
        if distance < 3 * SAME:
            return known[nearest]
        layout[f"{name} ({len(layout)})"] = at
        return next(reversed(layout))

    for at in found.unused:
        key("unused", at)
    return Cap(
        layout,
        {name: key(name, at) for name, at in found.electrodes.items()},
        {name: key(name, at) for name, at in found.references.items()},
    )


def has_system_names(names: Sequence[str]) -> bool:
    """Tell whether most are the 10-05 system's. BioSemi's A1 and C3 are not."""
    spelled = list(map(spelling, names))
    known = sum(name in _SYSTEM | EARS_AND_MASTOIDS for name in spelled)
    numbered = any(re.fullmatch(r"a[3-9]|b\d+|c[78]", name) for name in spelled)
    return known > len(spelled) / 2 and not numbered


def system_names(channels: Sequence[str]) -> list[str]:
    """Return the 10-05 names of channels and of pairs' contacts, if most have them."""
    names: list[str] = []
    for channel in channels:
        ways = [(channel,), *halves(channel)]
        known = (w for w in ways if {*map(spelling, w)} <= _SYSTEM | EARS_AND_MASTOIDS)
        names += next(known, [channel])
    if not has_system_names(names):
        return []
    return [name for name in names if spelling(name) in _SYSTEM | EARS_AND_MASTOIDS]


def with_names(cap: Cap, names: Sequence[str]) -> Cap:
    """Add the 10-05 names that a cap lacks, if it is a cap of that system."""
    if cap.layout and not has_system_names([*cap.layout]):
        return cap
    present = set(map(spelling, cap.electrodes))
    new = {
        name: spelling(name)
        for name in names
        if spelling(name) in (_SYSTEM | EARS_AND_MASTOIDS) - present
    }
    layout = dict.fromkeys(new.values(), np.full(3, np.nan)) | dict(cap.layout)
    return Cap(layout, cap.electrodes | new, cap.references)
