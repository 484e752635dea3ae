"""Recognising the montages that MNE ships, by their names or by their shape."""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.linalg import norm
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..._runtime.arrays import Floats, unit_vectors
from .digitisation import (
    ENOUGH,
    FIDUCIALS,
    Digitisation,
    Named,
    as_rows,
    fit_sphere,
    is_spherical,
)
from .fitting import angle_of, head_frame, procrustes
from .names import spelling

SAME = 7e-4  # m: tables round by less, and no digitiser is that steady
_ALIKE = 0.015  # m, in the median: a cap on a real head is 4 to 9 mm from its table
_MIN_NAMES = 5  # that can tell a turn from a mirror, with some to spare
_MIN_WIDTH = 0.015  # m: the spread of a cap across its longest axis, which fixes a turn
_NEAR_FIDUCIAL = 0.05  # m: programs put a sphere's ears on or well under its equator
_UPRIGHT = 30  # degrees
_ROUND = 4e-3  # the spread of radii of a table on a sphere, in whole millimetres


class Table(NamedTuple):
    """One of MNE's montages, in its head frame, m."""

    name: str
    positions: Named  # by `names.spelling`
    fiducials: Floats  # (3, 3)
    tree: KDTree  # of `positions`
    from_native: Floats  # (4, 4), from the frame in which MNE keeps it


class Match(NamedTuple):
    """How a digitisation lies on a table."""

    table: Table
    affine: Floats  # (4, 4): a similarity onto the table, which may mirror
    exact: bool  # whether it is that table, and so says nothing of the person

    @property
    def mirrored(self) -> bool:
        """Whether the names of the left side are on the right."""
        return bool(np.linalg.det(self.affine) < 0)


@cache
def tables() -> list[Table]:
    """Return the montages for EEG that come with MNE."""
    found = []
    for name in mne.channels.get_builtin_montages():
        given = mne.channels.make_standard_montage(name).get_positions()
        if name.startswith("artinis") or any(given[key] is None for key in FIDUCIALS):
            continue
        frame = head_frame(marks := as_rows(given[key] for key in FIDUCIALS))
        points = apply_trans(frame, as_rows(given["ch_pos"].values()))
        positions = dict(zip(map(spelling, given["ch_pos"]), points, strict=True))
        tree = KDTree(as_rows(positions.values()))
        found.append(Table(name, positions, apply_trans(frame, marks), tree, frame))
    return found


def is_numbered(electrodes: Named) -> bool:
    """Tell whether the names are mere numbers, which each lab lays out its own way."""
    return all(re.fullmatch(r"(eeg)?\d+", spelling(name)) for name in electrodes)


def match_names(electrodes: Named) -> Match | None:
    """Return the table whose names lie most like these, in any frame and unit."""
    own, found = {spelling(name): at for name, at in electrodes.items()}, []
    for table in tables() if len(own) >= _MIN_NAMES else ():
        names = [name for name in own if name in table.positions]
        if len(names) < max(_MIN_NAMES, len(own) / 2):
            continue
        ours, theirs = (
            as_rows(cap[n] for n in names) for cap in (own, table.positions)
        )
        width = np.linalg.svd(theirs - theirs.mean(axis=0), compute_uv=False)[1]
        if width < _MIN_WIDTH * np.sqrt(len(names)) or not np.ptp(ours, axis=0).any():
            continue
        (affine, gaps), mirror = (_fit(ours, theirs, flip) for flip in (False, True))
        # Electrodes near one plane fit both ways, and are then taken as they are.
        if 2 * np.mean(mirror[1]) + 4 * SAME < np.mean(gaps):
            affine, gaps = mirror
        exact = bool(np.percentile(gaps, 80) < SAME)
        if exact or np.median(gaps) < _ALIKE and not is_numbered(electrodes):
            rank = not exact, -len(names) * exact, np.mean(gaps).round(5)
            found.append((rank, len(table.positions), Match(table, affine, exact)))
    return min(found, key=lambda entry: entry[:2])[2] if found else None


def _fit(ours: Floats, theirs: Floats, mirror: bool) -> tuple[Floats, Floats]:
    """Return a similarity that a few stray points do not bend, and its distances."""
    near = np.ones(len(ours), bool)
    for _ in range(2):
        affine = procrustes(ours[near], theirs[near], scale=True, mirror=mirror)
        gaps = norm(apply_trans(affine, ours) - theirs, axis=1)
        near = gaps <= 3 * np.median(gaps) + SAME
    return affine, gaps


