"""The transform that puts measured points on a model: given, implied or fitted."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.linalg import inv, norm

from ..._runtime.arrays import Floats
from ..._runtime.log import logger
from ..._runtime.spelling import argument, either
from ...formats.template import fsaverage_scalp, is_fsaverage
from ..marks import has_meg, lacks_head_position
from .checks import check_frame, find_misfit, report
from .digitisation import ENOUGH, Digitisation
from .fitting import (
    ON_AXES,
    STRETCHING,
    Priors,
    fit_scalp,
    fitted_points,
    head_frame,
    procrustes,
)
from .frames import Framed, Target, establish
from .scalp import Scalp
from .sensors import Sensors

_CONGRUENT = 2e-4  # m: fiducials that agree this well were computed from a trans
_MATCHING, _UNLIKE = 2.5e-3, 0.01  # m, between the fiducials after a rigid fit
# Labs take the ears up to 2 cm apart, so a subject's file may not have this lab's.
_GIVEN, _OF_SUBJECT = Priors(3e-3, 3e-3), Priors(5e-3, 0.01)
IN_OWN_IMAGE = (
    "The contacts are in the coordinates of the person's own image, with no fiducials, "
    "so a template cannot be fitted. Use the person's own head, or MNI coordinates."
)


class Located(NamedTuple):
    """Measured points on a model."""

    points: Digitisation  # in the head frame, m
    to_model: Floats  # (4, 4)
    method: str  # a key of `result.METHODS`


def establish_on(found: Digitisation, scalp: Scalp) -> Framed:
    """Establish the points' frame, with this scalp as the witness of shape."""
    priors = STRETCHING if scalp.template else Priors()
    return establish(
        found, scalp.size, lambda: Target(scalp.surface, scalp.fiducials, priors)
    )


def locate(
    info: mne.Info, sensors: Sensors, scalp: Scalp, given: Floats | None
) -> Located:
    """Return the measured points in the head frame, and the affine onto the model."""
    found = sensors.measured
    if (located := _in_image(found, scalp, given)) is not None:
        return located
    if given is not None and _goes_with(
        found, given, scalp, sensors.tied, info["bads"]
    ):
        return Located(found, given, "given")
    if given is None:
        check_head_position(info, found)
    framed = establish_on(found, scalp)
    if given is not None and framed.exact:
        return Located(framed.points, given, "given")
    if given is not None:
        logger.info("The positions are in no head frame, so trans does not apply.")
    to_model, method = _fit(framed.points, scalp, has_meg(info))
    if not sensors.tied:
        return Located(framed.points, to_model, method)
    rigid = rigid_part(framed.affine)
    return Located(framed.points.moved(inv(rigid)), to_model @ rigid, method)


def rigid_part(affine: Floats) -> Floats:
    """Return what a trans can hold of a change of frame: all but its unit."""
    if (scale := np.cbrt(np.linalg.det(affine))) < 0:
        raise ValueError(
            "The digitisation is mirrored, and the MEG sensors may be too. Correct the "
            "sign of its axis where it is read."
        )
    return affine @ np.diag([1 / scale] * 3 + [1])


def check_head_position(info: mne.Info, found: Digitisation) -> None:
    """Refuse MEG sensors of which nothing says where the head was among them."""
    nothing = found.fiducials is None and not len(found.on_scalp)
    if has_meg(info) and lacks_head_position(info) and nothing:
        raise ValueError(
            "The recording does not say where the head was among the MEG sensors: it "
            f"has no dev_head_t and no digitisation. Give {argument('montage')} the "
            f"fiducials in the sensors' frame, or give {either('trans', '--trans')}. "
            "KIT's and 4D's come in files of their own, which mne.io.read_raw_kit and "
            "mne.io.read_raw_bti take."
        )


def check_template_trans(to_model: Floats, scalp: Scalp) -> None:
    """Refuse fsaverage's own trans for a template that was stretched."""
    stretch = np.array(scalp.template.get("affine", np.eye(4)))
    if np.allclose(stretch, np.eye(4), atol=0.01):
        return
    if np.allclose(to_model, inv(head_frame(fsaverage_scalp()[1])), atol=1e-4):
        raise ValueError(
            "trans is fsaverage's own, and this template was stretched to the person. "
            "Pass the trans that make_template_model or coregister returned."
        )


