"""The potential of a unit current near a plane interface, by the method of images.

With the current at c in a conductivity s1, its mirror image c' in the interface, and
s2 beyond that, let ``k = (s1 - s2) / (s1 + s2)``. The potential is

    (1 / |x - c| + k / |x - c'|) / (4 pi s1)    on the side of c,
    (1 + k) / (4 pi s1 |x - c|)                 on the other.

A third tissue s3 takes what one more interface would pass on, ``2 s / (s + s3)``.

A contact in a cell with a tensor has no image. Its second pole lies at c too, measures
distances as ``|S (x - c)|`` with S proportional to ``sigma^(-1/2)``, and stands in for
the first in anisotropic cells.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask, unit_vectors
from ..spaces.space import Space
from ..spaces.surface import Faces

_MIN_CONTRAST = 1.05  # conductivities closer than this ratio make no interface
_TOUCHING = 3e-4  # m: any closer, and the direction to the interface is its normal
_MAX_SLOPE = 0.3  # the slope by which an interface may fall away from its plane
_FLAT_RADIUS = 5e-3  # m, about as far as any interface in a head stays flat
_MIN_EDGE = 1e-3  # m, about the shortest edge around a contact
_SHIELDING_RATIO = 0.1  # a tissue below this conductivity ratio hides what is behind


class Images(NamedTuple):
    """Contacts, each with the interface nearest to it."""

    positions: Floats  # (n, 3), m
    normals: Floats  # (n, 3), unit, from the interface to the contact
    depths: Floats  # (n,), m
    conductivities: Floats  # (n, 2), at the contact and beyond the interface, S/m
    stretches: Floats  # (n, 3, 3), S of the second pole, with determinant 1

    def take(self, index: int) -> "Images":
        """Return one of the contacts."""
        return Images(*(array[[index]] for array in self))

    @property
    def mirrored(self) -> Mask:
        """Whether each contact has an image, (n,)."""
        return (self.stretches == np.eye(3)).all(axis=(1, 2))

    @property
    def metrics(self) -> Floats:
        """Each pole's S, (n, 2, 3, 3)."""
        return np.stack(np.broadcast_arrays(np.eye(3), self.stretches), axis=1)

    @property
    def poles(self) -> Floats:
        """Each contact and its image, (n, 2, 3), m."""
        steps = 2 * (self.depths * self.mirrored)[:, None] * self.normals
        return np.stack([self.positions, self.positions - steps], axis=1)

    def charges(self, space: Space, cells: Ints, points: Floats) -> Floats:
        """Return the poles' factors of 1/r, (m, n, 2), for m points in cells."""
        own, other = self.conductivities.T
        heights, distances = self.place(points)
        sigma = mean_conductivities(space, cells)[:, None]
        k = (own - other) / (own + other)
        front = heights > -_MAX_SLOPE * distances * _alike(sigma, own)
        front &= ~_alike(sigma, other)
        passed = np.where(front, own, other)
        scale = 2 * passed / (passed + sigma) / (4 * np.pi * own)
        # Without an image, the contact takes on its charge as the two come together.
        merged = np.exp(-self.depths / _MIN_EDGE) * ~self.mirrored
        first = scale * (1 + k * np.where(front, merged, 1))
        second = scale * k * front * self.mirrored
        anisotropic = space.conductor.scalars[space.conductor.kinds[cells], None] == 0
        moved = first * (anisotropic & ~self.mirrored)
        return np.stack([first - moved, second + moved], axis=2)

    def place(self, points: Floats) -> tuple[Floats, Floats]:
        """Return points' heights over each plane, and distances to its foot, (m, n)."""
        offsets = points[:, None] - self.positions + self.depths[:, None] * self.normals
        heights = np.einsum("mnk,nk->mn", offsets, self.normals)
        return heights, np.linalg.norm(offsets, axis=2)


def _alike(a: Floats, b: Floats) -> Mask:
    return (a <= _MIN_CONTRAST * b) & (b <= _MIN_CONTRAST * a)


