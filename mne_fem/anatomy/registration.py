"""Registering an atlas to a T1, after Ashburner and Friston (2005).

The map from the scan's voxels to the atlas's is ``y(x) = A x + u(x)``. It maximises

    sum_x log sum_k prior_k(y(x)) p_k(I(x) / b(x))

less a penalty on the roughness of the warp ``u``, which is a sum of cosines. Each
class's histogram ``p_k`` and the bias field ``b`` are found by expectation-maximisation
between the rounds, so no contrast is assumed but for the start.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial.transform import Rotation

from .._runtime.arrays import Floats, Ints, Mask
from .atlas import AIR, GREY, WHITE, Atlas, log_likelihood
from .components import largest
from .flaws import MP2RAGE, STRIPPED
from .mixture import MEANS, Mixture, first_mixture
from .morphology import bounding_box, closing, dilate, erode, opening, sample
from .resampling import upsample
from .warp import STEP, Warp

_PITCHES = -30, 0, 30  # degrees, from which the affine is sought
_FEW = 13  # the affine takes one sample in so many
_RIGIDITY = 0.5  # cost per sample of the affine's squared strain, apart from its scale
_ROUNDS = (4, 15), (2, 25), (1.5, 25)  # the priors' blur in mm, and L-BFGS's iterations
# Correlations with the atlas. Real T1s give 0.64 to 0.84, and turned ones 0.2 to 0.65.
_FIT_OF_T2, _LEAST_FIT, _SURE_FIT = -0.1, 0.5, 0.72
_CLEAR_GAIN = 0.03  # in the log likelihood of a sample
_MOST_BRAIN = 0.58  # of a scan's tissue: about 0.4 with the scalp, and 0.65 without
_MOST_STRETCH = 1.6  # the ratio of the affine's largest scale to its least
# The rotations that a header's axes can be wrong by.
_TURNS = [m for m in Rotation.create_group("O").as_matrix().round() if m.trace() < 3]
_COST = attrgetter("cost")


@dataclass(frozen=True, eq=False)
class Registration:
    """A map from a scan's voxels to an atlas's."""

    affine: Floats  # (4, 4), the affine that comes nearest to it over the brain
    warp: Floats  # (3, nx, ny, nz), the rest, at every `STEP`-th voxel of the scan
    fit: float  # the correlation of the scan with the atlas's tissues, round the brain

    def to_atlas(self, points: Floats) -> Floats:
        """Map points, (n, 3), from the scan's voxels to the atlas's."""
        shifts = np.column_stack([sample(u, points / STEP) for u in self.warp])
        return points @ self.affine[:3, :3].T + self.affine[:3, 3] + shifts

    def voxels_in(
        self, crop: tuple[slice, ...], shape: tuple[int, ...]
    ) -> tuple[tuple[slice, ...], Ints]:
        """Return the scan's box that maps into a box of the atlas, and where to.

        Each voxel gets the flat index of the nearest voxel in the atlas's box.
        """
        places = _on_grid(self.affine, self.warp.shape[1:]) + self.warp
        inside = np.ones(places.shape[1:], bool)
        for own, side in zip(places, crop, strict=True):
            own -= side.start
            inside &= (own >= 0) & (own < side.stop - side.start)
        box = tuple(
            slice(STEP * side.start, min(STEP * side.stop, size))
            for side, size in zip(bounding_box(inside), shape, strict=True)
        )
        voxels = np.zeros((), np.int32)
        for own, side in zip(places, crop, strict=True):
            size = int(side.stop - side.start)
            along = np.rint(upsample(own, STEP, box)).clip(0, size - 1)
            voxels = voxels * size + along.astype(np.int32)
        return box, voxels

    def unwarped(self, values: Floats, box: tuple[slice, ...]) -> Floats:
        """Carry a smooth volume of the atlas to a box of the scan, by the affine."""
        places = np.moveaxis(_on_grid(self.affine, self.warp.shape[1:]), 0, -1)
        return upsample(sample(values, places), STEP, box)

    def to_scan(self, points: Floats) -> Floats:
        """Invert `to_atlas`, by a damped fixed-point iteration."""
        inverse = np.linalg.inv(self.affine)
        found = points @ inverse[:3, :3].T + inverse[:3, 3]
        left = np.arange(len(points))
        for _ in range(200):
            misses = points[left] - self.to_atlas(found[left])
            found[left] += 0.6 * misses @ inverse[:3, :3].T
            if not len(left := left[np.abs(misses).max(axis=1, initial=0) > 0.01]):
                break
        return found


class _Attempt(NamedTuple):
    """The affine that one start led to."""

    cost: float  # the negative log likelihood of a sample, with the affine's strain
    affine: Floats  # (3, 4)
    histograms: Floats


def register(t1: Floats, atlas: Atlas) -> Registration:
    """Register an atlas to a T1 of 1 mm, whose axes point right, forwards and up."""
    padded = np.pad(t1, [(1, (-n - 1) % STEP) for n in t1.shape], "edge")
    blocks = [padded[i::STEP, j::STEP, k::STEP] for i, j, k in np.ndindex(3 * (STEP,))]
    coarse = reduce(np.add, blocks) / len(blocks)
    dark, bright = np.percentile(coarse, [2, 98])
    head = largest(opening(dilate(coarse > dark + 0.2 * (bright - dark), 2), 4))
    if head.mean() > 0.98:  # no air is dark
        raise ValueError(MP2RAGE)
    if not 0.2 < (litres := erode(head, 2).sum() * STEP**3 / 1e6) < 15:
        raise ValueError(
            f"The T1 shows no head, but {litres:.2g} litres of tissue. Check its "
            "values, and that its affine is in mm."
        )
    voxels, mixture = _samples(coarse - dark, head)
    priors = {blur: atlas.priors(blur) for blur, _ in _ROUNDS}
    target = _cranium(dilate(atlas.classes[::STEP, ::STEP, ::STEP] != AIR, 2))

    def attempt(turn: Floats, pitch: float = 0) -> _Attempt:
        start = _start(head, turn, pitch, *target)
        return _fit_affine(priors[_ROUNDS[0][0]], mixture.every(_FEW), start)

    best = min((attempt(np.eye(3), pitch) for pitch in _PITCHES), key=_COST)
    mixture = mixture._replace(histograms=best.histograms)
    found = _fit_warp(priors, mixture, best.affine, Warp(coarse.shape, voxels))
    brain = (atlas.classes >= GREY).sum() / np.linalg.det(found.affine) / 1e6
    _check(found, brain / litres, best, map(attempt, _TURNS))
    return found


def _check(
    found: Registration, share: float, best: _Attempt, turned: Iterable[_Attempt]
) -> None:
    """Refuse a registration that failed. The turned ones are tried only in doubt.

    ``share`` is the volume of the registered brain over that of the scan's tissue.
    """
    scales = np.linalg.svd(found.affine[:3, :3])[1]
    remedy = "Pass a T1-weighted MRI of the whole head, or its brain's labels as aseg."
    if share > _MOST_BRAIN:
        raise ValueError(STRIPPED)
    if found.fit < _FIT_OF_T2:
        raise ValueError(
            "The image looks like a T2 or a CT: its CSF or its bone is brighter than "
            f"its white matter. {remedy}"
        )
    if found.fit < _SURE_FIT and min(map(_COST, turned)) < best.cost - _CLEAR_GAIN:
        raise ValueError(
            "The head in the T1 does not lie as its header says: the template fits "
            "better when turned by 90 or 180 degrees. Left and right may be swapped "
            "too. Convert the scan again, or correct its affine."
        )
    if not found.fit > _LEAST_FIT or scales[0] > _MOST_STRETCH * scales[2]:
        raise ValueError(
            "The template could not be registered to the T1: their correlation is "
            f"{found.fit:.2f}, after a stretch of {scales[0] / scales[2]:.2f}. "
            f"{remedy} An MP2RAGE needs its noise removed, and an infant a template of "
            "its own age."
        )


def _samples(coarse: Floats, head: Mask) -> tuple[Ints, Mixture]:
    """Return the voxels that count, and their values."""
    centre, width = _cranium(head)
    # A scan may lack the face and the neck, so only the air round the vault counts.
    high = STEP * np.arange(head.shape[2]) > centre[2] - 0.1 * width
    voxels = np.argwhere(np.where(high, dilate(head, 2), erode(closing(head, 4), 2)))
    radii = np.linalg.norm(STEP * voxels - centre, axis=1) / width
    voxels, middle = voxels[radii < 0.9], voxels[radii < max(0.3, 1.01 * radii.min())]
    white = max(np.percentile(coarse[*middle.T], 80), 1e-3 * coarse.max())
    return voxels, first_mixture(STEP * voxels, coarse[*voxels.T] / white)


def _cranium(head: Mask) -> tuple[Floats, float]:
    """Return about the middle of the brain, and the head's mean diameter there, mm."""
    areas = head.sum(axis=(0, 1)) * STEP**2
    top = np.flatnonzero(areas > 0.1 * areas.max())[-1]
    width = 2 * np.sqrt(areas[max(top - 80 // STEP, 0) : top + 1].max() / np.pi)
    level = max(top - round(0.42 * width / STEP), 0)
    across = np.argwhere(head[..., level:]).mean(axis=0)[:2]
    return STEP * np.append(across, level), float(width)


def _start(
    head: Mask, turn: Floats, pitch: float, target: Floats, size: float
) -> Floats:
    """Return an affine, (3, 4), that lays the head on the atlas's after a turn.

    ``turn`` permutes and flips the axes, and ``pitch`` is in degrees.
    """
    flipped = turn.sum(axis=1) < 0
    head = np.flip(
        head.transpose(np.abs(turn).argmax(axis=1)), tuple(np.flatnonzero(flipped))
    )
    centre, width = _cranium(head)
    centre -= STEP * (np.array(head.shape) - 1) * flipped
    nod = Rotation.from_euler("x", pitch, degrees=True).as_matrix() * size / width
    return np.column_stack([nod @ turn, target - nod @ centre])


def _minimise(
    cost: Callable[[Floats], tuple[float, Floats]], start: Floats, iterations: int
) -> Floats:
    options = {"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 6}
    return optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", options=options
    ).x


def _fit_affine(priors: Floats, mixture: Mixture, affine: Floats) -> _Attempt:
    points = mixture.points
    centre, spread = points.mean(axis=0), points.std(axis=0).mean()
    design = np.column_stack([(points - centre) / spread, np.ones(len(points))])
    frame = np.vstack([np.column_stack([spread * np.eye(3), centre]), [0, 0, 0, 1]])
    found, densities = (affine @ frame).ravel(), mixture.densities

    def cost(entries: Floats) -> tuple[float, Floats]:
        matrix = entries.reshape(3, 4)
        total, slopes, _ = log_likelihood(priors, design @ matrix.T, densities)
        left, scales, right = np.linalg.svd(matrix[:, :3])
        strain = np.log(scales) - np.log(scales).mean()
        gradient = -slopes.T @ design / len(design)
        gradient[:, :3] += 2 * _RIGIDITY * (left * strain / scales) @ right
        return _RIGIDITY * strain @ strain - total / len(design), gradient.ravel()

    for _ in range(4):
        found = _minimise(cost, found, 12)
        mixture = mixture.fitted(priors, design @ found.reshape(3, 4).T)
        densities = mixture.densities
    affine = found.reshape(3, 4) @ np.linalg.inv(frame)
    return _Attempt(cost(found)[0], affine, mixture.histograms)


def _fit_warp(
    priors: dict[float, Floats], mixture: Mixture, affine: Floats, warp: Warp
) -> Registration:
    weights = np.zeros(warp.size)
    moved = base = (mixture.points @ affine[:, :3].T + affine[:, 3]).astype("f")

    def cost(weights: Floats) -> tuple[float, Floats]:
        total, slopes, _ = log_likelihood(own, base + warp.shifts(weights), densities)
        return float(weights @ weights) / 2 - total, weights - warp.transposed(slopes)

    for blur, iterations in _ROUNDS:
        own = priors[blur]
        mixture = mixture.fitted(own, moved, True).fitted(own, moved, True)
        densities = mixture.densities
        weights = _minimise(cost, weights, iterations)
        moved = base + warp.shifts(weights)

    prior = log_likelihood(own, moved, np.ones_like(densities))[2]
    brain = prior[:, GREY] + prior[:, WHITE]
    if (brain > 0.5).sum() < 100:
        return Registration(np.eye(4), warp.field(weights), 0.0)
    design = np.column_stack([mixture.points, np.ones(len(moved))])[brain > 0.5]
    best = np.linalg.lstsq(design, moved[brain > 0.5])[0].T
    rest = warp.field(weights)
    rest += _on_grid(affine - best, rest.shape[1:])
    near = brain > 0.02
    fit = np.corrcoef(prior[near] @ MEANS, mixture.values[near].clip(0, 1.3))[0, 1]
    return Registration(np.vstack([best, [0, 0, 0, 1]]), rest, float(fit))


def _on_grid(affine: Floats, shape: tuple[int, ...]) -> Floats:
    """Apply an affine to every `STEP`-th voxel, (3, nx, ny, nz)."""
    grid, matrix = STEP * np.indices(shape, np.float32), affine[:3].astype(np.float32)
    return np.tensordot(matrix[:, :3], grid, 1) + matrix[:, 3, None, None, None]
