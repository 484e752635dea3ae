"""Placing dipoles, and MNE's source spaces, in the source tissue."""

from typing import Any, NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger, warn

from .._runtime.arrays import Array, format_mm
from ..core.problem import Problem
from ..spaces.region import Region
from ..spaces.surface import Places
from . import mne_private

MOVE_LIMIT = 3e-3  # how far a point may be moved into the source tissue, m
_CORTEX_LIMIT = 10e-3  # the same for a cortical surface, whose medial wall is not grey
_SHEET_INSET = 5e-4  # m: on the edge of a facet of folded tissue, the field is singular
_INSET = 0.05  # a moved point goes on by this share of the way to its cell's centre


class Sources(NamedTuple):
    """Source spaces in head coordinates, and where their dipoles are in the mesh."""

    src: mne.SourceSpaces
    places: Places


def place_points(problem: Problem, points: Array) -> tuple[Places, Array]:
    """Return places in the source tissue, and how far outside it the points are."""
    region = problem.sources
    places, distances = region.locate(points), np.zeros(len(points))
    if len(outside := np.flatnonzero(places.cells < 0)):
        feet, cells, reference = region.surface.nearest(points[outside])
        distances[outside] = np.linalg.norm(feet - points[outside], axis=1)
        deeper = feet + (feet - points[outside]) * np.minimum(
            2, _SHEET_INSET / np.maximum(distances[outside, None], 1e-12)
        )
        middle = region.geometry.mesh.shape.corners.mean(axis=0)
        reference += (
            _INSET
            * np.minimum(distances[outside, None] / 1e-3, 1)
            * (middle - reference)
        )
        places.cells[outside], places.reference[outside] = cells, reference
        places.positions[outside] = region.geometry.positions(cells, reference)
        if problem.folded:
            found = region.locate(deeper)
            inside = found.cells >= 0
            for ours, theirs in zip(places, found, strict=True):
                ours[outside[inside]] = theirs[inside]
    return places, distances


def place_dipoles(problem: Problem, points: Array, given: Array) -> Places:
    """Place points that must all be kept. Errors quote them as they were ``given``."""
    places, distances = place_points(problem, points)
    lost, skull = distances > MOVE_LIMIT, problem.model._inner_skull
    if problem.model._like_bem and skull is not None and distances.any():
        lost |= (distances > 1e-6) & ~skull.contains(points)
    if lost.any():
        worst = np.argmax(distances * lost)
        raise ValueError(
            f"{lost.sum()} of {len(points)} points are outside the source tissue, by "
            f"up to {1e3 * distances[worst]:.1f} mm at {format_mm(given[worst])}. "
            "Check that they are in metres, and in the right frame."
        )
    _log_moved(distances, len(points))
    return places


def place_source_spaces(
    problem: Problem,
    src: Any,
    mri_head_t: mne.Transform,
    to_model: Array,
    mindist: float,
) -> Sources:
    """Copy source spaces into head coordinates, without the points that cannot stay."""
    src = mne_private.copy_source_spaces(src)
    for space in src:
        mne.transform_surface_to(space, "head", mri_head_t)
    points = apply_trans(to_model, source_positions(src))
    if not len(points):
        raise RuntimeError("No sources are active in these source spaces.")
    if not np.isfinite(points).all():
        raise ValueError("The source spaces have positions that are not finite.")
    keep, skull = np.ones(len(points), bool), problem.model._inner_skull
    if problem.model._like_bem and skull is not None:
        keep = skull.contains(points)
    if mindist > 0:
        keep[keep] = problem.clearance(points[keep]) >= 1e-3 * mindist
    if not keep.all():
        logger.info(
            f"Omitted {(~keep).sum()} of {len(keep)} source points, which are outside "
            f"the inner skull or within mindist={mindist:g} mm of it"
        )
    places, distances = place_points(problem, points[keep])
    near = distances <= MOVE_LIMIT
    cortical = np.repeat(
        [s["type"] == "surf" for s in src], [len(s["vertno"]) for s in src]
    )
    if (far := cortical[keep] & ~near & (distances <= _CORTEX_LIMIT)).any():
        near[far] = _in_brain(problem, points[keep][far])
    keep[keep] = near
    if keep.mean() < 0.5:
        _check_overlap(problem, points, keep)
    if not near.all():
        names = [tissue.name for tissue in problem.model.tissues if tissue.sources]
        warn(
            f"Dropped {(~near).sum()} of {len(keep)} source points, which are over "
            f"{1e3 * MOVE_LIMIT:g} mm (up to {1e3 * distances.max():.1f} mm) outside "
            f"the source tissue, {names}."
        )
    _log_moved(distances[near], len(keep))
    ends = np.cumsum([len(space["vertno"]) for space in src])
    for space, mask in zip(src, np.split(keep, ends[:-1]), strict=True):
        mne_private.restrict_source_space(space, mask)
    return Sources(src, places.take(near))


def source_positions(src: mne.SourceSpaces) -> Array:
    """Return the points in use, (n, 3)."""
    return np.concatenate([np.empty((0, 3)), *(s["rr"][s["vertno"]] for s in src)])


def _in_brain(problem: Problem, points: Array) -> Array:
    model = problem.model
    inner = np.array([tissue._is_intracranial for tissue in model.tissues])
    brain = Region(problem.space.geometry, inner[model._mesh.labels])
    return brain.locate(points).cells >= 0


def _check_overlap(problem: Problem, points: Array, keep: Array) -> None:
    """Refuse source spaces that miss the head, or of which nothing is left."""
    outside = ~problem.space.scalp.contains(points)
    if keep.any() and (outside.mean() < 0.5 or problem.model._like_bem):
        return
    cause = "Lower mindist, and check"
    if outside.mean() >= 0.5:
        cause = (
            f"The source space misses the head: {outside.sum()} of its {len(points)} "
            f"points are outside it. Its centre is {format_mm(points.mean(axis=0))}, "
            f"the head's {format_mm(problem.model._mesh.vertices.mean(axis=0))}. Check"
        )
    raise RuntimeError(
        f"{'Few' if keep.any() else 'No'} points left in source space. {cause} that it "
        "is in metres, and belongs to this subject. A model made from an image needs "
        "subject= to be in that subject's frame."
    )


def _log_moved(distances: Array, total: int) -> None:
    moved = 1e3 * distances[distances > 1e-6]
    if len(moved):
        logger.info(
            f"Moved {len(moved)} of {total} source points into the source tissue, by "
            f"{np.median(moved):.2f} mm (median) and at most {moved.max():.2f} mm"
        )
