"""Fitting a head model to implanted contacts."""

from dataclasses import replace

import numpy as np
from mne.utils import logger

from ._arrays import Array
from .head.refinement import refine_model
from .method import Problem
from .sensors.contacts import Contacts
from .sensors.images import find_images

# Where the images fail, an edge is at most this share of its distance to the contact,
_GRADING = 0.6
# but need not be shorter than this, m.
_SHORTEST = 2.3e-3


def fit_to_contacts(problem: Problem, contacts: Contacts) -> tuple[Problem, Contacts]:
    """Find the contacts' images, and refine tetrahedra where those are not enough."""
    from scipy.spatial import KDTree

    if not problem.space.continuous:
        raise ValueError(
            'method="dg" does not support sEEG, ECoG and DBS contacts. Use '
            'method="cg" for them, or drop them from info.'
        )
    images, reach = find_images(problem.space, contacts.positions)
    mesh = problem.model._mesh
    if mesh.shape.simplex:
        # As a fourth coordinate, the reach keeps every point that far from its contact.
        tree = KDTree(np.column_stack([contacts.positions, reach]))

        def size(points: Array) -> Array:
            distances = tree.query(np.pad(points, ((0, 0), (0, 1))))[0]
            return np.maximum(_GRADING * distances, _SHORTEST)

        model = refine_model(problem.model, size)
        if added := len(model._mesh.vertices) - len(mesh.vertices):
            logger.info(f"Added {added} vertices around the implanted contacts")
            problem = replace(problem, model=model)
    logger.info(
        "Save a Forward with implanted contacts as -fwd.h5: a FIF file keeps only the "
        "MEG and EEG rows"
    )
    return problem, Contacts(*images)
