"""Establishing a digitisation's unit and head frame from evidence.

The witnesses are the fiducials, the electrodes' names, and the head's shape. What its
source calls the frame counts only where they are silent.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mne.transforms import apply_trans
from numpy.linalg import norm
from scipy.spatial.transform import Rotation

from ..._runtime.arrays import Floats, unit_vectors
from ..._runtime.log import logger
from ...geometry.surface import Surface
from .digitisation import Digitisation, are_on_axes, fit_vault
from .fitting import (
    FIXED,
    QUARTER_TURNS,
    Priors,
    angle_of,
    as_affine,
    fit_scalp,
    head_frame,
    split,
)
from .tables import Match, match_names

MAX_TURN = 40  # degrees between a cap and its table, under half a quarter turn
_AXES = Rotation.create_group("O").as_matrix().round()
_SNAP = 25, 0.022  # degrees and m, by which an estimate may miss a true head frame
_SIDEWAYS = 10  # degrees by which it may miss the ears' axis, which symmetry shows
_WIDEST = 0.29  # m: no adult's points span more, and the unit before gives 10 times
_EARS = 0.15  # m between an adult's
_SHAPE_POINTS = 20  # that can tell how a head is turned
_CLEARLY_BETTER = 0.78  # the ratio of misfits by which one turn of a head wins
_BODY = 0.09  # m, an adult head's radius
_FLIPS = {  # what leaves the head under its fiducials
    "LPA and RPA were swapped": np.diag([-1, 1, -1]),
    "The coordinates were left-handed": np.diag([1, 1, -1]),
}


class Target(NamedTuple):
    """A scalp whose shape can tell how points are turned."""

    surface: Surface
    fiducials: Floats  # (3, 3), m
    priors: Priors


class Framed(NamedTuple):
    """A digitisation in the head frame, m."""

    points: Digitisation
    affine: Floats  # (4, 4), from the coordinates that it came in
    exact: bool  # or else the frame is only an estimate from names or shape


def establish(found: Digitisation, size: float, target: Callable[[], Target]) -> Framed:
    """Bring points into the head frame, or refuse. ``size`` is 1 for an adult.

    ``target`` is called for the scalp, if nothing but the shape can tell.
    """
    found, scaling, agree = in_metres(found, size)
    if (scale := scaling[0, 0]) != 1:
        logger.info(
            f"Multiplied the positions by {scale:g}, to give a head's size in m."
        )
    match = match_names(found.electrodes)
    if found.fiducials is not None:
        found = _on_the_points_axes(found, match, agree)
        affine, exact = by_fiducials(found, match), True
    elif match is not None:
        if match.mirrored:
            raise mirror_error()
        affine, exact = _snapped(_rigid(match), size, "names")
    else:
        affine, exact = _by_shape(found, size, target)
    moved = replace(found.moved(affine), frame="head")
    if (
        moved.fiducials is not None and moved.fiducials[0, 0] > 0
    ):  # the ears were swapped
        moved = replace(moved, fiducials=moved.fiducials[::-1])
    return Framed(moved, affine @ scaling, exact)


def mirror_error() -> ValueError:
    """Return the refusal of a cap whose names are on the wrong side."""
    return ValueError(
        "By their names the electrodes are mirrored, with those of the left side on "
        "the right. If an axis has the wrong sign, correct it: x must point to the "
        "right ear. If the cap was wired that way, rename the channels."
    )


def in_metres(found: Digitisation, size: float) -> tuple[Digitisation, Floats, bool]:
    """Return it in m, the affine for that, and whether the fiducials shared its unit.

    Units differ by powers of ten, and heads by less.
    """
    marks, points = found.fiducials, found.on_scalp
    scale = own = 1.0
    if marks is not None and (ears := norm(marks[2] - marks[0])):
        scale = own = 10 ** np.round(np.log10(_EARS * size / ears))
    if len(points):
        arms = norm(points - np.median(points, axis=0), axis=1)
        span = 2 * np.median(arms)
        origin = 0 if marks is None else own * (marks[0] + marks[2]) / 2
        radius = np.median(norm(scale * points - origin, axis=1)) / (_BODY * size)
        if not 0.5 < radius < 2.5 or scale * span > _WIDEST * size:
            scale = 10 ** np.floor(np.log10(_WIDEST * size / (span or norm(points[0]))))
    if scale == own == 1:
        return found, np.eye(4), True
    scaling = as_affine(scale * np.eye(3))
    found = replace(
        found.moved(scaling), fiducials=None if marks is None else own * marks
    )
    return found, scaling, marks is None or scale == own


def _rigid(match: Match) -> Floats:
    """Return the head frame that a table's own implies, at the person's size."""
    rigid, stretch = split(match.affine)
    rigid[:3, 3] /= stretch[0, 0]
    return rigid


def _on_the_points_axes(
    found: Digitisation, match: Match | None, agree: bool
) -> Digitisation:
    """Turn fiducials with x to the nose, if the points have x to the right ear.

    MNE's reader of EEGLAB's files converts the electrodes and not the fiducials.
    """
    assert found.fiducials is not None
    turned = found.fiducials @ QUARTER_TURNS[1].T
    if (
        not are_on_axes(turned, 0.15)
        or len(found.on_scalp) < _SHAPE_POINTS
        and not match
    ):
        return found
    width, length, _ = np.ptp(found.on_scalp, axis=0)
    if match is not None:
        upright = not match.mirrored and angle_of(match.affine) < MAX_TURN
    else:
        upright = not agree or length > 1.1 * width > 0.8 * norm(turned[2] - turned[0])
    if upright:
        logger.info("Turned the fiducials, which had other axes than the electrodes.")
    return replace(found, fiducials=turned) if upright else found


def by_fiducials(found: Digitisation, match: Match | None) -> Floats:
    """Return the affine into the head frame of fiducials that the points bear out."""
    assert found.fiducials is not None
    lpa, nasion, rpa = marks = found.fiducials
    width = norm(rpa - lpa)
    if not 0.35 * width**2 < norm(np.cross(rpa - lpa, nasion - lpa)) < 1.2 * width**2:
        raise ValueError(
            "The digitised fiducials do not form a head's triangle of ears and nasion. "
            "Correct them, or leave them out."
        )
    stated = found.frame == "head" and are_on_axes(marks)
    frame = np.eye(4) if stated else head_frame(marks)
    heights = apply_trans(frame, found.on_scalp)[:, 2]
    under = len(heights) > 4 and np.mean(heights < 0) > 0.75
    if match is None:
        if under:
            raise ValueError(
                "Most digitised points lie under the plane of nasion and ears. Either "
                "LPA and RPA are swapped, or an axis is mirrored: correct that."
            )
        return frame
    flips = _FLIPS if under else {"": np.eye(3)}
    for fault, flip in flips.items():
        rest = match.affine @ np.linalg.inv(as_affine(flip) @ frame)
        if np.linalg.det(rest) > 0 and angle_of(rest) < MAX_TURN:
            if fault:
                logger.info(f"{fault}, as the electrodes' names show. Corrected that.")
            return as_affine(flip) @ frame
    if match.mirrored:
        raise mirror_error()
    raise ValueError(
        "By their names the electrodes are turned by "
        f"{angle_of(match.affine @ np.linalg.inv(frame)):.0f} degrees from the "
        "fiducials. Check which fiducial is which, or leave them out."
    )


def _snap(estimate: Floats, size: float) -> Floats | None:
    """Return the choice of axes that an estimated head frame is, if it is one."""
    axes = min(map(as_affine, _AXES), key=lambda own: angle_of(estimate @ own.T))
    rest = estimate @ axes.T
    near = angle_of(rest) < _SNAP[0] and rest[0, 0] > np.cos(np.radians(_SIDEWAYS))
    return axes if near and norm(estimate[:3, 3]) < _SNAP[1] * size else None


def _snapped(estimate: Floats, size: float, witness: str) -> tuple[Floats, bool]:
    axes = _snap(estimate, size)
    if axes is None:
        logger.info(f"Estimated the head frame from the electrodes' {witness}.")
    elif angle := angle_of(axes):
        logger.info(
            f"Turned the points by {angle:.0f} degrees, as their {witness} show that x "
            "did not point to the right ear."
        )
    return (estimate, False) if axes is None else (axes, True)


def _by_shape(
    found: Digitisation, size: float, target: Callable[[], Target]
) -> tuple[Floats, bool]:
    """Fit the scalp in each of four turns about the vertical, and compare."""
    points, stated = found.on_scalp, found.frame == "head"
    if len(points) >= _SHAPE_POINTS:
        center, radius = fit_vault(points)
        scalp = target()
        fits = [
            _fit_from(start, found, center, radius, scalp)
            for start in _upright_turns(points, center)
        ]
        least, best = min(fits, key=lambda fit: fit[0])
        rivals = [pose for cost, pose in fits if _CLEARLY_BETTER * cost <= least]
        snaps = [pose for pose in rivals if _snap(pose, size) is not None]
        if snaps:
            return _snapped(min(snaps, key=angle_of), size, "shape and origin")
        # In a head frame, the centre of the vault is above the ears.
        stated &= bool(norm(center / size - [0, 0.01, 0.045]) < 0.025)
        clear = all(angle_of(pose @ best.T) < MAX_TURN for pose in rivals)
        # A stretched template fits a nodded head as well, so only its own scalp tells.
        if clear and not stated and scalp.priors.size == FIXED:
            return _snapped(best, size, "shape")
        stated &= any(angle_of(pose) < MAX_TURN for pose in rivals)
    if not stated:
        raise ValueError(
            "The positions have no fiducials, and neither their names nor their shape "
            "tell how they lie on a head. Add the nasion, LPA and RPA, or give them in "
            "the head frame, with x to the right ear and y to the nose."
        )
    return np.eye(4), True


def _upright_turns(points: Floats, center: Floats) -> Floats:
    """Return rotations, (4, 3, 3), that put a cap's middle up and an axis in front."""
    radii = norm(points - center, axis=1)
    points = points[radii < 1.3 * np.median(radii)]
    up = unit_vectors(unit_vectors(points - center).mean(axis=0))
    flat = points - np.outer(points @ up, up)
    front = np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)[2][0]
    return QUARTER_TURNS @ np.array([np.cross(front, up), front, up])


def _fit_from(
    turn: Floats, found: Digitisation, center: Floats, radius: float, target: Target
) -> tuple[float, Floats]:
    """Return the misfit of the scalp from one start, and the head frame it implies."""
    surface, own, priors = target
    vault = apply_trans(frame := head_frame(own), surface.vertices)
    middle, usual = fit_vault(vault[vault[:, 2] > 0][::5])
    scale = radius / usual if priors.size != FIXED else 1
    start = as_affine(turn, scale * middle - turn @ center)
    moved = found.moved(start)
    scaled = as_affine(scale * np.eye(3)) @ frame
    fit = fit_scalp(surface, own, moved, scaled, priors._replace(turn=0.2))
    misfit = np.minimum(fit.distances, 0.1 * radius).mean()
    return float(misfit), head_frame(apply_trans(fit.affine, own)) @ start
