"""Recognising the montages that MNE ships, by their names or by their shape."""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.linalg import norm
from scipy.spatial import KDTree

from ..._runtime.arrays import Floats
from .digitisation import (
    ENOUGH,
    FIDUCIALS,
    Digitisation,
    Named,
    as_rows,
    fit_sphere,
    is_spherical,
)
from .fitting import QUARTER_TURNS, as_affine, head_frame, procrustes
from .names import spelling

SAME = 7e-4  # m: tables round by less, and no digitiser is that steady
_ALIKE = 0.015  # m, in the median: a cap on a real head is 4 to 9 mm from its table
_MIN_NAMES = 5  # that can tell a turn from a mirror, with some to spare
_MIN_WIDTH = 0.015  # m: the spread of a cap across its longest axis, which fixes a turn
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
    points = as_rows(found.electrodes.values())
    for table in tables():
        if len(points) == table.tree.n:  # in the table's order, and in any frame
            affine, gaps = _fit(points, table.tree.data, False)
            if gaps.max() < SAME:
                return Match(table, affine, True)
    many = len(found.cap) >= ENOUGH
    matches = [
        [
            Match(table, affine, True)
            for table in tables()
            for affine in _placements(found, table, as_affine(turn), many)
            if table.tree.query(apply_trans(affine, found.cap))[0].max() < SAME
        ]
        for turn in QUARTER_TURNS[: 4 if many and found.fiducials is None else 1]
    ]
    if not matches[0] and sum(map(bool, matches)) > 1:
        raise ValueError(
            "The electrodes are a standard cap that is turned, and neither their names "
            "nor their layout tell its front from its back. Add the fiducials, or give "
            "them with x to the right ear and y to the nose."
        )
    return next((own[0] for own in matches if own), None)


def _placements(
    found: Digitisation, table: Table, turn: Floats, many: bool
) -> Iterator[Floats]:
    """Yield the affines by which people and programs commonly store a table."""
    yield turn
    yield table.from_native @ turn
    if many and found.fiducials is not None:
        yield procrustes(found.fiducials, table.fiducials, scale=True)
    elif many and is_round(found.cap) and is_round(table.tree.data):
        (center, radii), theirs = fit_sphere(found.cap), fit_sphere(table.tree.data)
        scale = theirs[1].mean() / radii.mean()
        centred = turn @ as_affine(scale * np.eye(3), -scale * center)
        yield table.from_native @ centred
        yield as_affine(np.eye(3), theirs[0]) @ centred
