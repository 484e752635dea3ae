"""Placing MNE's source spaces in the source tissue."""

import re
from typing import NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans

from .._runtime.arguments import check_number
from .._runtime.arrays import Floats, Mask, format_mm
from .._runtime.inputs import (
    SourcesLike,
)
from .._runtime.log import logger, warn
from .._runtime.spelling import argument
from ..core.discretization import Discretization
from ..core.electrodes.sized import behind_sheets
from ..geometry.surface import Ball
from ..spaces.surface import LocatedPoints
from . import mne_private

# The fraction of a cortex that a poor inner skull may cut off. Another head's cuts off
# more: a third, between two of MNE's subjects.
_MAX_OUTSIDE = 0.1


class PlacedSources(NamedTuple):
    """Source spaces in head coordinates, and where their dipoles are in the mesh."""

    src: mne.SourceSpaces
    places: LocatedPoints


def place_source_spaces(
    discretization: Discretization,
    src: SourcesLike,
    mri_head_t: mne.Transform,
    to_model: Floats,
    mindist: float,
) -> PlacedSources:
    """Copy source spaces into head coordinates, without the points that cannot stay."""
    src = mne_private.copy_source_spaces(src)
    for space in src:
        mne.transform_surface_to(space, "head", mri_head_t)
    points = apply_trans(to_model, source_positions(src))
    if not len(points):
        raise RuntimeError("No sources are active in these source spaces.")
    if not np.isfinite(points).all():
        raise ValueError("The source spaces have positions that are not finite.")
    _check_subject(src, discretization.head.subject)
    cortical = np.repeat(
        [s["type"] == "surf" for s in src], [len(s["vertno"]) for s in src]
    )
    domain, skull = discretization.sources, discretization.head.inner_skull
    normals = np.concatenate([space["nn"][space["vertno"]] for space in src])
    normals = np.nan_to_num(normals) @ to_model[:3, :3].T * cortical[:, None]
    keep = np.ones(len(points), bool)
    if discretization.head.like_bem and skull is not None:
        keep = skull.contains(points)
    places, distances, kept = domain.place(points[keep], normals[keep])
    keep[keep] = kept
    outside = cortical & ~keep
    if mindist > 0:
        clear = domain.clearance(points[keep]) >= 1e-3 * mindist
        kept[kept], keep[keep] = clear, clear
    if keep.mean() < 0.5:
        _check_overlap(discretization, points, keep)
    if outside.sum() > _MAX_OUTSIDE * cortical.sum() and not isinstance(skull, Ball):
        raise ValueError(
            f"{outside.sum()} of the cortex's {cortical.sum()} source points are "
            "outside the inner skull. Check with mne.viz.plot_bem that both are of one "
            "subject, and that the surface fits."
        )
    if not keep.all():
        logger.info(
            f"Omitted {(~keep).sum()} of {len(keep)} source points, which are outside "
            f"the inner skull or within mindist={mindist:g} mm of it"
        )
    if shielded := behind_sheets(discretization, points[keep & cortical]).sum():
        warn(
            f"{shielded} points of the cortex lie right behind an insulating sheet, "
            "which hides them from its contacts. If the sheet lies on top of that "
            "cortex, correct the contacts' positions for the brain's shift."
        )
    domain.log_moved(places.positions[kept] - points[keep], distances[kept])
    ends = np.cumsum([len(space["vertno"]) for space in src])
    for space, mask in zip(src, np.split(keep, ends[:-1]), strict=True):
        mne_private.restrict_source_space(space, mask)
    return PlacedSources(src, places.take(kept))


def source_positions(src: mne.SourceSpaces) -> Floats:
    """Return the points in use, (n, 3)."""
    return np.concatenate([np.empty((0, 3)), *(s["rr"][s["vertno"]] for s in src)])


def _check_subject(src: mne.SourceSpaces, subject: str | None) -> None:
    def anatomy(name: str) -> str:  # fsaverage5 is fsaverage with fewer vertices
        return re.sub(r"^fsaverage\d$", "fsaverage", name)

    owners = [space.get("subject_his_id") for space in src]
    others = [n for n in owners if n and subject and anatomy(n) != anatomy(subject)]
    if others:
        raise ValueError(
            f"The source space is of subject {others[0]!r}, but the head model is of "
            f"{subject!r}. Make the sources for {subject!r}, with "
            "mne.setup_source_space or mne.morph_source_spaces. If one head was "
            'renamed, set "subject_his_id" in each source space.'
        )


def _check_overlap(discretization: Discretization, points: Floats, keep: Mask) -> None:
    """Refuse source spaces that miss the head, or of which nothing is left."""
    outside = ~discretization.space.scalp.contains(points)
    if keep.any() and (outside.mean() < 0.5 or discretization.head.like_bem):
        return
    cause = "Lower mindist, and check"
    if outside.mean() >= 0.5:
        middle = discretization.head.mesh.vertices.mean(axis=0)
        cause = (
            f"The source space misses the head: {outside.sum()} of its {len(points)} "
            f"points are outside it. Its centre is {format_mm(points.mean(axis=0))}, "
            f"the head's {format_mm(middle)}. Check"
        )
    raise RuntimeError(
        f"{'Few' if keep.any() else 'No'} points left in source space. {cause} that it "
        "is in metres, and belongs to this subject. A model made from an image needs "
        f"{argument('subject')} to be in that subject's frame."
    )


def check_mindist(mindist: object) -> None:
    """Refuse what is not a distance."""
    check_number(mindist, "mindist", unit="mm")
