"""The points that a recording or a montage holds, in whatever frame and unit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import mne
import numpy as np
from mne.channels import DigMontage
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from numpy.linalg import norm

from ..._runtime.arrays import Floats
from ..marks import ELECTRODES, IMPLANTED, has_position, is_bipolar
from .names import find_contacts, halves

Named = Mapping[str, Floats]  # (3,) each
FIDUCIALS = ("lpa", "nasion", "rpa")
ENOUGH = 8  # points, of which fewer could lie on a sphere or in a table by chance
_SPHERICAL = 0.025  # the spread of radii: voxels make 1 %, and a head has over 5 %
_NO_REFERENCE = (1, 0, 0)  # what some of MNE's readers write for none


def as_rows(points: Iterable[Any]) -> Floats:
    """Return points as an array, (n, 3), also if there are none."""
    return np.array(list(points), float).reshape(-1, 3)


@dataclass(frozen=True, eq=False)
class Digitisation:
    """Points in one frame. Once `frames.establish` has run, they are in m."""

    electrodes: Named = field(default_factory=dict)  # on the scalp
    contacts: Named = field(default_factory=dict)  # implanted
    references: Named = field(default_factory=dict)  # by the channel that has it
    shape: Floats = field(default_factory=lambda: as_rows([]))  # on the skin
    coils: Floats = field(default_factory=lambda: as_rows([]))  # HPI
    unused: Floats = field(default_factory=lambda: as_rows([]))  # nameless electrodes
    fiducials: Floats | None = None  # (3, 3): LPA, nasion and RPA, if really measured
    frame: str = "head"  # MNE's name for what its source says

    @cached_property
    def cap(self) -> Floats:
        """The electrodes with those of dropped channels, (n, 3)."""
        return np.vstack([as_rows(self.electrodes.values()), self.unused])

    @cached_property
    def on_scalp(self) -> Floats:
        """The head shape, and then the electrodes and coils, (n, 3)."""
        return np.vstack([self.shape, self.cap, self.coils])

    def moved(self, affine: Floats) -> "Digitisation":
        """Return it after an affine, (4, 4)."""
        changed: dict[str, Any] = {
            key: {name: apply_trans(affine, at) for name, at in value.items()}
            for key in ("electrodes", "contacts", "references")
            if (value := getattr(self, key))
        }
        for key in ("shape", "coils", "unused", "fiducials"):
            if (value := getattr(self, key)) is not None:
                changed[key] = apply_trans(affine, value)
        return replace(self, **changed)

    def without_cap(self) -> "Digitisation":
        """Return all but the scalp's electrodes."""
        return replace(self, electrodes={}, references={}, unused=as_rows([]))


def channels_of(info: mne.Info, kinds: Sequence[str] = ELECTRODES) -> list[Any]:
    """Return the entries of ``info["chs"]`` that have these types."""
    typed = zip(info["chs"], info.get_channel_types(), strict=True)
    return [channel for channel, kind in typed if kind in kinds]


def reference_of(channel: Mapping[str, Any]) -> Floats | None:
    """Return the position that a channel is measured against, if it has one."""
    point = channel["loc"][3:6]
    known = _is_known(point) and tuple(point) != _NO_REFERENCE
    return np.array(point, float) if known else None


