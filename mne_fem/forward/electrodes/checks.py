"""Checks that scalp electrodes and implanted contacts are where such things can be."""

import numpy as np

from ..._runtime.arrays import Floats, Mask
from ..._runtime.log import logger, warn
from ..._runtime.tables import listing
from ...core.discretization import Discretization
from ...geometry.surface import Ball
from ...head.tissue import each, is_intracranial, is_scalp, is_skull, role_of
from ...spaces.subdomain import Subdomain
from .connect import positions_of, scalp_distances
from .wiring import Contact

# m, from the scalp. A cap and hair explain some millimetres, and nothing 30.
_WARN_DISTANCE, _MAX_DISTANCE = 0.010, 0.030
_OFF_SPHERE = 1e-3  # m: from here on, MNE's result differs by percents
_IN_BONE = 5e-4  # how far a contact may lie in the skull without a warning, m
# How far under the inner skull a subdural contact may lie, as a fraction of the
# cranium's length. In an adult that is 8 to 9 mm: half for CSF, and half for the
# error of a watershed surface.
_SUBDURAL_DEPTH = 0.05
_ADVICE = "Check trans, and that the positions are in metres, in head coordinates."
_CAP_ADVICE = (
    f"{_ADVICE} If they are a standard montage, or in another frame or unit, "
    "mne_fem.coregister puts them on this scalp."
)


def _farthest(
    contacts: list[Contact], distances: Floats, limit: float, most: int = 12
) -> str:
    order = np.argsort(-distances)[: (distances > limit).sum()]
    named = (f"{contacts[i].name} ({1e3 * distances[i]:.1f} mm)" for i in order)
    return listing(named, most)


def check_on_scalp(
    discretization: Discretization,
    electrodes: list[Contact],
    distances: Floats,
    mne_sphere: bool,
) -> None:
    """Raise or warn, given the electrodes' distances from the head's surface."""
    # No head is a sphere, so electrodes may be further from one.
    sphere = isinstance(discretization.head.inner_skull, Ball)
    slack = 1.5 if sphere else 1.0
    if distances.max() > slack * _MAX_DISTANCE:
        raise ValueError(
            "EEG electrodes are too far from the scalp: "
            f"{_farthest(electrodes, distances, slack * _MAX_DISTANCE)}. {_CAP_ADVICE}"
        )
    if mne_sphere and distances.max() > _OFF_SPHERE:
        warn(
            "EEG electrodes are off the sphere, and were moved onto it: "
            f"{_farthest(electrodes, distances, _OFF_SPHERE, 4)}. MNE evaluates its "
            "formula where they are, inside or outside the head, so its EEG forward "
            "will differ from this one. Move them onto the sphere to make the two "
            "agree."
        )
    elif sphere and distances.max() > _WARN_DISTANCE:
        warn(
            f"EEG electrodes more than {1e3 * _WARN_DISTANCE:g} mm from the sphere "
            f"were moved onto it: {_farthest(electrodes, distances, _WARN_DISTANCE)}. "
            f"{_CAP_ADVICE}"
        )
    logger.info(
        f"Moved the EEG electrodes onto the scalp, by {1e3 * np.median(distances):.1f} "
        f"mm (median) and at most {1e3 * distances.max():.1f} mm"
    )
    _check_tissue_under(discretization, electrodes)


def _check_tissue_under(
    discretization: Discretization, electrodes: list[Contact]
) -> None:
    head = discretization.head
    bare = each(head.tissues, is_skull)
    if any(map(is_scalp, head.tissues)):  # or else the head may be one of brain alone
        bare |= each(head.tissues, is_intracranial)
    feet = discretization.space.scalp.nearest(positions_of(electrodes))
    labels = head.labels_at(feet.cells, feet.positions)
    if len(found := np.flatnonzero(bare[labels])):
        names = [tissue.name for tissue in head.tissues]
        where = (f"{electrodes[i].name} ({names[labels[i]]})" for i in found)
        raise ValueError(
            "EEG electrodes sit on bone or inside it, with no scalp under them: "
            f"{listing(where)}. Their potentials would be far from the skin's. Close "
            "the hole in the scalp, as defacing or a tight crop leaves one, or drop "
            "these channels."
        )


def check_implanted(discretization: Discretization, contacts: list[Contact]) -> None:
    """Refuse contacts outside the head, and warn of those in an unlikely tissue."""
    head, positions = discretization.head, positions_of(contacts)
    cells = discretization.space.head.locate(positions).cells
    if (cells < 0).any():
        distances = np.where(cells < 0, scalp_distances(discretization, positions), -1)
        raise ValueError(
            "Implanted contacts are outside the model: "
            f"{_farthest(contacts, distances, -1)}. {_ADVICE} Drop those that are not "
            "in the head. A one-layer model ends at the inner skull: use three layers."
        )
    if (assumed := np.array([contact.assumed for contact in contacts])).any():
        depths = assumed * scalp_distances(discretization, positions)
        warn(
            "These cathodes of EEG channels lie under the scalp, and are taken to be "
            f"implanted: {_farthest(contacts, depths, 0)}. To leave no doubt, keep "
            "their own channels, with drop_refs=False in set_bipolar_reference."
        )
    outer = head.in_cells(lambda tissue: is_skull(tissue) or is_scalp(tissue))
    if outer[cells].any() and not outer.all():
        depths = outer[cells] * _to_boundary(discretization, ~outer, positions)
        if depths.max() > _IN_BONE:
            warn(
                "Implanted contacts lie in the skull or scalp, and are modelled there: "
                f"{_farthest(contacts, depths, _IN_BONE)}. If they belong inside the "
                "skull, check trans and the inner skull's surface."
            )
    brain = each(head.tissues, lambda tissue: role_of(tissue) == "brain")
    buried = np.flatnonzero(brain[head.labels_at(cells, positions)])
    if subdural := [contacts[i] for i in buried if contacts[i].kind == "ecog"]:
        _check_subdural(discretization, subdural)


def _check_subdural(discretization: Discretization, contacts: list[Contact]) -> None:
    mesh = discretization.head.mesh
    cranium = discretization.head.in_cells(is_intracranial)
    length = np.ptp(mesh.vertices[mesh.cells[cranium, 0]], axis=0).max()
    depths = _to_boundary(discretization, cranium, positions_of(contacts))
    if count := (depths > (limit := _SUBDURAL_DEPTH * length)).sum():
        warn(
            f"{count} ECoG contacts lie in the brain, over {1e3 * limit:.0f} mm under "
            f"the inner skull: {_farthest(contacts, depths, limit, 4)}. Unless they "
            "are in a fissure, the brain had shifted when they were located. Correct "
            "that with mne.preprocessing.ieeg.project_sensors_onto_brain."
        )


def _to_boundary(discretization: Discretization, cells: Mask, points: Floats) -> Floats:
    surface = Subdomain(discretization.space.geometry, cells).surface
    return np.linalg.norm(points - surface.nearest(points).positions, axis=1)
