"""Checks that a recording fits the head: its sensors, and its digitised head shape."""

import numpy as np

from .._runtime.arrays import Floats
from .._runtime.log import warn
from .._runtime.spelling import argument
from .._runtime.tables import listing
from ..core.discretization import Discretization
from .channels import Channels
from .coregistration.guard import check_axes, check_fit
from .electrodes.checks import check_implanted, check_on_scalp
from .electrodes.connect import (
    FIT_LIMIT,
    contacts_of,
    positions_of,
    scalp_and_implanted,
    scalp_distances,
)

ON_INSIDE = ("raise", "warn", "ignore")


def check_alignment(
    discretization: Discretization,
    channels: Channels,
    on_inside: str,
    needs_trans: bool,
    mne_sphere: bool,
) -> None:
    """Raise or warn. With ``needs_trans``, only well-fitting electrodes excuse that."""
    used = contacts_of(list(channels.wiring.leads.values()))
    electrodes, contacts = scalp_and_implanted(discretization, used)
    fits = False
    if electrodes:
        distances = scalp_distances(discretization, positions_of(electrodes))
        fits = "eeg" in channels.names and bool(np.median(distances) < FIT_LIMIT)
    if needs_trans and not fits:
        raise ValueError(
            "trans is missing: this model is in MRI coordinates, and the sensors are "
            "in head coordinates. Pass the -trans.fif file of the coregistration, or "
            'mne.Transform("head", "mri") if the two frames are really the same.'
        )
    if "eeg" in channels.names and len(discretization.head.tissues) == 1 and not fits:
        raise one_layer_error()
    recording = channels.alignment, channels.electrodes, discretization.head
    check_axes(*recording, "meg" in channels.names)
    if electrodes:
        check_on_scalp(discretization, electrodes, distances, mne_sphere)
    if contacts:
        check_implanted(discretization, contacts)
    if "meg" in channels.names:
        check_coils(
            discretization, channels.names["meg"], channels.coil_centers, on_inside
        )
    check_fit(*recording)


def check_coils(
    discretization: Discretization,
    names: list[str],
    centers: Floats,
    on_inside: str,
    pose: str = 'info["dev_head_t"]',
) -> None:
    """Raise or warn if coils are in the head. ``pose`` says what put them there."""
    if (
        on_inside != "ignore"
        and (inside := discretization.space.scalp.contains(centers)).any()
    ):
        message = (
            f"Found {inside.sum()} MEG sensor{'s' * int(inside.sum() > 1)} inside the "
            f"head's outer surface: {listing(np.array(names)[inside])}. Check trans "
            f"and {pose}, or pass {argument('on_inside', 'ignore')}."
        )
        if on_inside == "raise":
            raise RuntimeError(message)
        warn(message)


def one_layer_error() -> RuntimeError:
    """Return the error for EEG in a head that ends at the inner skull."""
    return RuntimeError(
        "Cannot use a homogeneous (1-layer BEM) model for EEG: it has no skull and no "
        f"scalp. Use three layers, or pass {argument('eeg', False)}."
    )
