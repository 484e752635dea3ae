"""What a recording and a montage hold together, and writing the result back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import mne
import numpy as np
from mne.channels import DigMontage, make_dig_montage
from mne.io.constants import FIFF
from numpy.linalg import norm

from ..._runtime.arrays import Floats
from ..._runtime.log import warn
from ..._runtime.spelling import argument
from ..._runtime.tables import listing
from ...formats.template import fsaverage_scalp
from ..marks import has_meg, has_position, lacks_head_position
from .caps import Cap, CapLike, as_montage, find_cap, system_names, with_names
from .digitisation import (
    FIDUCIALS,
    Digitisation,
    Named,
    channels_of,
    points_of_info,
    points_of_montage,
    reference_of,
)
from .fitting import head_frame
from .frames import Framed
from .names import find_contacts, spelling
from .tables import tables

_SAME = 2e-4  # m: two records of one position differ by less


class Sensors(NamedTuple):
    """All that says where a recording's sensors are."""

    measured: Digitisation  # on this person, in the frame that it came in
    cap: Cap | None  # a standard one, in place of measured electrodes
    tied: bool  # whether MEG sensors are given in the frame of `measured`


def gather(
    info: mne.Info,
    montage: CapLike | None,
    establish: Callable[[Digitisation], Framed],
    caps: bool = True,
) -> Sensors:
    """Work out what an info holds. A montage's positions take the place of its own.

    Without ``caps``, the positions of a standard cap count as measured.
    """
    recognise = find_cap if caps else lambda _: None
    own, meg = points_of_info(info), has_meg(info)
    given = None if montage is None else as_montage(montage)
    new = points_of_montage(given, info) if isinstance(given, DigMontage) else None
    if new is not None and _agree(own, new):
        own, new, given = _extended(own, new), None, None
    nameless = Digitisation({f"#{i}": at for i, at in enumerate(own.unused)})
    cap = recognise(own)
    if cap is not None or not own.electrodes and recognise(nameless):
        # A standard montage brings its own fiducials, but no head shape.
        measured = len(own.shape) or len(own.coils) or own.contacts
        own = replace(own.without_cap(), fiducials=own.fiducials if measured else None)
    if isinstance(given, list):
        own, cap = own.without_cap(), with_names(Cap({}, {}, {}), given)
    elif new is not None and (other := recognise(new)) is not None:
        own, cap = (
            replace(own.without_cap(), contacts={**own.contacts, **new.contacts}),
            other,
        )
    elif new is not None:
        if new.frame == "mni_tal" and new.fiducials is None:
            new = replace(new, fiducials=fsaverage_scalp()[1])
        if new.electrodes:
            own, cap = own.without_cap(), None
        own = _joined(own, new, info, establish)
    names = system_names([channel["ch_name"] for channel in channels_of(info, ["eeg"])])
    if cap is not None or names and not own.electrodes:
        cap = with_names(cap or Cap({}, {}, {}), names)
    # set_montage replaces the digitisation that placed MEG, in whatever frame.
    of_meg = len(own.shape) or len(own.coils) or not own.electrodes
    return Sensors(own, cap, meg and bool(of_meg or lacks_head_position(info)))


def survey(info: mne.Info, montage: CapLike | None) -> Sensors:
    """Tell what an info and a montage hold, with no head to establish a frame on."""
    return gather(info, montage, lambda found: Framed(found, np.eye(4), True))


def _agree(own: Digitisation, new: Digitisation) -> bool:
    """Tell whether a montage only adds names to the positions that an info has."""
    ours, theirs = ({**found.electrodes, **found.contacts} for found in (own, new))
    gaps = [
        norm(ours[name] - theirs[contacts[name]])
        for name, contacts in find_contacts(ours, theirs).items()
        if name in contacts
    ]
    return bool(gaps and max(gaps) < _SAME) and new.frame in ("head", "unknown")


def _extended(own: Digitisation, new: Digitisation) -> Digitisation:
    """Add a montage's points that are in the same frame."""
    present = set(map(spelling, [*own.electrodes, *own.contacts]))
    electrodes, contacts = (
        {name: at for name, at in named.items() if spelling(name) not in present}
        for named in (new.electrodes, new.contacts)
    )
    return replace(
        own,
        electrodes={**own.electrodes, **electrodes},
        contacts={**own.contacts, **contacts},
        shape=own.shape if len(own.shape) else new.shape,
        fiducials=new.fiducials if own.fiducials is None else own.fiducials,
    )