def is_round(cap: Floats) -> bool:
    """Tell whether electrodes were computed from angles on a sphere."""
    # A patch of a real head is nearly spherical too, so few points must be exact.
    return is_spherical(cap, _ROUND if len(cap) > 2 * ENOUGH else _ROUND / 10)


def match_shape(found: Digitisation) -> Match | None:
    """Return the table that a cap in m is, whatever its electrodes are called."""
    fits = [
        Match(table, affine, True)
        for table in tables()
        for affine in _congruences(found, table)
        if table.tree.query(apply_trans(affine, found.cap))[0].max() < SAME
    ]
    if (marks := found.fiducials) is not None:
        fits = [
            fit
            for fit in fits
            if norm(apply_trans(fit.affine, marks) - fit.table.fiducials, axis=1).max()
            < _NEAR_FIDUCIAL
        ]
    # A cap may be symmetric from front to back. Its order or its axes then decide.
    points = as_rows(found.electrodes.values())
    ordered = [
        fit
        for fit in fits
        if len(points) >= ENOUGH
        and (
            np.diff(fit.table.tree.query(apply_trans(fit.affine, points))[1]) > 0
        ).all()
    ]
    fits = sorted(ordered or fits, key=lambda fit: angle_of(fit.affine) > _UPRIGHT)
    if not fits:
        return None
    apart = max(angle_of(fit.affine @ np.linalg.inv(fits[0].affine)) for fit in fits)
    if min(apart, angle_of(fits[0].affine)) > _UPRIGHT:
        raise ValueError(
            "The electrodes are a standard cap that is turned, and neither their names "
            "nor their layout tell its front from its back. Add the fiducials, or give "
            "them with x to the right ear and y to the nose."
        )
    return fits[0]


def _congruences(found: Digitisation, table: Table) -> Iterator[Floats]:
    """Yield the similarities that may put a cap on some of a table's electrodes."""
    points, theirs = found.cap, table.tree.data
    if len(points) < ENOUGH:  # too few to search for, so only as MNE would have them
        yield from (np.eye(4), table.from_native)
        return
    if len(points) > len(theirs) or is_round(points) != is_round(theirs):
        return
    scales: set[Any] = {1.0}
    if is_round(points):
        scales = {fit_sphere(theirs)[1].mean() / fit_sphere(points)[1].mean()}
    elif len(points) == len(theirs):
        scales = {np.sqrt(theirs.var(axis=0).sum() / points.var(axis=0).sum())}
    elif (marks := found.fiducials) is not None:
        scales.add(
            norm(np.ptp(table.fiducials, axis=0))
            / norm(np.ptp(apply_trans(head_frame(marks), marks), axis=0))
        )
    # Find each triangle of the table that has the sides of a large one of the cap.
    a = points[norm(points - points.mean(axis=0), axis=1).argmax()]
    b = points[norm(points - a, axis=1).argmax()]
    c = points[norm(np.cross(points - a, b - a), axis=1).argmax()]
    distances = cdist(theirs, theirs)
    for scale in scales:
        ab, ac, bc = (
            np.abs(distances - scale * norm(v)) < SAME for v in (a - b, a - c, b - c)
        )
        i, j = np.nonzero(ab)
        pair, k = np.nonzero(ac[i] & bc[j])
        corners = theirs[np.column_stack([i[pair], j[pair], k])]
        turns = scale * _axes(corners).swapaxes(1, 2) @ _axes(np.array([[a, b, c]]))
        probes = points[:: len(points) // ENOUGH]
        moved = corners[:, :1] + (probes - a) @ turns.swapaxes(1, 2)
        gaps, nearest = table.tree.query(moved, distance_upper_bound=3 * SAME)
        for hits in nearest[np.isfinite(gaps).all(axis=1)]:
            yield procrustes(probes, theirs[hits], scale=True)


def _axes(triangles: Floats) -> Floats:
    """Return the rows of a right-handed frame on each triangle, (n, 3, 3)."""
    along = unit_vectors(triangles[:, 1] - triangles[:, 0])
    normal = unit_vectors(np.cross(along, triangles[:, 2] - triangles[:, 0]))
    return np.stack([along, np.cross(normal, along), normal], axis=1)
