"""The stretch and the pose that put a template on one person."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mne.transforms import apply_trans
from numpy.linalg import inv, norm

from .._runtime.arrays import Floats
from .._runtime.log import logger
from .._runtime.spelling import argument, either
from ..formats.template import fsaverage_scalp
from ..forward.coregistration.digitisation import ENOUGH, Digitisation
from ..forward.coregistration.fitting import (
    FIXED,
    ON_AXES,
    STRETCHING,
    Fit,
    as_affine,
    fit_scalp,
    fitted_points,
    head_frame,
    procrustes,
    split,
)
from ..forward.coregistration.landmarks import Skin, circumference
from ..geometry.surface import Surface

ADULT = 0.56  # m: an average circumference, where fsaverage has 0.60
# Five adults of 57.5 cm had 252 mm between the ears plus from there to the nasion. A
# newborn has 35 cm and about 135 mm, since the face grows more than the vault.
_OF_FIDUCIALS = 0.575, 0.252, 0.8
_FIDUCIALS_ERROR = 1.04  # the factor by which that estimate misses an adult's
_LIFT = 3.5e-3  # m: those adults' vaults were higher over their ears than fsaverage's
_TAPE = 0.93, 1.07, 1.17  # points over the tape: least, most, and most for electrodes
_ALIKE = 0.8, 1.25  # a head that is scaled further is of another age
_LOOSE, _STRAYS = 5e-3, 0.3  # m in the median, and a fraction: a fit that has failed
_CONGRUENT = 5e-4  # m


class Shape(NamedTuple):
    """A template's outside, in its own "mri" frame."""

    scalp: Surface  # as given, with the nose and ears that the mesh rounds off
    skin: Skin
    fiducials: Floats  # (3, 3), m

    def circumference(self, affine: Floats | None = None) -> float:
        """Return the way of a tape round it after an affine, m."""
        stretch = np.eye(3) if affine is None else split(affine)[1]
        surface, center = self.skin
        surface = replace(surface, vertices=surface.vertices @ stretch)
        return circumference(Skin(surface, center @ stretch), self.fiducials @ stretch)


def fit_template(
    shape: Shape, found: Digitisation, tape: float | None
) -> tuple[Floats, dict[str, Any]]:
    """Return the affine from the template to the head frame, and the fit's record."""
    own, marks, size = shape.fiducials, found.fiducials, shape.circumference()
    usual = ADULT if np.allclose(own, fsaverage_scalp()[1], atol=_CONGRUENT) else size
    record: dict[str, Any]
    if len(fitted_points(found)[0]) >= ENOUGH:
        affine, record = _fit_points(shape, found, tape)
    else:
        if tape is not None:
            wanted, to = tape, "circumference"
        elif marks is None:
            wanted, to = usual, "nothing" if usual == size else "average"
        elif np.allclose(
            apply_trans(procrustes(own, marks), own), marks, 0, _CONGRUENT
        ):
            wanted, to = size, "nothing"  # the points are in its own coordinates
        else:
            wanted, to = _implied_by(marks), "fiducials"
        scale, record = wanted / size, {"to": to}
        pose = head_frame(scale * own)
        if marks is not None:
            lift = scale * _LIFT * (usual != size and to != "nothing")
            pose = inv(head_frame(marks)) @ as_affine(np.eye(3), [0, 0, lift]) @ pose
        affine = pose @ as_affine(scale * np.eye(3))
    around, (rigid, stretch) = shape.circumference(affine), split(affine)
    landmarks = own @ stretch if marks is None else apply_trans(inv(rigid), marks)
    if not _ALIKE[0] <= around / usual <= _ALIKE[1]:
        raise ValueError(
            f"The head measures {100 * around:.0f} cm round, and the template's people "
            f"{100 * usual:.0f} cm. Skull and brain do not grow in proportion: give as "
            "subject a template of the person's age, as from "
            "mne.datasets.fetch_infant_template."
        )
    logger.info(
        "Stretched the template by {:.3f}, {:.3f} and {:.3f}".format(*np.diag(stretch))
        + f" along x, y and z, to a circumference of {100 * around:.1f} cm."
    )
    return affine, record | {
        "circumference": float(around),
        "affine": as_affine(stretch).tolist(),
        "landmarks": landmarks.tolist(),
    }


def _implied_by(fiducials: Floats) -> float:
    """Return the circumference that usually goes with these fiducials, m."""
    lpa, nasion, rpa = apply_trans(head_frame(fiducials), fiducials)
    around, lengths, power = _OF_FIDUCIALS
    return float(around * ((rpa[0] - lpa[0] + nasion[1]) / lengths) ** power)


def _fit_points(
    shape: Shape, found: Digitisation, tape: float | None
) -> tuple[Floats, dict[str, Any]]:
    (points, raised), frame = fitted_points(found), head_frame(shape.fiducials)
    origin = inv(frame)[:3, 3]
    theirs = shape.skin.along(origin, points @ frame[:3, :3])
    size = np.nanmedian(norm(points, axis=1) / norm(theirs - origin, axis=1))
    marks = ON_AXES if found.fiducials is None else found.fiducials
    # A head shape is on the skin, and so shows how high the electrodes stand.
    on_skin = (~raised).sum() >= ENOUGH
    priors = STRETCHING._replace(height=5e-3 if on_skin else FIXED)
    start: Floats = as_affine(size * np.eye(3)) @ frame
    fit = fit_scalp(shape.scalp, shape.fiducials, found, start, priors, marks)
    around = wanted = shape.circumference(fit.affine)
    if tape is not None:
        wanted = tape
        if not _TAPE[0] < around / tape < _TAPE[1 if on_skin else 2]:
            raise ValueError(
                f"The digitised points give a head circumference of {around:.3f} m, "
                f"but {either('head_circumference', 'the given one')} is {tape:g} m. "
                "Correct it, or leave it out."
            )
    elif not on_skin and found.fiducials is not None:
        # Electrodes that make a head too large for its face were digitised at the top.
        wanted = min(around, max(_FIDUCIALS_ERROR * _implied_by(marks), ADULT))
    if wanted != around:
        priors = STRETCHING._replace(size=FIXED, hair=0.01, height=0.01)
        start = _resized(shape, fit, wanted)
        fit = fit_scalp(shape.scalp, shape.fiducials, found, start, priors, marks)
    distance, strays = float(np.median(fit.distances)), int((~fit.used).sum())
    message = (
        f"The {len(points)} digitised points lie {1e3 * distance:.1f} mm (median) from "
        f"the fitted scalp. Strays that were ignored: {strays}."
    )
    if distance > _LOOSE or strays > _STRAYS * len(points):
        raise ValueError(
            f"{message} So they are no head's shape. Look at them with "
            f"info.plot_sensors(kind='3d'), or give {argument('montage')} a standard "
            "cap."
        )
    logger.info(message)
    record = dict(to="points", points=len(points), strays=strays, distance=distance)
    return _resized(shape, fit, wanted), record


def _resized(shape: Shape, fit: Fit, around: float) -> Floats:
    """Return a fit's affine, scaled about the head's centre to a circumference."""
    scale = around / shape.circumference(fit.affine)
    return fit.affine @ as_affine(scale * np.eye(3), (1 - scale) * shape.skin.center)
