"""Standard caps: recognising one, and putting it on a scalp."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, Union

import mne
import numpy as np
import scipy
from mne.channels import DigMontage
from mne.utils import verbose
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..._runtime.arrays import Floats, unit_vectors
from ..._runtime.inputs import FileName, TransLike, Verbose
from ..._runtime.log import logger
from ..._runtime.tables import listing
from ...formats.montages import read_montage, standard_montage
from ...geometry.surface import Surface
from ...head.head import ModelBase, head_of
from ...meshing.tetrahedra.spheres import unit_sphere
from ..mne_private import head_to_mri
from .arcs import names_of, ten_five
from .digitisation import (
    FIDUCIALS,
    Digitisation,
    Named,
    as_rows,
    fit_sphere,
    points_of_montage,
)
from .fitting import as_affine
from .frames import by_fiducials, in_metres
from .landmarks import Skin, fiducials_on_axes, find_inion
from .names import halves, spelling
from .scalp import Scalp, as_points
from .tables import SAME, is_round, match_names, match_shape, tables

CapLike: TypeAlias = Union[FileName, Sequence[str], DigMontage]  # noqa: UP007
_SMOOTHING = 0.1  # of a cap's surface, whose electrodes lie a millimetre or so off it
_ANCHORS = 12  # named electrodes that suffice to carry the others along
_EARS_AND_MASTOIDS = {"a1", "a2", "m1", "m2"}
_SYSTEM = {*map(str.lower, names_of("10-05") or ()), "t3", "t4", "t5", "t6"}
_RING_TO_EARS = np.radians(25)  # from the 10-20 system's ring down, as in MNE's spheres


class Cap(NamedTuple):
    """Electrodes that say nothing of the person, and are yet to be put on a scalp."""

    layout: Named  # the whole cap in its head frame, m. NaN stands for a bare name.
    electrodes: dict[str, str]  # the key in `layout` of each of the caller's names
    references: dict[str, str]  # likewise, by the channel that has the reference


@verbose
def place_montage(
    montage: CapLike,
    model: ModelBase,
    *,
    trans: TransLike = None,
    fiducials: Any = None,
    inion: ArrayLike | None = None,
    verbose: Verbose = None,
) -> DigMontage:
    """Put a cap on a model's scalp. `coregister` does this for a recording.

    Names of the 10-20, 10-10 and 10-05 systems are placed by the system's arcs between
    nasion, inion and ears. Any other cap is warped so that its own landmarks, and the
    arcs between them, fall on the head's.

    Parameters
    ----------
    montage : str | list of str | instance of mne.channels.DigMontage
        ``"10-20"``, ``"10-10"``, ``"10-05"``, the name of a montage of MNE's such as
        ``"biosemi128"``, a list of 10-05 names, or a montage with its fiducials.
    model : HeadModel
        Any head with a scalp.
    trans : instance of mne.Transform | path-like | None
        From the head frame to the model's, as from `make_template_model`. Without
        ``fiducials``, they are where the head frame's axes leave the scalp.
    fiducials : dict | array-like, shape (3, 3) | list | path-like | None
        LPA, nasion and RPA in the model's frame, in m: in that order, or by the keys
        "lpa", "nasion" and "rpa", or as MNE's ``-fiducials.fif`` has them. With neither
        this nor ``trans``, they are estimated from the scalp's shape, unless the
        model's subject or template has them.
    inion : array-like, shape (3,) | None
        In the model's frame, in m. The default is estimated from the fiducials.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    montage : instance of mne.channels.DigMontage
        For ``set_montage``. With ``trans`` it is in the head frame. Without, it is in
        the "mri" frame, and ``mne.channels.compute_native_head_t(montage)`` is the
        ``trans`` that goes with it.

    Examples
    --------
    >>> model = mne_fem.make_sphere_model([0.09], [0.3], resolution=20)
    >>> montage = mne_fem.place_montage(["Cz", "C3", "C4"], model)
    >>> x, y, z = montage.get_positions()["ch_pos"]["C3"]
    >>> print(f"x = {x:.3f}, z = {z:.3f}")
    x = -0.053, z = 0.073
    """
    given, scalp = as_montage(montage), Scalp(head_of(model), fiducials)
    if isinstance(given, DigMontage):
        found = points_of_montage(given, None)
        cap = find_cap(found) or _as_cap(in_metres(found, 1)[0], None)
        cap = with_names(cap, given.ch_names)
        names = given.ch_names
    else:
        cap, names = with_names(Cap({}, {}, {}), given), given
    if lost := [name for name in names if name not in cap.electrodes]:
        raise ValueError(
            "These are not names of the 10-05 system, and have no position: "
            f"{listing(lost)}. Leave them out, or give a montage."
        )
    to_model = None if trans is None else head_to_mri(trans)
    marks = landmarks_for(scalp, to_model)
    if inion is not None:
        inion = scalp.on_skin(as_points(inion, (3,), "inion")[None], ["inion"])[0]
    placed = place_cap(cap, scalp, marks, inion)
    if to_model is not None:
        placed = placed.moved(np.linalg.inv(to_model))
    assert placed.fiducials is not None
    return mne.channels.make_dig_montage(
        {name: placed.electrodes[name] for name in names},
        **dict(zip(FIDUCIALS, placed.fiducials, strict=True)),
        coord_frame="mri" if to_model is None else "head",
    )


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
        return _as_cap(found, match.affine, match.table.positions)
    if not is_round(found.cap):
        return None
    logger.info("The electrodes lie on a sphere, so they are a standard cap.")
    return _as_cap(found, by_names.affine if by_names else _on_a_sphere(found))


def _on_a_sphere(found: Digitisation) -> Floats | None:
    """Return the head frame of a spherical cap with names of its own, or None."""
    if found.fiducials is not None or _has_system_names([*found.electrodes]):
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


def _as_cap(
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


def _has_system_names(names: Sequence[str]) -> bool:
    """Tell whether most are the 10-05 system's. BioSemi's A1 and C3 are not."""
    spelled = list(map(spelling, names))
    known = sum(name in _SYSTEM | _EARS_AND_MASTOIDS for name in spelled)
    numbered = any(re.fullmatch(r"a[3-9]|b\d+|c[78]", name) for name in spelled)
    return known > len(spelled) / 2 and not numbered


def system_names(channels: Sequence[str]) -> list[str]:
    """Return the 10-05 names of channels and of pairs' contacts, if most have them."""
    names: list[str] = []
    for channel in channels:
        ways = [(channel,), *halves(channel)]
        known = (w for w in ways if {*map(spelling, w)} <= _SYSTEM | _EARS_AND_MASTOIDS)
        names += next(known, [channel])
    if not _has_system_names(names):
        return []
    return [name for name in names if spelling(name) in _SYSTEM | _EARS_AND_MASTOIDS]


