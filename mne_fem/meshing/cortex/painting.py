"""The grid on which the brain's tissues are drawn, from surfaces or from voxels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..._runtime.arrays import Floats, Mask
from ..._runtime.jit import kernel
from ..._runtime.memory import check_memory
from ..._runtime.threads import in_chunks
from ...geometry.scans import to_voxels
from ...geometry.surface import Surface
from ...geometry.triangles import join
from .filters import Taps, as_channels, filtered, gaussian_taps
from .rasterise import Slabs, rasterise, rasteriser

# The default distance between the mesh's nodes in the cortex, m. Real folds are then
# right to under 1 % in the median (`tests.benchmarks.detailed --steps`).
SPACING = 1.5e-3
VOXELS_PER_SPACING = 3  # which puts five voxels across a cortex
_MARGIN = 3  # voxels
# Labels are smoothed by a Gaussian kernel this wide, in voxels, to lose their steps.
# Unsharp masking keeps that from shrinking the folds, and a power of the fractions
# makes the interfaces sharp again. Twice the width adds half to the error in folds;
# halving or doubling the others moves it by under a fifth (`tests.benchmarks.constants
# --labels`).
_BLUR, _UNSHARP, _SHARP = 0.7, 2.3, 1.7
# The smoothing of walls. A kernel moves a curved level set inwards by its variance, and
# unsharp masking of about 1 moves it back. Neither is critical (`constants --bone`).
WALL_BLUR, WALL_UNSHARP = 0.8, 1.3
_REACH = 6  # voxels, of all these filters together


@dataclass(frozen=True, eq=False)
class VoxelGrid:
    """A grid of voxels with equal sides."""

    affine: Floats  # (4, 4), from voxels to m
    shape: tuple[int, ...]

    @staticmethod
    def around(
        points: Floats, voxel: float, axes: Floats | None, margin: int
    ) -> "VoxelGrid":
        """Return the grid that holds these points, along the columns of ``axes``."""
        affine, axes = np.eye(4), np.eye(3) if axes is None else axes
        affine[:3, :3] = voxel * axes / np.linalg.norm(axes, axis=0)
        places = to_voxels(points, affine)
        affine[:3, 3] = affine[:3, :3] @ (places.min(axis=0) - margin)
        shape = np.ceil(np.ptp(places, axis=0) - 1e-3).astype(int) + 2 * margin + 1
        return VoxelGrid(affine, tuple(shape.tolist()))

    def millilitres(self, fractions: Floats) -> float:
        """Return the volume of these volume fractions."""
        return 1e6 * abs(float(np.linalg.det(self.affine))) * float(fractions.sum())

    def inside(self, surfaces: Sequence[Surface]) -> Floats:
        """Return each voxel's fraction that is inside any of these surfaces."""
        return rasterise(join(surfaces), self.affine, self.shape)

    def slabs_inside(self, surfaces: Sequence[Surface]) -> Slabs:
        """Return a function that draws `inside` for a few planes at a time."""
        return rasteriser(join(surfaces), self.affine, self.shape)

    def sharp_inside(self, values: Floats, affine: Floats, blur: float) -> Slabs:
        """Draw each voxel's fraction in which the smoothed image exceeds a half."""
        ratio = np.cbrt(abs(np.linalg.det(affine) / np.linalg.det(self.affine)))
        # Across a flat wall, this many of the grid's voxels raise it by one.
        steeper = 1 + WALL_UNSHARP * (1 - np.sqrt(0.5))
        slope = np.float32(np.sqrt(2 * np.pi) * np.hypot(blur * ratio, 0.2) / steeper)
        box, affine = self.crop(affine)
        image = _unsharp_channels(as_channels([values[box]]), blur, WALL_UNSHARP)
        taps = self._taps(image.shape, affine, blur)
        for own in taps:  # the rim is empty, wherever the grid cuts the image off
            own.weights[[0, -1]] = 0

        def draw(planes: slice) -> Floats:
            inside = filtered(image, taps, planes)[..., 0] - np.float32(0.5)
            return (slope * inside + 0.5).clip(0, 1)

        return draw

    def sharp_fractions(
        self, volumes: Sequence[Floats | Mask], affine: Floats
    ) -> Slabs:
        """Turn tissues' volume fractions in an image into those on the grid.

        The tissues are along the first axis of what is drawn. They sum to 1 wherever
        the image has any of them nearby.
        """
        box, affine = self.crop(affine)
        volumes = [values[box] for values in volumes]
        job = f"Drawing {len(volumes)} tissues in the brain"
        remedy = (
            "Give labels that conduct alike one Tissue, or use a coarser resolution"
        )
        check_memory(volumes[0].size, 8 * len(volumes) + 32, job=job, remedy=remedy)
        image = _unsharp_channels(_continued(as_channels(volumes)), _BLUR, _UNSHARP)
        taps, count = self._taps(image.shape, affine, _BLUR), len(volumes)

        def draw(planes: slice) -> Floats:
            values = filtered(image, taps, planes)
            found = np.zeros((count, *values.shape[:3]), np.float32)
            _sharpen(
                values.reshape(-1, values.shape[3]), _SHARP, found.reshape(count, -1)
            )
            return found

        return draw

    def crop(self, affine: Floats) -> tuple[tuple[slice, ...], Floats]:
        """Return the part that is read of an image on these axes, and its affine."""
        to_image = np.linalg.solve(affine, self.affine)
        ends = to_image[:3, 3] + np.outer([0, 1], to_image[:3, :3] @ self.shape)
        low = np.maximum(ends.min(axis=0) - _REACH, 0).astype(int)
        high = np.maximum(ends.max(axis=0).astype(int) + _REACH, 0)
        affine = affine.copy()
        affine[:3, 3] += affine[:3, :3] @ low
        return tuple(map(slice, low, high)), affine

    def _taps(self, shape: tuple[int, ...], affine: Floats, blur: float) -> list[Taps]:
        """Return what smooths an image onto the grid, by ``blur`` of its voxels."""
        to_image, found = np.linalg.solve(affine, self.affine), []
        for axis, count in enumerate(self.shape):
            step = to_image[axis, axis]
            places = to_image[axis, 3] + step * np.arange(count)
            width = np.hypot(blur, 0.2 * step)
            reach = int(3 * width) + 1
            found.append(
                gaussian_taps(places, shape[axis], width, reach, continued=False)
            )
        return found