def _joined(
    own: Digitisation,
    new: Digitisation,
    info: mne.Info,
    establish: Callable[[Digitisation], Framed],
) -> Digitisation:
    """Return a digitised montage, with the info's points that it does not replace."""
    others = own.electrodes or own.contacts and not new.contacts
    if not (others or has_meg(info) and not lacks_head_position(info)):
        return new
    framed = establish(new)
    if not framed.exact:
        raise ValueError(
            "The montage has no fiducials, so it cannot be joined to the recording's "
            "other sensors. Add the nasion, LPA and RPA."
        )
    new = framed.points
    if own.fiducials is not None and new.fiducials is not None:
        new = new.moved(np.linalg.inv(head_frame(own.fiducials)))
    return _extended(replace(own, contacts={}) if new.contacts else own, new)


def with_positions(
    info: mne.Info, found: Digitisation
) -> tuple[mne.Info, dict[str, Floats]]:
    """Return a copy of the info with these points, and its channels' contacts.

    A channel that has no position is dropped.
    """
    before, info = points_of_info(info), info.copy()
    named: Named = {**found.electrodes, **found.contacts}
    channels = channels_of(info)
    matches = find_contacts([channel["ch_name"] for channel in channels], named)
    moved = find_contacts(before.electrodes, named)
    contacts: dict[str, Floats] = {}
    for channel in channels:
        name, old = channel["ch_name"], reference_of(channel)
        ends = {end: named[key] for end, key in matches.get(name, {}).items()}
        reference = found.references.get(name, np.zeros(3))
        for other, at in before.electrodes.items():
            same = old is not None and norm(at - old) < _SAME
            if same and other in moved.get(other, ()):
                reference = named[moved[other][other]]  # such as EGI's Cz
        if len(ends) == 2:
            channel["coil_type"] = FIFF.FIFFV_COIL_EEG_BIPOLAR
        elif not ends and channel["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR:
            # Its cathode is its reference, or else a Forward says how to name it.
            anode = next((n for n in named if name.startswith(f"{n}-")), None)
            channel["loc"][:6] = [*named[anode], *reference] if anode else np.nan
            continue
        points = [*ends.values(), reference][:2] if ends else np.full((2, 3), np.nan)
        channel["loc"][:6] = np.ravel(points)
        channel["coord_frame"] = FIFF.FIFFV_COORD_HEAD
        contacts |= ends
    # An unrecorded contact still belongs to its grid or shaft.
    used = {key for ends in matches.values() for key in ends.values()}
    contacts |= {name: at for name, at in found.contacts.items() if name not in used}
    _set_digitisation(info, found, contacts)
    return _without_unplaced(info, [*named]), contacts


def _set_digitisation(info: mne.Info, found: Digitisation, contacts: Named) -> None:
    marks = () if found.fiducials is None else found.fiducials
    montage = make_dig_montage(
        # Names that end in one number would give their points one ident.
        {f"E{i:03}": at for i, at in enumerate(contacts.values(), 1)} or None,
        **dict(zip(FIDUCIALS, marks, strict=False)),
        hsp=found.shape if len(found.shape) else None,
        hpi=found.coils if len(found.coils) else None,
        coord_frame="head",
    )
    # set_montage would make up fiducials, and Info has no other way to set these.
    dict.__setitem__(info, "dig", montage.dig or None)


def _without_unplaced(info: mne.Info, known: Sequence[str]) -> mne.Info:
    sensors = channels_of(info, ("mag", "grad")) + (electrodes := channels_of(info))
    lost = [channel["ch_name"] for channel in sensors if not has_position(channel)]
    if (
        len(lost) == len(sensors)
        or known
        and not any(map(has_position, electrodes or sensors))
    ):
        raise _no_positions(lost, known)
    if good := [name for name in lost if name not in info["bads"]]:
        warn(
            f"These channels have no position, and get no row: {listing(good)}. Give "
            "them a position or another type, or mark them as bad."
        )
    kept = [i for i, name in enumerate(info["ch_names"]) if name not in lost]
    return mne.pick_info(info, kept, verbose="error") if lost else info


def check_some_position(info: mne.Info, sensors: Sensors) -> None:
    """Refuse a recording none of whose sensors can be placed."""
    found, names = sensors.measured, [c["ch_name"] for c in channels_of(info)]
    if not (sensors.cap or found.electrodes or found.contacts or has_meg(info)):
        raise _no_positions(names, [])


def _no_positions(channels: Sequence[str], known: Sequence[str]) -> ValueError:
    if not channels:
        return ValueError("The recording has no MEG channel and no electrode.")
    if known:
        return ValueError(
            f"The montage has no position for any channel. It names "
            f"{listing(known, 4)}, and the recording {listing(channels, 4)}."
        )
    spelled = set(map(spelling, channels))
    fitting = [
        t for t in tables() if len(spelled & {*t.positions}) > 0.9 * len(spelled)
    ]
    names = [t.name for t in sorted(fitting, key=lambda table: table.tree.n)]
    return ValueError(
        f"The channels {listing(channels, 4)} have no positions. Give "
        f"{argument('montage')} a cap's name or a file of positions."
        + (f" MNE has these names in {listing(names, 3)}." if names else "")
    )
