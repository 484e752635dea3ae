"""`coregister`: a recording's sensors on a head."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np
from mne.utils import verbose
from numpy.linalg import inv

from ..._runtime.inputs import InfoLike, TransLike, Verbose
from ..._runtime.log import logger
from ...head.head import ModelBase, head_of
from ..marks import check_rigid, read_info
from ..mne_private import head_to_mri
from .caps import CapLike
from .checks import find_misfit, report
from .digitisation import is_spherical
from .fitting import (
    head_frame,
)
from .locating import check_template_trans, establish_on, locate
from .placing import landmarks_for, place_cap
from .result import Coregistration
from .scalp import Scalp
from .sensors import check_some_position, gather, with_positions


@verbose
def coregister(
    info: InfoLike,
    model: ModelBase,
    *,
    montage: CapLike | None = None,
    fiducials: Any = None,
    trans: TransLike = None,
    verbose: Verbose = None,
) -> tuple[mne.Info, mne.Transform]:
    """Put a recording's sensors on a head, from whatever the recording holds.

    Digitised points are fitted to the scalp. A standard cap, or bare 10-05 names, are
    placed on it. A unit, turn or mirror that the fiducials, the names or the head's
    shape settle is corrected and logged, and any other is refused.
    :doc:`/howto/coregistration` has the rules.

    Parameters
    ----------
    info : instance of mne.Info | path-like
        The recording. It is not changed.
    model : HeadModel
        The head.
    montage : str | path-like | list of str | mne.channels.DigMontage | None
        Positions in place of those in ``info``: ``"10-20"``, ``"10-10"``, ``"10-05"``,
        the name of a montage of MNE's, a :ref:`file <montage-files>`, or a montage in
        any frame. It also gives the contacts of channels named "anode-cathode".
    fiducials : dict | array-like, shape (3, 3) | list | path-like | None
        The model's LPA, nasion and RPA in its own frame, in m: in that order, by the
        keys "lpa", "nasion" and "rpa", or as MNE's ``-fiducials.fif`` has them. The
        default is that file in the subject's ``bem`` folder, and else an estimate.
    trans : instance of mne.Transform | path-like | None
        A transform to keep, such as one from ``mne coreg``. It is checked.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    info : instance of mne.Info
        A copy with the electrodes in the head frame, in m, and without the channels
        that have no position. MEG sensors keep their head frame.
    trans : instance of mne.Transform
        From that frame to the model's. A Forward made with both records their fit.

    Examples
    --------
    >>> model = mne_fem.make_sphere_model([0.09], [0.3], resolution=20)
    >>> info = mne.create_info(["EEG C3-Ref", "EEG Cz-Ref"], 250.0, "eeg")
    >>> info, trans = mne_fem.coregister(info, model)
    >>> x, y, z = info["chs"][0]["loc"][:3]
    >>> print(f"x = {x:.3f}, z = {z:.3f}")
    x = -0.053, z = 0.073
    """
    scalp = Scalp(head_of(model), fiducials)
    return place_sensors(read_info(info), scalp, montage, trans)


def place_sensors(
    info: mne.Info,
    scalp: Scalp,
    montage: CapLike | None,
    trans: TransLike,
    checked: bool = True,
) -> tuple[mne.Info, Coregistration]:
    """Do `coregister`'s work. Unchecked, it serves for a picture of a misfit."""
    given = None if trans is None else head_to_mri(trans)
    if given is not None:
        check_rigid(given, "trans")
        check_template_trans(given, scalp)
    # On a sphere, electrodes that lie on a sphere may be where they belong.
    as_given = given is not None and is_spherical(scalp.surface.vertices)
    sensors = gather(info, montage, partial(establish_on, scalp=scalp), not as_given)
    check_some_position(info, sensors)
    found, to_model, method = locate(info, sensors, scalp, given)
    if sensors.cap is not None:
        own = np.eye(4) if found.fiducials is None else inv(head_frame(found.fiducials))
        marks = landmarks_for(scalp, to_model @ own)
        cap = place_cap(sensors.cap, scalp, marks).moved(inv(to_model))
        kept = cap.fiducials if found.fiducials is None else found.fiducials
        found = replace(
            found, electrodes=cap.electrodes, references=cap.references, fiducials=kept
        )
    info, contacts = with_positions(info, found)
    if checked:
        used = {name: contacts[name] for name in contacts.keys() & found.electrodes}
        misfit = find_misfit(
            replace(found, electrodes=used), to_model, scalp, info["bads"]
        )
        report(misfit, warning=False)  # the Forward gives that
    result = Coregistration.of(to_model, method, sensors.cap is not None, contacts)
    logger.info(result.summary)
    return info, result
