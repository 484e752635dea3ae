"""What a Forward does about coregistration: it places, checks and records."""

from dataclasses import replace
from typing import Any, NamedTuple

import mne
import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.inputs import TransLike
from ...head.head import Head
from ..marks import has_position
from .caps import find_cap
from .checks import check_frame, find_misfit, measure_fit, report
from .coregister import place_sensors
from .digitisation import Digitisation, Named, channels_of, points_of_info
from .locating import check_head_position, check_template_trans
from .names import find_contacts
from .result import Coregistration, coregistration_of
from .scalp import Scalp
from .sensors import survey

_PUT = 1e-4  # m


class Alignment(NamedTuple):
    """A recording's points, as a Forward was given them."""

    info: mne.Info
    to_model: Floats  # (4, 4), from head coordinates
    found: Coregistration | None  # if `coregister` or a template made the trans


def on_template(
    info: mne.Info, trans: TransLike, head: Head, montage: Any
) -> tuple[mne.Info, Coregistration, None] | None:
    """Return info, trans and montage with a standard cap put on a template, or None."""
    scalp = Scalp(head)
    if not scalp.template or not survey(info, montage).cap:
        return None
    info, result = place_sensors(info, scalp, montage, trans)
    if (before := coregistration_of(info, trans)) is not None:
        result.method = before.method
    return info, result, None


def without_bad_unplaced(info: mne.Info, montage: Any) -> mne.Info:
    """Drop the bad channels that have no position, and are no pair of contacts."""
    lost = {
        channel["ch_name"]
        for channel in channels_of(info, ("mag", "grad")) + channels_of(info)
        if channel["ch_name"] in info["bads"] and not has_position(channel)
    }
    if not lost:
        return info
    if isinstance(montage, str):
        montage = mne.channels.make_standard_montage(montage)
    known = [
        channel["ch_name"] for channel in channels_of(info) if has_position(channel)
    ]
    pairs = find_contacts(lost, [*known, *getattr(montage, "ch_names", ())])
    lost -= {name for name, contacts in pairs.items() if len(contacts) == 2}
    kept = [i for i, name in enumerate(info["ch_names"]) if name not in lost]
    return mne.pick_info(info, kept, verbose="error") if kept else info


def _points(alignment: Alignment, electrodes: Named) -> Digitisation:
    """Return the digitisation with these electrodes, given in the model's frame."""
    own = Digitisation(electrodes).moved(np.linalg.inv(alignment.to_model))
    found = points_of_info(alignment.info).without_cap()
    return replace(found, electrodes=own.electrodes)


def check_axes(alignment: Alignment, electrodes: Named, head: Head, meg: bool) -> None:
    """Refuse a recording whose frame is not the one that its trans is for."""
    found, scalp = _points(alignment, electrodes), Scalp(head)
    check_template_trans(alignment.to_model, scalp)
    if alignment.found is None or alignment.found.method == "given" or scalp.template:
        check_frame(found, alignment.to_model, scalp)
    if meg and alignment.found is not None and alignment.found.method == "axes":
        check_head_position(alignment.info, found)
    if scalp.template and find_cap(found):  # in a model that was given as a file
        raise ValueError(
            "The electrodes are a standard cap, which is not yet on this template's "
            "scalp. mne_fem.coregister(info, model) puts it there."
        )


def check_fit(alignment: Alignment, electrodes: Named, head: Head) -> None:
    """Refuse or warn of points that are not on the scalp."""
    found, bads = _points(alignment, electrodes), alignment.info["bads"]
    report(find_misfit(found, alignment.to_model, Scalp(head), bads))


def alignment_record(alignment: Alignment, electrodes: Named, head: Head) -> Any:
    """Return how the sensors came onto the head, and how well they fit it."""
    found, made = _points(alignment, electrodes), alignment.found
    placed = bool(made and made.placed)
    scalp, to_model = Scalp(head), alignment.to_model
    # A cap that was put on the scalp lies on it by construction, which proves nothing.
    if (
        placed
        or len(found.cap)
        and np.abs(scalp.heights(found.cap, to_model)).max() < _PUT
    ):
        found = found.without_cap()
    fit = measure_fit(found, to_model, scalp)
    return {"method": made.method if made else "given", "placed": placed, **fit}
