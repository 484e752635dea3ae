"""From the leads of a recording to sensors, and to a head that is fitted to them."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._runtime.arrays import Floats
from ...core.implanted import fit_to_contacts
from ...core.problem import Problem
from ...head.tissue import is_scalp
from ...sensors.contacts import Contacts
from ...sensors.derived import derive
from ...sensors.electrodes import Electrodes
from ...sensors.sensor_set import SensorSet
from .wiring import Contact, Lead


def positions_of(contacts: Sequence[Contact]) -> Floats:
    """Return their positions, (n, 3), m."""
    return np.array([contact.position for contact in contacts]).reshape(-1, 3)


def contacts_of(leads: Sequence[Lead]) -> list[Contact]:
    """Return each contact once, the anodes first."""
    ends = [lead.anode for lead in leads] + [lead.cathode for lead in leads]
    return [contact for contact in dict.fromkeys(ends) if contact is not None]


def scalp_and_implanted(
    problem: Problem, contacts: Sequence[Contact]
) -> tuple[list[Contact], list[Contact]]:
    """Divide contacts. One of no known kind is on the scalp if in or beyond it."""
    on_scalp = {contact for contact in contacts if contact.kind == "eeg"}
    if unsure := [contact for contact in contacts if contact.kind is None]:
        cells = problem.space.head.locate(positions_of(unsure)).cells
        outer = (cells < 0) | problem.head.in_cells(is_scalp)[cells]
        on_scalp.update(unsure[i] for i in np.flatnonzero(outer))
    implanted = [contact for contact in contacts if contact not in on_scalp]
    return [contact for contact in contacts if contact in on_scalp], implanted


def connect(
    problem: Problem, leads: Mapping[str, Sequence[Lead]]
) -> tuple[Problem, dict[str, SensorSet]]:
    """Return the problem to solve, and the sensors for each list of leads."""
    every = contacts_of([lead for group in leads.values() for lead in group])
    scalp, implanted = scalp_and_implanted(problem, every)
    parts: list[tuple[list[Contact], SensorSet]] = []
    if scalp:
        points = positions_of(scalp)
        parts.append((scalp, Electrodes(points, np.full_like(points, np.nan))))
    if implanted:
        problem, fitted = fit_to_contacts(problem, Contacts(positions_of(implanted)))
        parts.append((implanted, fitted))
    return problem, {kind: _sensors(group, parts) for kind, group in leads.items()}


def _sensors(
    leads: Sequence[Lead], parts: Sequence[tuple[list[Contact], SensorSet]]
) -> SensorSet:
    needed = set(contacts_of(leads))
    used = [part for part in parts if not needed.isdisjoint(part[0])]
    if len(used) == 1 and isinstance(used[0][1], Electrodes):
        nowhere = (np.nan,) * 3
        references = [c.position if c else nowhere for _, c in leads]
        return Electrodes(positions_of([a for a, _ in leads]), np.array(references))
    listed = [contact for contacts, _ in used for contact in contacts]
    numbers = {None: -1} | {contact: i for i, contact in enumerate(listed)}
    pairs = np.array([[numbers[end] for end in lead] for lead in leads])
    return derive([sensors for _, sensors in used], pairs)
