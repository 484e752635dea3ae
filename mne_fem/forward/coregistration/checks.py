"""The checks that a recording fits a head, which guard every Forward."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mne.transforms import apply_trans

from ..._runtime.arrays import Floats
from ..._runtime.log import warn
from ..._runtime.spelling import either
from ..._runtime.tables import listing
from ...geometry.surface import Ball
from ...head.tissue import is_intracranial, is_scalp
from .digitisation import Digitisation, are_on_axes, as_rows
from .fitting import FIXED, Priors, angle_of, fit_scalp, head_frame
from .frames import MAX_TURN, mirror_error
from .scalp import Scalp
from .tables import is_numbered, match_names

# These lengths are an adult's, in m, and scale with the head.
# The shift that would best fit the points to the scalp, from which on it is noticed and
# refused. That of MNE's sample, with its own trans, is 3 to 3.8 mm.
_NOTICED, _REFUSED = 4.2e-3, 0.01
_LOOSE = 5e-3  # the median distance from a scalp that is another person's
_THICK = 0.015  # the height of the points over the skin that no cap or hair explains
_STRAY = 0.01, 0.015  # from a person's own scalp, and from a template
_LOW_STRAY = 0.03  # under the ears, where many scalps are cut off or smoothed
_SKULL_AND_SCALP = 0.025  # in the median, at most: the sample has 12 mm
_OFF_LANDMARKS = 0.03  # more than labs and an estimate differ in the fiducials
_MIN_POINTS = 12  # fewer do not show a head's shape


class Misfit(NamedTuple):
    """What is wrong with the place of a recording's points."""

    message: str
    certain: bool  # or else a scalp that is a few mm off could be the cause


def check_frame(found: Digitisation, to_model: Floats, scalp: Scalp) -> None:
    """Refuse points that are mirrored or turned on the head, by names or fiducials."""
    match = None if is_numbered(found.electrodes) else match_names(found.electrodes)
    if match is not None and match.mirrored:
        raise mirror_error()
    marks = found.fiducials
    off_axes = marks is not None and not are_on_axes(marks)
    turned = match is not None and angle_of(match.affine) > MAX_TURN
    # A sphere has no front, if the sources are in the electrodes' own frame.
    turned &= not (_is_sphere(scalp) and np.allclose(to_model, np.eye(4)))
    if not (turned or off_axes):
        return
    try:  # a trans may have been made for these very coordinates
        own = apply_trans(np.linalg.inv(to_model), scalp.fiducials)
    except ValueError:
        return  # a head of unknown axes is no witness
    remedy = "mne_fem.coregister(info, model, trans=trans) corrects that."
    if (
        match
        and (angle := angle_of(match.affine @ np.linalg.inv(head_frame(own))))
        > MAX_TURN
    ):
        raise ValueError(
            f"By their names the electrodes are turned by {angle:.0f} degrees on this "
            f"head. The head frame has x to the right ear and y to the nose. {remedy}"
        )
    if marks is not None and off_axes:
        miss = np.linalg.norm(marks - own, axis=1).mean()
        if miss > _OFF_LANDMARKS * scalp.size:
            raise ValueError(
                "The fiducials contradict the head frame, which has the ears on the x "
                f"axis and the nasion on y: trans puts them {1e3 * miss:.0f} mm from "
                f"the model's. {remedy}"
            )


def _is_sphere(scalp: Scalp) -> bool:
    return isinstance(scalp.head.inner_skull, Ball)


def find_misfit(
    found: Digitisation, to_model: Floats, scalp: Scalp, bads: Collection[str] = ()
) -> Misfit | None:
    """Compare the electrodes and the head shape with the scalp. No head is a sphere."""
    if _is_sphere(scalp):
        return None
    good = {name: at for name, at in found.electrodes.items() if name not in bads}
    vault = Digitisation(good, shape=found.shape[found.shape[:, 2] > 0])
    if not any(map(is_scalp, scalp.head.tissues)):
        return _without_scalp(vault.shape, to_model, scalp)
    whole = _as_a_whole(vault, to_model, scalp)
    return (
        whole if whole and whole.certain else _strays(vault, to_model, scalp) or whole
    )


