"""Prior probabilities of a head's tissues, from a template's aseg and scalp."""

from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask
from .._runtime.jit import kernel
from .._runtime.threads import in_chunks
from .components import fill_holes
from .morphology import bounding_box, closing, distance, smooth

# The classes. FACE is all that lies under the skull: muscle, fat, bone and air.
AIR, SCALP, FACE, BONE, CSF, GREY, WHITE = range(7)
CLASSES = 7
SPACING = 2  # mm between the voxels of the priors
_CSF, _BONE = 0.12, 0.55  # where each ends, as a share of the way from brain to skin
_CHUNK = 2**14  # samples that a thread takes at a time
_LEAST_PRIOR = 1e-3  # of any class anywhere, so that no voxel is impossible


@dataclass(frozen=True, eq=False)
class Atlas:
    """A template on a grid of 1 mm whose axes point right, forwards and up."""

    structures: Ints  # (nx, ny, nz), FreeSurfer's numbers
    classes: Ints  # (nx, ny, nz), `AIR` to `WHITE`
    affine: Floats  # (4, 4), from voxels to the template's scanner RAS, mm

    def priors(self, blur: float) -> Floats:
        """Return the classes, blurred by so many mm, at every `SPACING`-th voxel."""
        coarse = self.classes[::SPACING, ::SPACING, ::SPACING]
        found = [smooth(coarse == k, blur / SPACING) for k in range(CLASSES)]
        return np.stack(found, axis=-1) + np.float32(_LEAST_PRIOR)


def head_classes(white: Mask, grey: Mask, head: Mask) -> Ints:
    """Lay CSF, bone and scalp around a template's brain."""
    brain = white | grey
    classes = np.where(head, np.uint8(FACE), np.uint8(AIR))
    box = bounding_box(brain, 30)
    own, head, brain = classes[box], head[box], brain[box]
    height = distance(fill_holes(closing(brain, 10)), 28)
    above = np.arange(brain.shape[2]) > np.nonzero(brain[::4, ::4])[2].mean()
    depth = np.median(height[above & head & (distance(~head, 1) == 1)])
    shallow = distance(~head, 20) < 1.3 * depth
    own[head & shallow & (height < 1.5 * depth)] = SCALP
    own[height <= np.where(shallow, _BONE, _BONE / 2) * depth] = BONE
    own[height <= _CSF * depth] = CSF
    classes[grey], classes[white] = GREY, WHITE
    return classes


def log_likelihood(
    priors: Floats, points: Floats, densities: Floats
) -> tuple[float, Floats, Floats]:
    """Return ``sum_i log sum_k prior_k(point_i) density_ik``, and what goes with it.

    The points, (n, 3), are in the atlas's voxels of 1 mm. The other results are the
    gradient by the points, (n, 3), and the posterior of each class, (n, `CLASSES`).
    """
    points = np.ascontiguousarray(points / SPACING, np.float32)
    slopes, posterior = np.empty_like(points), np.empty_like(densities)

    def part(own: slice) -> float:
        return _mix(priors, points[own], densities[own], slopes[own], posterior[own])

    total = sum(in_chunks(part, len(points), _CHUNK))
    return total, slopes / SPACING, posterior


@kernel
def _mix(
    priors: Floats, points: Floats, densities: Floats, slopes: Floats, posterior: Floats
) -> float:
    """Interpolate the priors linearly. Beyond their grid they stay as at its edge."""
    nx, ny, nz, _ = priors.shape
    total, one = 0.0, np.float32(1)
    for n in range(len(points)):
        x = min(max(points[n, 0], 0), nx - 1.001)
        y = min(max(points[n, 1], 0), ny - 1.001)
        z = min(max(points[n, 2], 0), nz - 1.001)
        i, j, k = np.uint32(x), np.uint32(y), np.uint32(z)
        p, q, r = np.uint32(i + 1), np.uint32(j + 1), np.uint32(k + 1)
        u, v, w = np.float32(x - i), np.float32(y - j), np.float32(z - k)
        value = dx = dy = dz = np.float32(0)
        for c in range(CLASSES):
            a0, a1 = priors[i, j, k, c], priors[i, j, r, c] - priors[i, j, k, c]
            b0, b1 = priors[i, q, k, c], priors[i, q, r, c] - priors[i, q, k, c]
            c0, c1 = priors[p, j, k, c], priors[p, j, r, c] - priors[p, j, k, c]
            d0, d1 = priors[p, q, k, c], priors[p, q, r, c] - priors[p, q, k, c]
            a0, b0, c0, d0 = a0 + w * a1, b0 + w * b1, c0 + w * c1, d0 + w * d1
            near, far = a0 + v * (b0 - a0), c0 + v * (d0 - c0)
            density = densities[n, c]
            posterior[n, c] = density * (near + u * (far - near))
            value += posterior[n, c]
            dx += density * (far - near)
            dy += density * ((one - u) * (b0 - a0) + u * (d0 - c0))
            dz += density * (
                (one - u) * (a1 + v * (b1 - a1)) + u * (c1 + v * (d1 - c1))
            )
        total += np.log(value)
        scale = one / value
        slopes[n, 0] = dx * scale * (x == points[n, 0])
        slopes[n, 1] = dy * scale * (y == points[n, 1])
        slopes[n, 2] = dz * scale * (z == points[n, 2])
        for c in range(CLASSES):
            posterior[n, c] *= scale
    return total
