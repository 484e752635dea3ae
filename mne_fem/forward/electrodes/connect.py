"""From the leads of a recording to sensors, and to a head that is fitted to them."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.tables import listing
from ...core.discretization import Discretization
from ...core.electrodes.implanted import fit_to_contacts
from ...core.electrodes.scalp import fit_to_electrodes
from ...core.electrodes.sized import ElectrodeArray, check_contact_area, fit_to_arrays
from ...core.system import System
from ...head.tissue import is_scalp
from ...sensors.contacts import Contacts
from ...sensors.derived import derive
from ...sensors.electrodes import Electrodes
from ...sensors.sensor_set import SensorSet
from .wiring import Contact, Lead

FIT_LIMIT = 0.004  # m: well-digitised electrodes are nearer to the scalp than this

Leads: TypeAlias = Mapping[str, Sequence[Lead]]  # by kind of channel, in row order
# Sensors, and which of them each contact is.
_Part: TypeAlias = tuple[dict[Contact, int], SensorSet]


def positions_of(contacts: Sequence[Contact]) -> Floats:
    """Return their positions, (n, 3), m."""
    return np.array([contact.position for contact in contacts]).reshape(-1, 3)


def contacts_of(leads: Sequence[Lead]) -> list[Contact]:
    """Return each contact once, the anodes first."""
    ends = [lead.anode for lead in leads] + [lead.cathode for lead in leads]
    return [contact for contact in dict.fromkeys(ends) if contact is not None]


def scalp_distances(discretization: Discretization, points: Floats) -> Floats:
    """Return the distances from the head's outer surface, (n,), m."""
    feet = discretization.space.scalp.nearest(points).positions
    return np.linalg.norm(points - feet, axis=1)


def scalp_and_implanted(
    discretization: Discretization, contacts: Sequence[Contact]
) -> tuple[list[Contact], list[Contact]]:
    """Divide contacts into scalp electrodes and implanted ones.

    One of no sure kind is on the scalp if it lies in or beyond it, or about as deep as
    an electrode that is known to be on it.
    """
    on_scalp = {c for c in contacts if c.kind == "eeg" and not c.assumed}
    if unsure := [c for c in contacts if c.kind is None or c.assumed]:
        head, space = discretization.head, discretization.space
        points, known = positions_of(unsure), positions_of(list(on_scalp))
        cells = space.head.locate(points).cells
        outer = (cells < 0) | head.in_cells(is_scalp)[cells]
        if len(known):
            sunk = scalp_distances(discretization, known) * space.scalp.contains(known)
            outer |= scalp_distances(discretization, points) < sunk.max() + FIT_LIMIT
        on_scalp.update(unsure[i] for i in np.flatnonzero(outer))
    implanted = [contact for contact in contacts if contact not in on_scalp]
    return [contact for contact in contacts if contact in on_scalp], implanted


def connect(
    discretization: Discretization,
    leads: Leads,
    arrays: Sequence[ElectrodeArray] = (),
) -> tuple[Discretization, dict[str, SensorSet]]:
    """Return the discretisation to solve, and the sensors for each list of leads."""
    every = contacts_of([lead for group in leads.values() for lead in group])
    sized = [name for array in arrays for name in array.names]
    scalp, implanted = scalp_and_implanted(discretization, every)
    if doubtful := [c.name for c in implanted if c.assumed and c.name in sized]:
        raise ValueError(
            f"The cathodes {listing(doubtful)} lie under the scalp, but only EEG "
            "channels name them. To give them a size, keep their own channels, with "
            "drop_refs=False in set_bipolar_reference."
        )
    scalp = [contact for contact in scalp if contact.name not in sized]
    implanted = [contact for contact in implanted if contact.name not in sized]
    parts: list[_Part] = []
    if scalp and not arrays:
        discretization = fit_to_electrodes(discretization, positions_of(scalp))
    if arrays:
        clear = {contact.name: np.array(contact.position) for contact in implanted}
        discretization, metal = fit_to_arrays(discretization, arrays, clear)
        numbers = {c: sized.index(c.name) for c in every if c.name in sized}
        parts.append((numbers, metal))
    if scalp:
        points = positions_of(scalp)
        electrodes = Electrodes(points, np.full_like(points, np.nan))
        parts.append(({c: i for i, c in enumerate(scalp)}, electrodes))
    if implanted:
        discretization, fitted = fit_to_contacts(
            discretization, Contacts(positions_of(implanted))
        )
        parts.append(({c: i for i, c in enumerate(implanted)}, fitted))
    if arrays:
        # The next check builds the space. Callers check the whole job after that.
        System(discretization).check_memory([metal])
        check_contact_area(
            discretization, {contact.name: i for contact, i in numbers.items()}
        )
    return discretization, {
        kind: _sensors(group, parts) for kind, group in leads.items()
    }


def _sensors(leads: Sequence[Lead], parts: Sequence[_Part]) -> SensorSet:
    needed = set(contacts_of(leads))
    used = [part for part in parts if not needed.isdisjoint(part[0])]
    if len(used) == 1 and isinstance(used[0][1], Electrodes):
        nowhere = (np.nan,) * 3
        references = [c.position if c else nowhere for _, c in leads]
        return Electrodes(positions_of([a for a, _ in leads]), np.array(references))
    numbers: dict[Contact | None, int] = {None: -1}
    for i, (own, _) in enumerate(used):
        first = sum(len(sensors) for _, sensors in used[:i])
        numbers.update((contact, first + number) for contact, number in own.items())
    pairs = np.array([[numbers[end] for end in lead] for lead in leads])
    return derive([sensors for _, sensors in used], pairs)