def points_of_info(info: mne.Info) -> Digitisation:
    """Gather an info's points, without the fiducials that MNE makes up."""
    dig = [
        point
        for point in info.get("dig") or ()
        if point["coord_frame"] != FIFF.FIFFV_COORD_DEVICE and _is_known(point["r"])
    ]

    def of_kind(kind: int) -> Floats:
        return as_rows(point["r"] for point in dig if point["kind"] == kind)

    electrodes, contacts = (_positions(info, kinds) for kinds in (["eeg"], IMPLANTED))
    references = {
        channel["ch_name"]: point
        for channel in channels_of(info)
        if has_position(channel) and (point := reference_of(channel)) is not None
    }
    # The digitised electrodes include implanted contacts, with no mark on them.
    unused = of_kind(FIFF.FIFFV_POINT_EEG)[
        : 0 if channels_of(info, IMPLANTED) else None
    ]
    if len(used := as_rows([*electrodes.values(), *references.values()])):
        gaps = norm(unused[:, None] - used, axis=2).min(axis=1)
        same = gaps < 1e-3 * norm(used, axis=1).max()
        unused = unused[~same & same.any()]  # or else they are of an earlier montage
    coils = of_kind(FIFF.FIFFV_POINT_HPI)
    marks = {p["ident"]: p["r"] for p in dig if p["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    fiducials = as_rows(marks[i] for i in (1, 2, 3) if i in marks)
    if not marks and len(coils) == 3 and are_on_axes(coils[np.argsort(coils[:, 0])]):
        fiducials, coils = coils[np.argsort(coils[:, 0])], coils[:0]  # as CTF's are
    shape = of_kind(FIFF.FIFFV_POINT_EXTRA)
    found = Digitisation(electrodes, contacts, references, shape, coils, unused)
    return _with_fiducials(found, fiducials)


def _positions(info: mne.Info, kinds: Sequence[str]) -> Named:
    """Return the channels' positions. That of a marked pair is its anode's."""
    found: dict[str, Floats] = {}
    for channel in filter(has_position, channels_of(info, kinds)):
        name, at = channel["ch_name"], np.array(channel["loc"][:3], float)
        if is_bipolar(channel) and len(ways := halves(name)) % 2:
            found.setdefault(ways[len(ways) // 2][0], at)
        else:
            found[name] = at
    return found


def points_of_montage(montage: DigMontage, info: mne.Info | None) -> Digitisation:
    """Gather a montage's points. The info's channels tell which are implanted."""
    given = montage.get_positions()
    named = {
        n: np.array(at, float) for n, at in given["ch_pos"].items() if _is_known(at)
    }
    implanted: set[str] = set()
    if info is not None and channels_of(info, IMPLANTED):
        scalp = find_contacts([c["ch_name"] for c in channels_of(info, ["eeg"])], named)
        implanted = named.keys() - {n for own in scalp.values() for n in own.values()}
    shape, coils = (
        as_rows(filter(_is_known, () if given[key] is None else given[key]))
        for key in ("hsp", "hpi")
    )
    found = Digitisation(
        {name: at for name, at in named.items() if name not in implanted},
        {name: at for name, at in named.items() if name in implanted},
        shape=shape,
        coils=coils,
        frame=given["coord_frame"],
    )
    marks = (given[key] for key in FIDUCIALS)
    return _with_fiducials(found, as_rows(at for at in marks if at is not None))


def _with_fiducials(found: Digitisation, fiducials: Floats) -> Digitisation:
    """Add the fiducials, unless MNE made them up: on the axes, at the mean radius."""
    if len(fiducials) < 3 or not np.isfinite(fiducials).all():
        return found
    radii = norm(fiducials, axis=1)
    upright = np.cross(fiducials[2], fiducials[1])[2] > 0
    if upright and np.allclose(np.abs(fiducials).max(axis=1), radii, 1e-6, 0):
        alike = np.isclose(radii, np.roll(radii, 1), rtol=1e-5, atol=0)
        others = norm(found.on_scalp, axis=1)
        at_mean = len(others) and abs(np.median(radii) / others.mean() - 1) < 0.03
        # A sphere's own are alike too, and show a mirror if the cap is under them.
        under = len(others) and np.median(found.on_scalp[:, 2]) < 0
        if alike.all() and not under or alike.any() and at_mean:
            return found
    return replace(found, fiducials=fiducials)


def _is_known(point: Floats) -> bool:
    return bool(np.isfinite(point).all() and np.any(point))


def are_on_axes(fiducials: Floats, tolerance: float = 0.05) -> bool:
    """Tell whether they define this frame, to a fraction of the ears' distance."""
    along = np.array([[-1, 0, 0], [0, 1, 0], [1, 0, 0]])
    lengths = np.sum(fiducials * along, axis=1, keepdims=True)
    off = norm(fiducials - lengths * along, axis=1).max()
    return bool(lengths.min() > 0 and off < tolerance * (lengths[0] + lengths[2])[0])


def fit_sphere(points: Floats) -> tuple[Floats, Floats]:
    """Return the centre of the best sphere, and each point's distance from it."""
    middle = points.mean(axis=0)
    terms = np.column_stack([2 * (points - middle), np.ones(len(points))])
    squares = np.sum((points - middle) ** 2, axis=1)
    center = middle + np.linalg.lstsq(terms, squares)[0][:3]
    return center, norm(points - center, axis=1)


def fit_vault(points: Floats) -> tuple[Floats, float]:
    """Return the centre and radius of the sphere through all but the stray points."""
    radii = norm(points - np.median(points, axis=0), axis=1)
    for limit in (0.7, 0.25, 0.25):
        near = np.abs(radii / np.median(radii) - 1) < limit
        center = fit_sphere(points[near] if near.sum() >= ENOUGH else points)[0]
        radii = norm(points - center, axis=1)
    return center, float(np.median(radii))


def is_spherical(points: Floats, spread: float = _SPHERICAL) -> bool:
    """Tell whether points lie on a sphere, as those of no real head do."""
    if len(points) < ENOUGH:
        return False
    radii = fit_sphere(points)[1]
    return bool(radii.std() < spread * radii.mean())