def grid_around(points: Floats, spacing: float, axes: Floats) -> VoxelGrid:
    """Return the brain's grid for this spacing of nodes, if it fits in memory."""
    grid = VoxelGrid.around(points, spacing / VOXELS_PER_SPACING, axes, _MARGIN)
    count = np.prod(grid.shape, dtype=float)
    job = f"A forward solution with {count:,.0f} voxels in the brain"
    check_memory(count, 70, job=job, resolution=1e3 * spacing)
    return grid


def unsharp(values: Floats, width: float, times: float) -> Floats:
    """Apply unsharp masking, which keeps later smoothing from shrinking folds."""
    return values + times * (
        values - scipy.ndimage.gaussian_filter(values, width, mode="nearest")
    )


def _with_blur(
    image: Floats,
    width: float,
    combine: Callable[[Floats, Floats], Floats],
    reach: int = 0,
) -> Floats:
    """Combine an image of channels with its Gaussian blur, a slab at a time."""
    reach, found = reach or int(4 * width + 0.5), np.empty_like(image)
    taps = [
        gaussian_taps(np.arange(float(n)), n, width, reach, continued=True)
        for n in image.shape[:3]
    ]

    def fill(planes: slice) -> None:
        found[planes] = combine(image[planes], filtered(image, taps, planes))

    if image.size:
        list(in_chunks(fill, len(image), 2))
    return found


def _unsharp_channels(image: Floats, width: float, times: float) -> Floats:
    return _with_blur(image, width, lambda own, blur: own + times * (own - blur))


def _continued(image: Floats) -> Floats:
    """Carry the outermost tissues on into the void, or smoothing would thin them."""

    def sums(values: Floats) -> Floats:
        return np.asarray(np.einsum("...k->...", values)[..., None])

    def combine(own: Floats, near: Floats) -> Floats:
        return own + np.maximum(1 - sums(own), 0) * near / (sums(near) + 1e-30)

    return (
        _with_blur(image, 0.4, combine, 3)
        if any(sums(p).min() < 1 for p in image)
        else image
    )


@kernel
def _sharpen(values: Floats, power: float, out: Floats) -> None:
    """Set each voxel's powers of its positive values, scaled to sum to 1."""
    for i in range(len(values)):
        count = last = 0
        for k in range(len(out)):
            if values[i, k] > 1e-15:
                count, last = count + 1, k
        if count == 1:
            out[np.uint64(last), i] = 1
        elif count:
            total = np.float32(0)
            for k in range(len(out)):
                if values[i, k] > 1e-15:
                    out[k, i] = values[i, k] ** np.float32(power)
                    total += out[k, i]
            for k in range(len(out)):
                out[k, i] /= total
