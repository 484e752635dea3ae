"""A robust fit of a scalp and its fiducials to a person's points.

The map from the scalp to the person is ``x -> R S (x - c) + t``, with a rotation R and
a symmetric stretch S, which is the identity for the person's own scalp. Gauss-Newton
steps minimise the points' distances to the scalp (point-to-plane ICP) and those between
the fiducials, under Gaussian priors. The head shape and the electrodes each stand off
the skin by a height of their own. Tukey's biweight removes stray points.
"""

from typing import NamedTuple

import numpy as np
from mne.transforms import apply_trans, get_ras_to_neuromag_trans
from numpy.typing import ArrayLike
from scipy.linalg import expm, polar
from scipy.spatial.transform import Rotation

from ..._runtime.arrays import Floats, Mask, unit_vectors
from ...geometry.surface import Surface
from ...geometry.triangles import vertex_normals
from .digitisation import Digitisation

FIXED = 1e-7  # as a standard deviation, it holds a parameter at its start
# What the head frame alone says of LPA, nasion and RPA: they lie on its axes.
ON_AXES = np.array([[np.nan, 0, 0], [0, np.nan, 0], [np.nan, 0, 0]])
QUARTER_TURNS = Rotation.from_rotvec(np.outer([0, 1, -1, 2], [0, 0, np.pi / 2]))
QUARTER_TURNS = QUARTER_TURNS.as_matrix().round()  # about z, from none on
_ON_SCALP = 2e-3  # m: the standard deviation of a point from a fitted scalp
_INDEPENDENT = 50  # more points than this repeat the same differences of shape
_MAX_SHAPE = 1000  # points of an optical scan that are fitted
_NECK = 0.3  # of the crown's height: points further under the ears are on the neck
_TUKEY, _CAUCHY = 4.685, 2.385  # the usual constants, for 95 % efficiency
_ROTATION, _STRETCH, _SHIFT, _HEIGHTS = np.split(np.arange(14), [3, 9, 12])
_ITERATIONS, _CONVERGED = 60, 2e-5  # m


class Priors(NamedTuple):
    """Standard deviations about the start of a fit. The defaults keep it rigid."""

    nasion: float = 5e-3  # m, between the person's and the scalp's
    ears: float = 5e-3  # m
    size: float = FIXED  # of the logarithm of the stretch, like the next two
    proportion: float = FIXED
    shear: float = FIXED
    turn: float = 0.3  # radians
    shift: float = 0.03  # m
    hair: float = 2e-3  # m, under the head shape
    height: float = 5e-3  # m, of electrodes and coils


# A template's scalp differs from a person's in size, and a little in shape.
STRETCHING = Priors(size=0.3, proportion=0.05, shear=0.02, hair=FIXED, height=FIXED)


class Fit(NamedTuple):
    """A scalp on a person."""

    affine: Floats  # (4, 4), from the scalp's frame to the person's
    distances: Floats  # (n_points,), m, to the fitted scalp, less their common height
    used: Mask  # (n_points,), those that were not strays
    misses: Floats  # (3,), m, between the fiducials
    heights: Floats  # (2,), m: of the head shape, and of electrodes and coils


def as_affine(matrix: ArrayLike, shift: ArrayLike = 0) -> Floats:
    """Return the affine, (4, 4), of a matrix and a shift."""
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = matrix, shift
    return affine


def angle_of(affine: Floats) -> float:
    """Return by how many degrees a similarity turns."""
    cosine = (np.trace(polar(affine[:3, :3])[0]) - 1) / 2
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def procrustes(
    points: Floats, targets: Floats, scale: bool = False, mirror: bool = False
) -> Floats:
    """Return the rigid affine, or similarity, that takes points nearest to others."""
    a, b = (own - own.mean(axis=0) for own in (points, targets))
    left, values, right = np.linalg.svd(b.T @ a)
    signs = np.array([1, 1, np.linalg.det(left @ right) * (-1 if mirror else 1)])
    matrix = left * signs @ right * (values @ signs / np.sum(a**2) if scale else 1)
    return as_affine(matrix, targets.mean(axis=0) - matrix @ points.mean(axis=0))


def head_frame(fiducials: Floats) -> Floats:
    """Return the affine into MNE's head frame, given LPA, nasion and RPA, (3, 3)."""
    return get_ras_to_neuromag_trans(*fiducials[[1, 0, 2]])


def split(affine: Floats) -> tuple[Floats, Floats]:
    """Return the rigid affine, and the stretch about the origin that comes first."""
    rigid = affine.copy()
    rigid[:3, :3], stretch = polar(affine[:3, :3])
    return rigid, stretch