def _goes_with(
    found: Digitisation, to_model: Floats, scalp: Scalp, tied: bool, bads: list[str]
) -> bool:
    """Tell whether a trans was made for these very coordinates."""
    if not tied and found.frame != "head" and found.fiducials is not None:
        return False  # MNE moves such a montage to the head frame
    try:
        check_frame(found, to_model, scalp)
        if len(points := found.on_scalp):
            far = np.median(np.abs(scalp.heights(points, to_model))) > 0.05 * scalp.size
            report(find_misfit(found, to_model, scalp, bads), warning=False)
            return tied or not far
    except ValueError:
        if tied:
            raise
        return False
    return True


def _in_image(
    found: Digitisation, scalp: Scalp, given: Floats | None
) -> Located | None:
    """Place points that came in an image's coordinates, if it is the model's."""
    if found.frame not in ("ras", "mri", "mni_tal"):
        return None
    if given is not None and found.fiducials is not None and found.frame != "mni_tal":
        return None
    if found.frame == "mni_tal":
        if not found.contacts:
            return None
        if not (scalp.head.subject and is_fsaverage(Path(scalp.head.subject))):
            if given is not None:
                return None
            raise ValueError(
                "The contacts are in MNI coordinates, and the head is not known to be "
                "fsaverage. Use that template, or if this is it, "
                f"{argument('trans', 'fsaverage')}."
            )
        into = np.array(scalp.template.get("affine", np.eye(4)))
    elif scalp.template:
        if found.fiducials is None and found.contacts and not found.electrodes:
            raise ValueError(IN_OWN_IMAGE)
        return None
    elif found.frame == "ras" and given is not None:
        raise ValueError(
            "The electrodes are in the scanner's coordinates, which place them in the "
            f"head. Leave out {either('trans', '--trans')}."
        )
    else:
        into = scalp.from_scanner() if found.frame == "ras" else np.eye(4)
    inside = replace(found.moved(into), frame="head")
    if inside.fiducials is not None:
        to_model = inv(head_frame(inside.fiducials))
    else:
        to_model = into if given is None else given
    points = inside.moved(inv(to_model))
    if not found.contacts and (
        find_misfit(points, to_model, scalp) and len(points.on_scalp) >= ENOUGH
    ):
        logger.info("The electrodes are in another image's frame than the model's.")
        return None
    return Located(points, to_model, "image")


def _fit(found: Digitisation, scalp: Scalp, meg: bool) -> tuple[Floats, str]:
    """Return the affine from the head frame to the model's, and how it was found."""
    marks, marked = found.fiducials, scalp.marked
    many = len(fitted_points(found)[0]) >= ENOUGH and scalp.is_skin
    if marks is not None and marked is not None:
        to_model = procrustes(marks, marked)
        miss = norm(apply_trans(to_model, marks) - marked, axis=1).max() / scalp.size
        matching = miss < _MATCHING and not scalp.template
        if miss < _CONGRUENT or matching and not find_misfit(found, to_model, scalp):
            return to_model, "fiducials"
        if not many and miss > _UNLIKE and not scalp.template:
            raise ValueError(
                f"The digitised fiducials are up to {1e3 * miss * scalp.size:.0f} mm "
                "from the model's, and there is no head shape to decide. Give "
                "fiducials= that mark the same points on the MRI, or trans."
            )
        if not many:
            return to_model, "fiducials"
    if not many:
        if marked is None and (meg or found.contacts or found.electrodes):
            raise ValueError(
                "Nothing places the sensors on this head: it has no marked fiducials, "
                "and too few points were digitised to fit its scalp. Run `mne coreg` "
                "for its fiducials or for trans."
            )
        if marks is None and found.contacts:
            raise ValueError(
                "The contacts have no fiducials, so nothing says where they are in "
                f"the head. Give {either('trans', '--trans')}, or a montage in the "
                "model's or the scanner's frame."
            )
        return inv(head_frame(scalp.fiducials)), "axes"
    own = scalp.fiducials
    start = head_frame(own) if marks is None else procrustes(own, marks)
    priors = (
        Priors() if scalp.template else _OF_SUBJECT if scalp.given is None else _GIVEN
    )
    wanted = ON_AXES if marks is None else marks
    fit = fit_scalp(scalp.surface, own, found, start, priors, wanted)
    return inv(fit.affine), "scalp"
