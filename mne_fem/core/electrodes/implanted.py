"""Fitting a head model to implanted contacts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.arrays import Floats
from ..._runtime.log import logger
from ..._runtime.threads import count_threads
from ...head.refinement import refine_head
from ...sensors.contacts import Contacts
from ...sensors.images import find_images, lone_poles
from ..discretization import Discretization

# Each pair is the largest ratio of an edge to its distance from a contact, and the
# shortest edge needed, m. Images fail in anisotropic tissue, so that needs finer cells.
_WITH_IMAGES, _WITHOUT_IMAGES = (0.6, 2.3e-3), (0.35, 1.1e-3)


def fit_to_contacts(
    discretization: Discretization, contacts: Contacts
) -> tuple[Discretization, Contacts]:
    """Find the contacts' images, and refine tetrahedra where those are not enough."""
    if not discretization.space.continuous:
        raise ValueError(
            'method="dg" does not support sEEG, ECoG and DBS contacts. Use '
            'method="cg" for them, or drop them from info.'
        )
    contacts, reach = contacts_in(discretization, contacts.positions)
    mesh = discretization.head.mesh
    if mesh.shape.simplex:
        head = refine_head(discretization.head, _sizes(contacts.positions, reach))
        if added := len(head.mesh.vertices) - len(mesh.vertices):
            logger.info(f"Added {added} vertices around the implanted contacts")
            discretization = replace(discretization, head=head)
    return discretization, contacts


def contacts_in(
    discretization: Discretization, positions: Floats
) -> tuple[Contacts, Floats]:
    """Return contacts with what is subtracted at them, and how far that holds, m."""
    find = find_images if discretization.sources.fitted else lone_poles
    images, reach = find(discretization.space, positions)
    return Contacts(*images), reach


def _sizes(positions: Floats, reach: Floats) -> Callable[[Floats], Floats]:
    # As a fourth coordinate, the reach keeps every point that far from its contact.
    lifted = np.column_stack([positions, reach])
    groups = [(lifted[reach > 0], _WITH_IMAGES), (lifted[reach == 0], _WITHOUT_IMAGES)]
    trees = [(KDTree(group), *limits) for group, limits in groups if len(group)]

    def size(points: Floats) -> Floats:
        points = np.pad(points, ((0, 0), (0, 1)))
        sizes = [
            (slope * tree.query(points, workers=count_threads(None))[0]).clip(least)
            for tree, slope, least in trees
        ]
        return np.min(sizes, axis=0)

    return size
