"""MEG coils: weighted sums of the magnetic field along normals at points.

A current element J at x gives a channel ``J . A(x)``, with the vector potential

    A(x) = mu_0 / (4 pi) * sum_k (r_k - x) x n_k / |r_k - x|^3

over its integration points r_k and weighted normals n_k. So one solve serves a whole
channel. A is interpolated from the mesh's nodes, except on faces close to a coil,
where it varies too fast and is integrated with finer rules.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._runtime.arrays import Floats, Ints, aligned_zeros
from .._runtime.jit import kernel
from .._runtime.lanes import WIDE, like, sqrt, store, wide
from .._runtime.vectors import cross, dot, scaled_sum
from ..spaces.space import Currents, Interfaces, Space
from .sensor_set import SensorSet

_MU = 1e-7  # mu_0 / (4 pi), T m / A
# Pairs of a distance from a coil, in face radii, and the quadrature degree within it.
_RULES = ((1.3, 31), (2.0, 13), (3.5, 7))


@dataclass(frozen=True, eq=False)
class Coils(SensorSet):
    """The integration points of MEG channels."""

    counts: Ints  # (n_channels,), points in each
    points: Floats  # (n_points, 3), m
    normals: Floats  # (n_points, 3), unit normal times weight

    magnetic = True

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def _table(self) -> Floats:
        """Points and normals, (most points, 6, n_channels), padded with no weight."""
        slots = np.arange(self.counts.max())[:, None]
        picks = (
            np.cumsum(self.counts) - self.counts + np.minimum(slots, self.counts - 1)
        )
        normals = _MU * self.normals[picks] * (slots < self.counts)[..., None]
        return np.concatenate([self.points[picks], normals], axis=2).swapaxes(1, 2)

    def vector_potential(self, channels: slice, points: Floats) -> Floats:
        used = self._table[: self.counts[channels].max(), :, channels]
        table = aligned_zeros((len(used), 6, WIDE), np.float32)
        table[:, :3] = used[:, :3, :1]
        table[..., : used.shape[2]] = used
        result = aligned_zeros((len(points), 3, WIDE), np.float32)
        _vector_potential(table, np.array(points, np.float32, order="C"), result)
        return result

    def direct(self, space: Space, currents: Currents | None) -> sparse.csr_array:
        """Return what interpolating A misses on the faces near each coil."""
        result = sparse.csr_array((len(self), space.size))
        if currents is None or currents.interfaces is None:
            return result
        geometry, interfaces = space.geometry, currents.interfaces
        mesh = geometry.mesh
        corners = mesh.vertices[mesh.face_vertices(interfaces.cells, interfaces.faces)]
        centers = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centers[:, None], axis=2).max(axis=1)
        tree, reach = KDTree(self.points), _RULES[-1][0] * radii
        distances = tree.query(centers, distance_upper_bound=reach.max())[0]
        close = np.flatnonzero(distances < reach)
        entries = []
        for channel in range(len(self) if len(close) else 0):
            offsets = self._table[:, None, :3, channel] - centers[close]
            ratios = np.sqrt(np.einsum("pmk,pmk->pm", offsets, offsets).min(axis=0))
            levels = np.digitize(ratios / radii[close], [limit for limit, _ in _RULES])
            for level, (_, degree) in enumerate(_RULES):
                if len(picks := close[levels == level]):
                    near = Interfaces(*(array[picks] for array in interfaces))
                    values, nodes = self._missed(space, channel, near, degree)
                    entries.append((values, np.full(len(nodes), channel), nodes))
        if not entries:
            return result
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), result.shape)

    def _missed(
        self, space: Space, channel: int, near: Interfaces, degree: int
    ) -> tuple[Floats, Ints]:
        """Return ``-jump oint phi_i (A - interpolated A) . n``, and the nodes i."""
        geometry, (cells, faces, jumps) = space.geometry, near
        values, _, areas = geometry.on_faces(cells, faces, degree)
        rows = np.arange(len(cells))[:, None]
        values = values[rows, geometry.element.face_nodes[faces]].swapaxes(1, 2)
        nodes = geometry.face_nodes(cells, faces)
        positions = geometry.nodes[nodes]
        points = np.concatenate([positions, values @ positions], axis=1)
        one = slice(channel, channel + 1)
        field = self.vector_potential(one, points.reshape(-1, 3))[..., 0]
        nodal, exact = np.split(field.reshape(points.shape), [nodes.shape[1]], axis=1)
        normal = np.einsum("mqk,mqk->mq", exact - values @ nodal, areas)
        missed = np.einsum("m,mq,mqi->mi", -jumps, normal, values)
        return missed.ravel(), nodes.ravel()


@kernel
def _vector_potential(table: Floats, points: Floats, result: Floats) -> None:
    zero = like(wide(table, (0, 0)), 0)
    for i in range(len(points)):
        field = (zero, zero, zero)
        for k in range(len(table)):
            offset = (
                wide(table, (k, 0)) - points[i, 0],
                wide(table, (k, 1)) - points[i, 1],
                wide(table, (k, 2)) - points[i, 2],
            )
            normal = (wide(table, (k, 3)), wide(table, (k, 4)), wide(table, (k, 5)))
            squared = dot(offset, offset) + 1e-14
            field = scaled_sum(
                field, 1 / (squared * sqrt(squared)), cross(offset, normal)
            )
        for axis in range(3):
            store(result, (i, axis), field[axis])
