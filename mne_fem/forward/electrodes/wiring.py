"""Which contacts each electrode channel lies between.

MNE marks a bipolar channel by its coil type, names it "anode-cathode", and keeps only
the anode's position. So the cathode has to be found by its name: among the other
channels, in a montage, or as the anode of another pair.
"""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias, Union

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from numpy.linalg import norm
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from ..._runtime.arrays import Floats
from ..._runtime.log import logger
from ..._runtime.spelling import argument
from ..._runtime.tables import listing
from ..marks import ELECTRODES, check_present, is_bipolar

Point: TypeAlias = tuple[float, ...]
MontageLike: TypeAlias = Union[mne.channels.DigMontage, str, None]  # noqa: UP007

_POSITION_TOLERANCE = 2e-4  # m: two records of one contact's position differ by less
_NO_REFERENCE = (1.0, 0.0, 0.0)  # what some of MNE's readers write for none


class Contact(NamedTuple):
    """A piece of metal on or in the head."""

    name: str
    position: Point  # m
    kind: str | None  # a channel type, or None if only its place in the head can tell
    # Whether "eeg" is only the type of a pair whose cathode it is, and may be wrong.
    assumed: bool = False


class Lead(NamedTuple):
    """What a channel measures: the anode's potential less the cathode's."""

    anode: Contact
    cathode: Contact | None  # None for the mean over the scalp


class Wiring(NamedTuple):
    """The electrodes of a recording, in the model's frame."""

    leads: dict[str, Lead]  # by channel
    contacts: tuple[Contact, ...]  # all that have a name, whether measured or not
    bipolar: list[str]  # the channels that are pairs


class _Channel(NamedTuple):
    kind: str
    position: Point | None
    reference: Point | None
    marked: bool


def read_wiring(
    info: mne.Info, montage: MontageLike, mri_to_head: Floats, to_model: Floats
) -> Wiring:
    """Find each electrode channel's contacts, or refuse. The affines are (4, 4)."""
    channels = {
        ch["ch_name"]: _Channel(
            kind, _point(ch["loc"][:3]), _reference(ch["loc"], kind), is_bipolar(ch)
        )
        for ch, kind in zip(info["chs"], info.get_channel_types(), strict=True)
        if kind in ELECTRODES
    }
    known = _known_contacts(channels, _read_montage(montage, mri_to_head, channels))
    pairs = _find_pairs(channels, known, _common_references(info, channels))
    plain = {name: ch for name, ch in channels.items() if name not in pairs}
    check_present(list(plain), np.array([c.position is None for c in plain.values()]))
    _check_marks(plain)

    anodes = {name: pairs[name][0] if name in pairs else name for name in channels}
    kinds = {a: channels[name].kind for name, a in anodes.items()}
    kinds |= {name: channel.kind for name, channel in plain.items()}
    stated = set(kinds)
    for name, (anode, cathode) in pairs.items():
        kind = channels[name].kind
        if cathode and (kind == "eeg" or _stem(anode) == _stem(cathode)):
            kinds.setdefault(cathode, kind)

    def contact(name: str, position: Point, kind: str | None, sure: bool) -> Contact:
        point = tuple(apply_trans(to_model, position).tolist())
        return Contact(name, point, kind, assumed=kind == "eeg" and not sure)

    named = {n: contact(n, at, kinds.get(n), n in stated) for n, at in known.items()}
    places = {at: named[name] for name, at in known.items() if name in kinds}
    leads = {}
    for name, channel in channels.items():
        second = named.get(pairs[name][1]) if name in pairs else None
        if second is None and (at := channel.reference) is not None:
            on_scalp = "eeg" if channel.kind == "eeg" else None
            new = contact(f"the reference of {name}", at, on_scalp, name not in pairs)
            second = places.setdefault(at, new)
        leads[name] = Lead(named[anodes[name]], second)
    if pairs:
        logger.info(f"{len(pairs)} channels are bipolar: {listing(pairs, 3)}")
    return Wiring(leads, tuple(named.values()), list(pairs))


def _point(values: ArrayLike) -> Point | None:
    point = tuple(np.asarray(values, float).tolist())
    return point if np.isfinite(point).all() and any(point) else None


def _reference(loc: Floats, kind: str) -> Point | None:
    point = _point(loc[3:6])
    # MNE's own forward takes it for a position in EEG, so there it is reported.
    return None if kind != "eeg" and point == _NO_REFERENCE else point


def _gap(a: ArrayLike, b: ArrayLike) -> float:
    return float(norm(np.subtract(a, b)))


def _stem(name: str) -> str:
    return name.rstrip("0123456789")


def _read_montage(
    montage: MontageLike, mri_to_head: Floats, channels: Mapping[str, _Channel]
) -> dict[str, Point]:
    """Return its contacts in head coordinates, where ``set_montage`` would put them."""
    if montage is None:
        return {}
    if isinstance(montage, str):
        montage = mne.channels.make_standard_montage(montage)
    if not isinstance(montage, mne.channels.DigMontage):
        raise TypeError(
            "montage must be an mne.channels.DigMontage, such as raw.get_montage() "
            "from before set_bipolar_reference, or a standard montage's name, got "
            f"{type(montage).__name__}."
        )
    found = montage.get_positions()
    as_given: Floats = np.eye(4)
    affine = as_given
    if found["coord_frame"] != "head":
        if all(found[key] is not None for key in ("nasion", "lpa", "rpa")):
            affine = mne.channels.compute_native_head_t(montage)["trans"]
        elif found["coord_frame"] == "mri":
            affine = mri_to_head
    points = {
        name: tuple(apply_trans(affine, position).tolist())
        for name, position in found["ch_pos"].items()
        if _point(position) is not None
    }
    # Channels that lie where a montage of no known frame has them confirm that frame.
    if affine is as_given and found["coord_frame"] != "head":
        places = np.array([c.position for c in channels.values() if c.position])
        gaps = cdist(places.reshape(-1, 3), np.reshape([*points.values()], (-1, 3)))
        if not (gaps < _POSITION_TOLERANCE).any():
            raise ValueError(
                f"The montage is in the frame {found['coord_frame']!r} and has no "
                "fiducials, and no channel of info lies at one of its contacts. Make "
                'it with coord_frame="head" or "mri", or with its fiducials.'
            )
    return points