def _without_scalp(shape: Floats, to_model: Floats, scalp: Scalp) -> Misfit | None:
    if len(shape) < _MIN_POINTS:
        return None
    heights = scalp.heights(shape, to_model)
    median, inside = np.median(np.abs(heights)), np.mean(heights < 0)
    bare = all(map(is_intracranial, scalp.head.tissues))
    if median > _SKULL_AND_SCALP * scalp.size or bare and inside > 0.1:
        return Misfit(
            f"The digitised head shape lies {1e3 * median:.1f} mm (median) from the "
            f"model's surface, and {inside:.0%} of it is inside, so the sensors are "
            "misplaced. Check that trans is for this recording and this head.",
            True,
        )
    return None


def _strays(found: Digitisation, to_model: Floats, scalp: Scalp) -> Misfit | None:
    """Name the electrodes that are further from the scalp than the others allow."""
    if not found.electrodes:
        return None
    heights = scalp.heights(points := as_rows(found.electrodes.values()), to_model)
    usual = np.clip(np.median(heights), 0, _THICK * scalp.size)
    limits = np.where(points[:, 2] > 0, _STRAY[bool(scalp.template)], _LOW_STRAY)
    far = np.abs(heights - usual * (heights > 0)) > limits * scalp.size
    order = [i for i in np.argsort(-np.abs(heights)) if far[i]]
    names = list(found.electrodes)
    if not order:
        return None
    return Misfit(
        "EEG electrodes are too far from the scalp: "
        f"{listing(f'{names[i]} ({1e3 * abs(heights[i]):.1f} mm)' for i in order)}. "
        "If their positions are wrong, mark them as bad. If they are a standard "
        "montage, or in another frame or unit, mne_fem.coregister puts them on it.",
        True,
    )


def _as_a_whole(found: Digitisation, to_model: Floats, scalp: Scalp) -> Misfit | None:
    """Fit the points by a shift, which is near zero if they are in their place."""
    if len(found.on_scalp) < _MIN_POINTS:
        return None
    what = "digitised head shape lies" if len(found.shape) else "electrodes lie"
    start = np.linalg.inv(to_model)
    priors = Priors(turn=FIXED, hair=1e-3, height=3e-3)
    fit = fit_scalp(scalp.surface, np.eye(3), found, start, priors)
    shift = apply_trans(start, origin := to_model[:3, 3]) - apply_trans(
        fit.affine, origin
    )
    before = np.median(np.abs(scalp.heights(found.on_scalp, to_model)))
    length, after = np.linalg.norm(shift) / scalp.size, np.median(fit.distances)
    lies = f"The {what} {1e3 * before:.1f} mm (median) from the scalp"
    if np.abs(fit.heights).max() > _THICK * scalp.size or before > 0.03 * scalp.size:
        return Misfit(f"{lies}, which is too far from the scalp. {_refit()}", True)
    if length > _NOTICED:
        return Misfit(
            f"{lies}. A shift by {1e3 * length * scalp.size:.1f} mm would fit better, "
            f"so the sensors may be misplaced by that much. {_refit()}",
            bool(length > _REFUSED),
        )
    if max(after, -fit.heights.min(), fit.heights[0]) > _LOOSE * scalp.size:
        return Misfit(
            f"{lies}, and no shift mends that: the sensors may be misplaced by a turn, "
            f"or be another person's. {_refit()}",
            bool(after > 2 * _LOOSE * scalp.size),
        )
    return None


def report(misfit: Misfit | None, warning: bool = True) -> None:
    """Refuse a certain misfit, and warn of any other."""
    if misfit is not None and misfit.certain:
        raise ValueError(misfit.message)
    if misfit is not None and warning:
        warn(misfit.message)


def measure_fit(
    found: Digitisation, to_model: Floats, scalp: Scalp
) -> dict[str, float]:
    """Return the count and distances of the electrodes and head shape, for a record."""
    points = replace(found, coils=as_rows([]), unused=as_rows([])).on_scalp
    if not len(points) or not scalp.is_skin:
        return {}
    gaps = 1e3 * np.abs(scalp.heights(points, to_model))
    median, most = np.percentile(gaps, [50, 100]).round(1).tolist()
    return {"points": len(points), "median_mm": median, "max_mm": most}


def _refit() -> str:
    """Say what to do about a trans that does not fit."""
    other = either(
        "let mne_fem.coregister(info, model) find it", "leave it out for a fit"
    )
    return f"Check that trans is for this recording and this head, or {other}."