def mean_conductivities(space: Space, cells: Ints | slice = slice(None)) -> Floats:
    """Return each cell's geometric mean over the three directions, S/m."""
    kinds, inverse = np.unique(space.conductor.kinds[cells], return_inverse=True)
    tensors, excess = space.conductor.tensors[kinds], space.conductor.excess[kinds]
    products = np.linalg.det(tensors) * (1 + excess / tensors[:, 0, 0])
    return np.cbrt(products)[inverse]


def find_images(space: Space, positions: Floats) -> tuple[Images, Floats]:
    """Return the images of contacts in the head, and how far out each holds, m.

    That is at most the distance to the nearest interface out of the mirror's plane.
    """
    geometry, mesh = space.geometry, space.geometry.mesh
    sigma = mean_conductivities(space)
    across = mesh.across(sigma, 0)
    cells, faces = np.nonzero(sigma[:, None] > _MIN_CONTRAST * across)
    sides = np.column_stack([sigma[cells], across[cells, faces]])
    corners = mesh.vertices[mesh.face_vertices(cells, faces)]
    centers = corners.mean(axis=1)
    outward = unit_vectors(
        np.cross(*(corners[:, [1, 2]] - corners[:, :1]).swapaxes(0, 1))
    )

    homes = space.head.locate(positions).cells
    feet = Faces(geometry, cells, faces).nearest(positions)
    nearest = np.empty(len(positions), int)
    for i, (foot, cell) in enumerate(zip(feet.positions, feet.cells, strict=True)):
        options = np.flatnonzero(cells == cell)
        gaps = np.einsum("mk,mk->m", foot - centers[options], outward[options])
        nearest[i] = options[np.abs(gaps).argmin()]
    own, (high, low) = sigma[homes], sides[nearest].T
    in_high = own**2 > high * low
    offsets = positions - feet.positions
    depths = np.linalg.norm(offsets, axis=1)
    normals = outward[nearest] * np.where(in_high, -1, 1)[:, None]
    normals = np.where(depths[:, None] > _TOUCHING, unit_vectors(offsets), normals)
    pairs = np.column_stack([own, np.where(in_high, low, high)])
    images = Images(positions, normals, depths, pairs, _stretches(space, homes))

    isotropic = space.conductor.scalars[space.conductor.kinds[homes]] > 0
    reach = np.zeros(len(positions))
    for i in np.flatnonzero(isotropic).tolist():
        reach[i] = _reach(images.take(i), centers, sides)
    return images, reach


def lone_poles(space: Space, positions: Floats) -> tuple[Images, Floats]:
    """Return contacts with no images, for cells that each hold several tissues."""
    n, sigma = (
        len(positions),
        mean_conductivities(space, space.head.locate(positions).cells),
    )
    upright, plain = np.tile([0.0, 0.0, 1.0], (n, 1)), np.tile(np.eye(3), (n, 1, 1))
    pairs = np.column_stack([sigma, sigma])
    return Images(positions, upright, np.full(n, _FLAT_RADIUS), pairs, plain), np.full(
        n, _MIN_EDGE
    )


def _stretches(space: Space, cells: Ints) -> Floats:
    conductor, kinds = space.conductor, space.conductor.kinds[cells]
    values, axes = np.linalg.eigh(conductor.tensors[kinds])
    scales = np.sqrt(np.cbrt(values.prod(axis=1, keepdims=True)) / values)
    stretches = axes * scales[:, None] @ axes.swapaxes(1, 2)
    # A shell's axes follow its interfaces, so the image helps more than S would.
    mirrored = (conductor.scalars[kinds] > 0) | (conductor.excess[kinds] != 0)
    stretches[mirrored] = np.eye(3)
    return stretches


def _reach(image: Images, centers: Floats, sides: Floats) -> float:
    own, other = image.conductivities[0]
    felt = _alike(sides, own) | _alike(sides, other) & (other > _SHIELDING_RATIO * own)
    heights, distances = (a[:, 0] for a in image.place(centers))
    astray = felt.any(axis=1) & (
        np.abs(heights) > _MAX_SLOPE / 2 * distances + _TOUCHING
    )
    gaps = np.linalg.norm(centers[astray] - image.positions, axis=1)
    return float(gaps.min(initial=np.hypot(image.depths[0], _FLAT_RADIUS)))