def _splits(name: str) -> list[tuple[str, str]]:
    parts = name.split("-")
    return [
        ("-".join(parts[:i]).strip(), "-".join(parts[i:]).strip())
        for i in range(1, len(parts))
    ]


def _halves(name: str) -> tuple[str, str] | None:
    """Split a name at its middle hyphen, if it has one."""
    splits = _splits(name)
    return splits[len(splits) // 2] if len(splits) % 2 else None


def _known_contacts(
    channels: Mapping[str, _Channel], montage: Mapping[str, Point]
) -> dict[str, Point]:
    own = {n: c.position for n, c in channels.items() if c.position and not c.marked}
    gaps = {name: _gap(own[name], montage[name]) for name in own if name in montage}
    _check_agreement(
        {name: gap for name, gap in gaps.items() if gap > _POSITION_TOLERANCE}
    )
    anodes: dict[str, list[Point]] = {}
    for name, channel in channels.items():
        if channel.marked and channel.position and (halves := _halves(name)):
            anodes.setdefault(halves[0], []).append(channel.position)
    kept = {
        n: at[0]
        for n, at in anodes.items()
        if np.ptp(at, axis=0).max() < _POSITION_TOLERANCE
    }
    return kept | dict(montage) | own


def _check_agreement(gaps: Mapping[str, float]) -> None:
    if gaps:
        found = listing(f"{name} ({1e3 * gap:.1f} mm)" for name, gap in gaps.items())
        raise ValueError(
            f"These channels are not where their contacts are: {found}. Pass as "
            f"{argument('montage')} the montage that info was given, in the same frame "
            "and in m. raw.get_montage() returns it before set_bipolar_reference."
        )


def _common_references(info: mne.Info, channels: Mapping[str, _Channel]) -> set[Point]:
    """Return the reference positions that a pair may only have inherited."""
    found = [channel.reference for channel in channels.values() if not channel.marked]
    for kind in ELECTRODES:
        used = {ch.reference for ch in channels.values() if ch.kind == kind}
        found += used if len(used) == 1 else []
    for point in info.get("dig") or []:
        if point["kind"] == FIFF.FIFFV_POINT_EEG and point["ident"] == 0:
            found.append(_point(point["r"]))
    return {point for point in found if point is not None}


def _find_pairs(
    channels: Mapping[str, _Channel], known: dict[str, Point], common: set[Point]
) -> dict[str, tuple[str, str]]:
    """Name each pair's contacts. The cathode is "" where the channel itself holds it.

    The anodes of those are added to ``known``, under their channels' names.
    """
    pairs, unknown, ambiguous, misplaced = {}, [], [], {}
    for name, (_, position, reference, marked) in channels.items():
        options = [s for s in _splits(name) if s[0] in known and s[1] in known]
        if len(options) > 1:
            ambiguous.append(f"{name} ({' or '.join(map(str, options))})")
        elif options:
            pairs[name] = options[0]
            anode, cathode = np.array([known[end] for end in options[0]])
            # Besides the anode's position, people keep the cathode's or the middle.
            gaps = [_gap(position or anode, end) for end in (anode, cathode)]
            middle = _gap(position or anode, (anode + cathode) / 2)
            if min(gaps) > _POSITION_TOLERANCE and middle > _gap(anode, cathode) / 4:
                misplaced[name] = gaps[0]
        elif not marked:
            continue
        elif (
            position
            and reference
            and all(_gap(reference, c) > _POSITION_TOLERANCE for c in common)
        ):
            pairs[name], known[name] = (name, ""), position
        else:
            unknown.append(name)
    if unknown:
        raise ValueError(
            f"Cannot find both contacts of the bipolar channels {listing(unknown)}: "
            f"MNE keeps only the anode's position. Pass {argument('montage')}, which "
            "names the contacts, such as raw.get_montage() from before "
            "set_bipolar_reference, or give that drop_refs=False. Each channel must "
            'be named "anode-cathode".'
        )
    if ambiguous:
        raise ValueError(
            f"These bipolar channels can be read in more than one way: "
            f"{listing(ambiguous)}. Rename the contacts so that they have no hyphens."
        )
    _check_agreement(misplaced)
    if shorted := [n for n, (a, c) in pairs.items() if known[a] == known.get(c)]:
        raise ValueError(
            f"Both contacts of the bipolar channels {listing(shorted)} are at one "
            "place. Correct their positions, or drop these channels."
        )
    return pairs


def _check_marks(plain: Iterable[str]) -> None:
    """Refuse names like "A1-A2". EDF files and set_channel_types leave no mark."""
    halves = {name: found for name in plain if (found := _halves(name))}
    firsts = {first for first, _ in halves.values()}
    suspects = [
        name
        for name, (first, second) in halves.items()
        if re.search(r"[^\W\d]", second)
        and (second in firsts or _stem(first) == _stem(second) != second)
    ]
    if suspects:
        raise ValueError(
            f"The channels {listing(suspects)} are named like bipolar pairs, but are "
            f"not marked so. If they are pairs, pass {argument('montage')}, a "
            "DigMontage that names their contacts. If each is one contact, rename "
            "them without the hyphen."
        )
