"""The cortical ribbon in a tissue map: the depth of points, and moving them inside.

On an interface the field jumps, and just beside one it follows every wrinkle. So a
source lies at least `DEPTH` inside its tissue, or in the middle of a ribbon that is
thinner than twice that. A vertex of the cortex goes that far along its normal. For
other points, depth is read off the tissue's Gaussian-weighted volume fraction, as if
the interface were flat. Neither depends on the mesh.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from ..._runtime.arrays import Floats, Ints, Mask, unit_vectors
from ..._runtime.jit import inlined, kernel
from ...geometry.scans import to_voxels
from ...geometry.tissue_map import TissueMap
from ...spaces.subdomain import Subdomain
from ...spaces.surface import LocatedPoints

DEPTH = 5e-4  # m, which is also the width of the Gaussian kernel that finds the tissue
# The width of the kernel that places a source, over `DEPTH`. A wider one takes a
# gyrus's crown for the inside, and drives sources out of a cortex under 1.5 mm thick.
# It was chosen on the left hemisphere of `tests.benchmarks.detailed --folded`.
_NARROW = 0.6
_MIN_FRACTION = 0.05  # the least smoothed fraction that gives depth and direction
_MAX_STEP = 3e-4  # m, the longest step of a point towards the tissue
_MAX_STEPS = 24
_REACH = 12  # voxels searched in full for source tissue, which exceeds any move
_STRIDE = 3  # the step, in voxels, of the search beyond `_REACH`
# In units of `DEPTH`. A vertex under `_ON_SURFACE` deep moves along its normal, and a
# point over `_INSIDE` deep is in the ribbon.
_ON_SURFACE, _INSIDE = 0.8, 0.35


@dataclass(frozen=True, eq=False)
class CorticalRibbon:
    """The tissues of a map that hold sources."""

    brain: TissueMap
    sources: Mask  # (n_tissues,)
    region: Subdomain  # the cells that read the map
    scale: float = 1.0  # of `DEPTH` and the steps, for a head of this size

    def depths(self, points: Floats) -> Floats:
        """Return how far inside points are, m. Over about 1 mm, it no longer grows."""
        return self._depths(
            points, self._fractions(points, self.sources, self._width)[0]
        )

    def _depths(self, points: Floats, fractions: Floats) -> Floats:
        depths = self._width * ndtri(fractions.clip(_MIN_FRACTION, 0.99))
        if (far := fractions < _MIN_FRACTION).any():
            distances = np.linalg.norm(self._nearest(points[far]) - points[far], axis=1)
            depths[far] = np.minimum(depths[far], self._width - distances)
        return depths

    def place(
        self, points: Floats, limit: float, normals: Floats | None = None
    ) -> tuple[LocatedPoints, Floats]:
        """Return places for dipoles, and how far outside the tissue the points are.

        A point in the brain that is over ``limit`` outside stays in the tissue there.
        """
        wide = self._fractions(points, self.sources, self._width)[0]
        distances, moved = np.maximum(-self._depths(points, wide), 0), points.copy()
        stays = distances > limit
        stays[stays] = self.region.locate(points[stays]).cells >= 0
        if (jumps := ~stays & (wide < _MIN_FRACTION)).any():
            moved[jumps] = self._nearest(points[jumps])
        free = ~stays
        if normals is not None and normals.any():
            rows, inside = self._along(points, normals)
            moved[rows], free[rows] = inside, False
        moved[free] = self._deepen(moved[free], self.sources)
        # The medial wall parts white matter from CSF, and its sources go to the white.
        fractions = self.brain.means(self.brain.palette, points[stays], self._width)
        own = (fractions > 0.2 * fractions.max(axis=1, keepdims=True)).argmax(axis=1)
        for tissue in np.unique(own):
            which = np.flatnonzero(stays)[own == tissue]
            moved[which] = self._deepen(
                moved[which], np.arange(len(self.sources)) == tissue
            )

        places = self.region.locate(moved)
        if len(lost := np.flatnonzero(places.cells < 0)):
            places.put(lost, self.region.surface.nearest(moved[lost]))
        return places, distances

    @property
    def _width(self) -> float:
        return max(self.scale * DEPTH, float(self.brain.steps.mean()) / 2)

    @property
    def _narrow(self) -> float:
        return max(_NARROW * self.scale * DEPTH, float(self.brain.steps.mean()) / 2)

    def _fraction_at(self, depth: float) -> float:
        """Return what the narrow kernel reads under a plane, in units of `DEPTH`."""
        blur = np.hypot(self._narrow, self.brain.steps.mean() / np.sqrt(12))
        return float(ndtr(depth * self.scale * DEPTH / blur))

    def _along(self, points: Floats, normals: Floats) -> tuple[Ints, Floats]:
        """Return the vertices whose normals lead into the ribbon, and where to."""
        shifts = self.scale * DEPTH * unit_vectors(normals)
        here, ahead, behind = (
            self._fractions(points + s * shifts, self.sources, self._narrow)[0]
            for s in (0, 1, -1)
        )
        shifts[behind > ahead] *= -1  # as from a pial surface
        rows = np.flatnonzero(
            normals.any(axis=1)
            & (here < self._fraction_at(_ON_SURFACE))
            & (np.maximum(ahead, behind) > self._fraction_at(_INSIDE))
        )
        return rows, points[rows] + shifts[rows]

    @cached_property
    def _mostly_sources(self) -> Mask:
        """The mask of the mixtures that are mostly source tissue."""
        fractions = self.brain.palette[:, self.sources].sum(axis=1)
        return np.asarray(fractions >= min(0.5, fractions.max()))

    def _nearest(self, points: Floats) -> Floats:
        """Return the centres of the nearest voxels that are mostly source tissue."""
        brain, inside = self.brain, self._mostly_sources
        where, found = to_voxels(points, brain.affine), np.empty((len(points), 3), int)
        _search(
            brain.voxels, inside, where, brain.steps / brain.steps.min(), _REACH, found
        )
        centers = brain.positions(found)
        if (far := found[:, 0] < 0).any():
            centers[far] = self._sample.data[self._sample.query(points[far])[1]]
        return centers

    @cached_property
    def _sample(self) -> KDTree:
        """Some voxels that are mostly source tissue, for points far from it."""
        brain, inside = self.brain, self._mostly_sources
        for step in _STRIDE, 1:
            found = np.argwhere(inside[brain.voxels[::step, ::step, ::step]])
            if len(found) > 1000:
                break
        return KDTree(brain.positions(step * found), 64, False, balanced_tree=False)

    def _fractions(
        self, points: Floats, tissues: Mask, width: float
    ) -> tuple[Floats, Floats]:
        """Return some tissues' smoothed volume fraction, and its slope per width."""
        table = self.brain.palette[:, tissues].sum(axis=1, keepdims=True)
        sums = self.brain.moments(table, points, width)[..., 0]
        axes = self.brain.affine[:3, :3] / self.brain.steps
        return sums[:, 0].astype(float), sums[:, 1:4] @ axes.T

    def _deepen(self, points: Floats, tissues: Mask) -> Floats:
        """Move points to the tissue, and then into it until they are deep enough."""
        points = self._climb(points, tissues, self._width, 0.2)
        return self._climb(points, tissues, self._narrow, self._fraction_at(1))

    def _climb(
        self, points: Floats, tissues: Mask, width: float, goal: float
    ) -> Floats:
        """Move points up the slope of the smoothed fraction, until that is a goal."""
        points = points.copy()
        fractions, slopes = self._fractions(points, tissues, width)
        steps = np.full(len(points), self.scale * _MAX_STEP)
        for _ in range(_MAX_STEPS):
            if not len(rows := np.flatnonzero(fractions < goal - 1e-4)):
                break
            steepness = np.linalg.norm(slopes[rows], axis=1) + 1e-9
            # The square keeps a point in a thin ribbon from wandering along its middle.
            lengths = np.minimum(
                (goal - fractions[rows]) / steepness, 60 * steepness**2
            )
            lengths = np.minimum(width * lengths, steps[rows])
            tried = points[rows] + lengths[:, None] * unit_vectors(slopes[rows])
            found, turned = self._fractions(tried, tissues, width)
            better = found > fractions[rows]
            steps[rows[~better]] = lengths[~better] / 2
            rows = rows[better]
            points[rows], fractions[rows] = tried[better], found[better]
            slopes[rows] = turned[better]
        return points


@kernel
def _search(
    voxels: Ints, inside: Mask, where: Floats, steps: Floats, reach: int, out: Ints
) -> None:
    """Set each place's nearest voxel whose mixture is inside, or -1 if none is near."""
    for m in range(len(where)):
        x, y, z = where[m, 0], where[m, 1], where[m, 2]
        out[m, 0], out[m, 1], out[m, 2] = -1, 0, 0
        for radius in reach / 3, reach / 1:
            best = radius**2
            for i in _around(x, radius, voxels.shape[0]):
                for j in _around(y, radius, voxels.shape[1]):
                    across = (steps[0] * (i - x)) ** 2 + (steps[1] * (j - y)) ** 2
                    for k in _around(z, radius * (across < best), voxels.shape[2]):
                        squared = across + (steps[2] * (k - z)) ** 2
                        if squared < best and inside[voxels[i, j, k]]:
                            best, out[m, 0], out[m, 1], out[m, 2] = squared, i, j, k
            if out[m, 0] >= 0:
                break


@inlined
def _around(x: float, radius: float, size: int) -> range:
    return range(
        max(int(np.ceil(x - radius)), 0), min(int(np.floor(x + radius)) + 1, size)
    )