def with_names(cap: Cap, names: Sequence[str]) -> Cap:
    """Add the 10-05 names that a cap lacks, if it is a cap of that system."""
    if cap.layout and not _has_system_names([*cap.layout]):
        return cap
    present = set(map(spelling, cap.electrodes))
    new = {
        name: spelling(name)
        for name in names
        if spelling(name) in (_SYSTEM | _EARS_AND_MASTOIDS) - present
    }
    layout = dict.fromkeys(new.values(), np.full(3, np.nan)) | dict(cap.layout)
    return Cap(layout, cap.electrodes | new, cap.references)


def landmarks_for(scalp: Scalp, to_model: Floats | None) -> Floats:
    """Return the fiducials between which a cap is put, (3, 3), in the model's frame."""
    if scalp.given is not None or to_model is None:
        return scalp.fiducials
    if not scalp.skin.surface.contains(to_model[None, :3, 3])[0]:
        raise ValueError(
            "trans puts the point between the ears outside the model. Check that it "
            "is this head's, or give the fiducials."
        )
    return scalp.upright(fiducials_on_axes(scalp.skin, to_model))


def place_cap(
    cap: Cap, scalp: Scalp, marks: Floats, inion: Floats | None = None
) -> Digitisation:
    """Return the cap on the scalp, between these fiducials, in the model's frame."""
    back = find_inion(scalp.skin, marks) if inion is None else inion
    system = {n.lower(): at for n, at in ten_five(scalp.skin, marks, back).items()}
    points = scalp.project(_place(cap.layout, system))
    placed = dict(zip(cap.layout, points, strict=True))
    return Digitisation(
        {name: placed[key] for name, key in cap.electrodes.items()},
        references={name: placed[key] for name, key in cap.references.items()},
        fiducials=marks,
    )


def _place(layout: Named, system: Named) -> Floats:
    """Return a cap's electrodes near the scalp that has this 10-05 system."""
    names, own = list(layout), as_rows(layout.values())
    known = np.isfinite(own).all(axis=1)
    named = np.array([name in system for name in names])
    if not _has_system_names(names):
        named &= ~known
    points = as_rows(system.get(name, np.zeros(3)) for name in names)
    if (off_arcs := ~named & ~known).any():
        table = next(t for t in tables() if t.positions.keys() >= _EARS_AND_MASTOIDS)
        placed = dict(
            zip(table.positions, _place(table.positions, system), strict=True)
        )
        points[off_arcs] = [placed[names[i]] for i in np.flatnonzero(off_arcs)]
    if not (warped := ~named & known).any():
        return points
    if (named & known).sum() >= _ANCHORS:
        theirs, ours = own[named & known], points[named & known]
    else:
        skin = _cap_skin(own[known])
        marks = fiducials_on_axes(skin, np.eye(4))
        theirs = as_rows(ten_five(skin, marks, find_inion(skin, marks)).values())
        ours = as_rows(system.values())
    theirs, first = np.unique(theirs, axis=0, return_index=True)  # T3 is T7
    warp = scipy.interpolate.RBFInterpolator(
        theirs, ours[first], kernel="linear", degree=1
    )
    points[warped] = warp(own[warped])
    return points


def _cap_skin(points: Floats) -> Skin:
    """Return a smooth surface through a cap's electrodes."""
    if len(points := np.unique(points, axis=0)) < _ANCHORS and not is_round(points):
        raise ValueError(
            f"A cap of {len(points)} points does not show its shape. Give the whole "
            "cap's montage, or names of the 10-05 system."
        )
    (center, radii), sphere = fit_sphere(points), unit_sphere(3000)
    rays = unit_vectors(points - center)
    smooth = scipy.interpolate.RBFInterpolator(
        rays, radii, smoothing=_SMOOTHING, kernel="linear"
    )
    vertices = center + smooth(sphere.vertices)[:, None] * sphere.vertices
    return Skin(Surface(vertices, sphere.triangles), center)