def fitted_points(found: Digitisation) -> tuple[Floats, Mask]:
    """Return the head frame's points that a scalp reaches, and which stand off it."""
    shape = found.shape
    if len(shape) > _MAX_SHAPE:
        shape = np.random.default_rng(0).choice(shape, _MAX_SHAPE, replace=False)
    points = np.vstack([shape, found.cap, found.coils])
    raised = np.arange(len(points)) >= len(shape)
    crown = np.percentile(points[:, 2], 95) if len(points) else 0
    kept = points[:, 2] > -_NECK * max(crown, 0)
    return points[kept], raised[kept]


def fit_scalp(
    scalp: Surface,
    own: Floats,
    found: Digitisation,
    start: Floats,
    priors: Priors,
    fiducials: Floats | None = None,
) -> Fit:
    """Fit a scalp with its ``own`` fiducials, from a first affine of the right size.

    The person's ``fiducials``, (3, 3), are NaN where a coordinate is not known.
    """
    (points, raised), normals = fitted_points(found), vertex_normals(scalp)
    fiducials = np.full((3, 3), np.nan) if fiducials is None else fiducials
    center, (rigid, stretch) = scalp.vertices.mean(axis=0), split(start)
    basis, prior = _parameters(priors)
    spread = np.array([[priors.ears], [priors.nasion], [priors.ears]])
    groups = np.column_stack([~raised, raised]).astype(float)

    def linear(values: Floats) -> Floats:
        turn, strain = (
            np.tensordot(values[s], basis[s], 1) for s in (_ROTATION, _STRETCH)
        )
        return rigid[:3, :3] @ expm(turn) @ expm(strain) @ stretch

    values, origin = np.zeros(len(prior)), apply_trans(start, center)
    crowding = min(1, _INDEPENDENT / max(len(points), 1))
    for iteration in range(_ITERATIONS):
        matrix, offset = linear(values), origin + values[_SHIFT]
        inverse = np.linalg.inv(matrix)
        feet = scalp.nearest((points - offset) @ inverse.T + center)
        corners = normals[scalp.triangles[feet.triangles]]
        along = np.einsum("ni,nik->nk", feet.weights, corners)
        along, arms = unit_vectors(along @ inverse), feet.points - center
        gaps = points - offset - arms @ matrix.T
        gaps -= (groups @ values[_HEIGHTS])[:, None] * along
        distances = np.linalg.norm(gaps, axis=1)
        # The scale shrinks slowly, so that a whole side that is off is not cast out.
        least = _ON_SCALP * max(1, 8 * 0.75**iteration)
        scale = max(least, 1.48 * np.median(distances)) if len(points) else least
        robust = np.maximum(1 - (distances / (_TUKEY * scale)) ** 2, 0)
        apart = np.nan_to_num(fiducials - offset - (own - center) @ matrix.T)
        misses = np.linalg.norm(apart, axis=1)
        # Cauchy's weight: a wrong fiducial counts for little, but never for nothing.
        trust = np.isfinite(fiducials) / np.hypot(spread, misses[:, None] / _CAUCHY)
        weights = np.append(robust * np.sqrt(crowding) / _ON_SCALP, trust)
        along = np.vstack([along, np.tile(np.eye(3), (3, 1))])
        arms = np.vstack([arms, np.repeat(own - center, 3, axis=0)])
        gaps = np.vstack([gaps, np.repeat(apart, 3, axis=0)])
        slopes = [(linear(values + h) - matrix) / 1e-6 for h in 1e-6 * np.eye(9, 14)]
        jacobian = np.hstack(
            [
                np.einsum("ni,pij,nj->np", along, slopes, arms),
                along,
                np.pad(groups, [(0, 9), (0, 0)]),
            ]
        )
        rows = np.vstack([weights[:, None] * jacobian, np.diag(1 / prior)])
        wanted = np.append(weights * np.sum(along * gaps, axis=1), -values / prior)
        step = np.linalg.lstsq(rows, wanted)[0]
        if least == _ON_SCALP and np.abs(jacobian @ step).max() < _CONVERGED:
            break
        values += step
    affine = as_affine(matrix, offset - matrix @ center)
    return Fit(affine, distances, robust > 0, misses, values[_HEIGHTS])


def _parameters(priors: Priors) -> tuple[Floats, Floats]:
    """Return the generators of R and S, (9, 3, 3), and each parameter's prior."""
    turns = np.cross(np.eye(3)[:, None], np.eye(3))
    axes = [[1, 1, 1], np.array([1, -1, 0]) / 2**0.5, np.array([1, 1, -2]) / 6**0.5]
    basis = np.array([*turns, *map(np.diag, axes), *np.abs(turns)], float)
    spreads = priors.turn, priors.size, priors.proportion, priors.shear, priors.shift
    each = np.repeat(spreads, [3, 1, 2, 3, 3])
    return basis, np.append(each, [priors.hair, priors.height])
