"""Registering an atlas to a T1, after Ashburner and Friston (2005).

The map from the scan's voxels to the atlas's is ``y(x) = A x + u(x)``. It maximises

    sum_x log sum_k prior_k(y(x)) p_k(I(x) / b(x))

less a penalty on the roughness of the warp ``u``, which is a sum of cosines. Each
class's histogram ``p_k`` and the bias field ``b`` are found by expectation-maximisation
between the rounds, so no contrast is assumed but for the start.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from .._runtime.arrays import Floats, Ints, Mask
from .._runtime.threads import count_threads, in_chunks
from .atlas import AIR, GREY, WHITE, Atlas, log_likelihood
from .intensity import bias_field
from .morphology import bounding_box, dilate, largest, opening, sample
from .resampling import upsample

STEP = 3  # mm between the scan's samples
_BINS, _BRIGHTEST = 48, 2.0  # of a histogram, up to so many times the white matter
# The mean and spread of each class in a T1, with which the histograms start.
_START = (0, 0.7, 0.5, 0.2, 0.3, 0.65, 1), (0.1, 0.4, 0.4, 0.2, 0.15, 0.15, 0.12)
_PITCHES = -30, 0, 30  # degrees, from which the affine is sought
_RIGIDITY = 0.5  # cost per sample of the affine's squared strain, apart from its scale
_SHORTEST = 20  # mm, the shortest wavelength in the warp
_REACH, _AMPLITUDE = 12.0, 1.0  # mm: the warp's correlation length and prior spread
_ROUNDS = (4, 15), (2, 25), (1.5, 25)  # the priors' blur in mm, and L-BFGS's iterations
_CHUNK = 2**14  # samples that a thread takes at a time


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
        grid = STEP * np.indices(self.warp.shape[1:], np.float32)
        places = np.tensordot(self.affine[:3, :3].astype("f"), grid, 1) + self.warp
        inside = np.ones(grid.shape[1:], bool)
        for own, shift, side in zip(places, self.affine[:3, 3], crop, strict=True):
            own += shift - side.start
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


class _Samples(NamedTuple):
    """Voxels of the scan."""

    points: Floats  # (n, 3)
    values: Floats  # (n,), as fractions of the white matter's

    @property
    def bins(self) -> Ints:
        return (self.values * (_BINS / _BRIGHTEST)).clip(0, _BINS - 1).astype(np.intp)


def register(t1: Floats, atlas: Atlas) -> Registration:
    """Register an atlas to a T1 of 1 mm, whose axes point right, forwards and up."""
    coarse = ndimage.uniform_filter(t1, 3)[::STEP, ::STEP, ::STEP]
    dark, bright = np.percentile(coarse, [2, 98])
    head = largest(opening(dilate(coarse > dark + 0.2 * (bright - dark), 2), 4))
    if head.sum() * STEP**3 < 1e5:
        raise ValueError("The T1 shows no head. Check its voxels' values and size.")
    centre, width = _cranium(head, STEP)
    voxels = np.argwhere(dilate(head, 3))
    middle = np.linalg.norm(STEP * voxels - centre, axis=1) < 0.3 * width
    values = coarse[*voxels.T] - dark
    values /= max(np.percentile(values[middle], 80), 1e-3 * (bright - dark))
    near = np.linalg.norm(STEP * voxels - centre, axis=1) < 0.9 * width
    voxels, values = voxels[near], values[near]
    samples = _Samples(np.float32(STEP) * voxels.astype(np.float32), values)

    priors = {blur: atlas.priors(blur) for blur, _ in _ROUNDS}
    own = dilate(atlas.classes[::STEP, ::STEP, ::STEP] != AIR, 2)
    target, size = _cranium(own, STEP)
    starts = []
    for pitch in _PITCHES:
        turn = Rotation.from_euler("x", pitch, degrees=True).as_matrix() * size / width
        starts.append(np.column_stack([turn, target - turn @ centre]))
    few = _Samples(*(field[::13] for field in samples))
    tried = [_fit_affine(priors[4], few, s, _first_histograms()) for s in starts]
    _, affine, histograms = max(tried, key=lambda found: found[0])

    warp = _Warp(coarse.shape, voxels)
    weights = np.zeros(warp.size)
    base = samples.points @ affine[:, :3].T.astype("f") + affine[:, 3].astype("f")
    for blur, iterations in _ROUNDS:
        moved = base + warp.shifts(weights)
        samples, histograms = _adapt(priors[blur], moved, samples, histograms)
        densities = histograms[samples.bins]

        def cost(
            weights: Floats, blur: float = blur, own: Floats = densities
        ) -> tuple[float, Floats]:
            total, slopes, _ = _evaluate(priors[blur], base + warp.shifts(weights), own)
            return weights @ weights / 2 - total, weights - warp.transposed(slopes)

        weights = _minimise(cost, weights, iterations)

    moved = base + warp.shifts(weights)
    prior = _evaluate(priors[blur], moved, np.ones_like(densities))[2]
    brain = prior[:, GREY] + prior[:, WHITE]
    design = np.column_stack([samples.points, np.ones(len(moved))])[brain > 0.5]
    best = np.linalg.lstsq(design, moved[brain > 0.5])[0].T
    grid = STEP * np.indices(coarse.shape, np.float32)
    rest = np.tensordot(affine[:, :3] - best[:, :3], grid, 1) + warp.field(weights)
    rest += (affine[:, 3] - best[:, 3])[:, None, None, None]
    near = brain > 0.02
    fit = np.corrcoef(prior[near] @ _START[0], samples.values[near].clip(0, 1.3))[0, 1]
    return Registration(np.vstack([best, [0, 0, 0, 1]]), rest.astype("f"), float(fit))


def _cranium(head: Mask, step: int) -> tuple[Floats, float]:
    """Return about the middle of the brain, and the head's mean diameter there, mm."""
    areas = head.sum(axis=(0, 1)) * step**2
    top = np.flatnonzero(areas > 0.1 * areas.max())[-1]
    width = 2 * np.sqrt(areas[max(top - 80 // step, 0) : top + 1].max() / np.pi)
    level = max(top - round(0.42 * width / step), 0)
    across = np.argwhere(head[..., level:]).mean(axis=0)[:2]
    return step * np.append(across, level), float(width)


def _first_histograms() -> Floats:
    levels = (np.arange(_BINS)[:, None] + 0.5) * _BRIGHTEST / _BINS
    return _normalised(np.exp(-0.5 * ((levels - _START[0]) / _START[1]) ** 2))


def _normalised(counts: Floats) -> Floats:
    shares = counts / (counts.sum(axis=0) + 1e-9)
    return (shares + 0.01 / _BINS).astype(np.float32)


def _histograms(bins: Ints, posterior: Floats) -> Floats:
    counts = np.column_stack([np.bincount(bins, p, _BINS) for p in posterior.T])
    return _normalised(ndimage.gaussian_filter1d(counts, 0.7, axis=0))


def _adapt(
    priors: Floats, moved: Floats, samples: _Samples, histograms: Floats
) -> tuple[_Samples, Floats]:
    """Update the bias field and the histograms."""
    for _ in range(2):
        posterior = _evaluate(priors, moved, histograms[samples.bins])[2]
        white, grey = posterior[:, WHITE] > 0.5, posterior[:, GREY] > 0.5
        known = np.flatnonzero((white | grey) & (samples.values > 0.05))[::3]
        if white[known].sum() > 100:
            field = bias_field(
                samples.points[known], samples.values[known], grey[known]
            )
            samples = samples._replace(values=samples.values / field(*samples.points.T))
        histograms = _histograms(samples.bins, posterior)
    return samples, histograms


def _evaluate(
    priors: Floats, points: Floats, densities: Floats
) -> tuple[float, Floats, Floats]:
    """Share `log_likelihood` among threads."""

    def part(chunk: slice) -> tuple[float, Floats, Floats]:
        return log_likelihood(priors, points[chunk], densities[chunk])

    totals, slopes, posteriors = zip(
        *in_chunks(part, len(points), _CHUNK, count_threads(None)), strict=True
    )
    return sum(totals), np.vstack(slopes), np.vstack(posteriors)


def _minimise(
    cost: Callable[[Floats], tuple[float, Floats]], start: Floats, iterations: int
) -> Floats:
    options = {"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 6}
    return optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", options=options
    ).x


def _fit_affine(
    priors: Floats, samples: _Samples, affine: Floats, histograms: Floats
) -> tuple[float, Floats, Floats]:
    """Return the mean log likelihood, the affine, (3, 4), and the histograms."""
    centre, spread = samples.points.mean(axis=0), samples.points.std()
    design = np.column_stack(
        [(samples.points - centre) / spread, np.ones(len(samples.points))]
    )
    frame = np.vstack([np.column_stack([spread * np.eye(3), centre]), [0, 0, 0, 1]])
    bins, found = samples.bins, (affine @ frame).ravel()

    def cost(entries: Floats) -> tuple[float, Floats]:
        matrix = entries.reshape(3, 4)
        total, slopes, _ = log_likelihood(priors, design @ matrix.T, histograms[bins])
        left, scales, right = np.linalg.svd(matrix[:, :3])
        strain = np.log(scales) - np.log(scales).mean()
        gradient = -slopes.T @ design / len(design)
        gradient[:, :3] += 2 * _RIGIDITY * (left * strain / scales) @ right
        return _RIGIDITY * strain @ strain - total / len(design), gradient.ravel()

    for _ in range(4):
        found = _minimise(cost, found, 12)
        moved = design @ found.reshape(3, 4).T
        histograms = _histograms(
            bins, log_likelihood(priors, moved, histograms[bins])[2]
        )
    return -cost(found)[0], found.reshape(3, 4) @ np.linalg.inv(frame), histograms


class _Warp:
    """A Gaussian random field of shifts: cosines whose weights have unit variance."""

    def __init__(self, shape: tuple[int, ...], voxels: Ints) -> None:
        self._shape, self._voxels = shape, np.ravel_multi_index(tuple(voxels.T), shape)
        waves = [np.pi * np.arange(2 * n * STEP // _SHORTEST + 1) / n for n in shape]
        self._bases = [
            np.cos(np.outer(np.arange(n) + 0.5, k)).astype(np.float32)
            for n, k in zip(shape, waves, strict=True)
        ]
        squares = sum(k**2 for k in np.ix_(*waves)) * (_REACH / STEP) ** 2
        spectrum = (1 + squares) ** -1.5
        self._scales = _AMPLITUDE * spectrum * np.sqrt(8 / np.sum(spectrum**2))
        self.size = 3 * spectrum.size

    def field(self, weights: Floats) -> Floats:
        """Return the shifts on the whole grid, (3, nx, ny, nz)."""
        found = (weights.reshape(3, *self._scales.shape) * self._scales).astype("f")
        for basis in self._bases:
            found = np.tensordot(found, basis, (1, 1))
        return found

    def shifts(self, weights: Floats) -> Floats:
        """Return the shifts at the voxels, (n, 3)."""
        return self.field(weights).reshape(3, -1).take(self._voxels, axis=1).T

    def transposed(self, slopes: Floats) -> Floats:
        """Apply the transpose of `shifts`."""
        found = np.zeros((3, *self._shape), np.float32)
        for row, values in zip(found, slopes.T, strict=True):
            row.ravel()[self._voxels] = values
        for basis in self._bases:
            found = np.tensordot(found, basis, (1, 0))
        return (found * self._scales).ravel()
