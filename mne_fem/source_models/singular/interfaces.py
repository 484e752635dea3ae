"""Dipoles on a tissue interface, which no subtraction model can represent.

There the correction is as singular as the dipole, and at a node of the interface the
loads diverge. Such a dipole takes the multipole model's loads, in its own tissue.
"""

import numpy as np

from ..._arrays import Array
from ...spaces.space import Space
from ...spaces.surface import Faces, Places
from ..multipole import Multipole
from ..protocol import Loader, Loads

_ON = 0.02  # of its cell's diameter: a dipole that is closer is on the interface


def off_interfaces(loader: Loader, space: Space, sources: Array) -> Loader:
    """Return a loader that hands the dipoles on an interface to the multipole model."""
    geometry, mesh = space.geometry, space.geometry.mesh
    cells, nodal = np.flatnonzero(sources), Multipole()._prepare(space, sources)
    across = np.append(mesh.labels, -1)[mesh.neighbours[cells]]
    rows, faces = np.nonzero(across != mesh.labels[cells, None])
    surface = Faces(geometry, cells[rows], faces)
    touching = np.zeros(len(mesh.vertices), bool)
    touching[mesh.face_vertices(surface.cells, faces)] = True

    def loads(dipoles: Places, currents: bool) -> Loads:
        corners = mesh.cells[dipoles.cells]
        values = geometry.element.basis(dipoles.reference)[..., 0]
        # Only a dipole with next to no weight on the inner nodes can be that close.
        inner = ~touching[geometry.parents[geometry.cell_nodes[dipoles.cells]]].all(
            axis=2
        )
        on = np.abs((values * inner).sum(axis=1)) < 0.4
        if on.any():
            points, spans = dipoles.positions[on], mesh.vertices[corners[on]]
            gaps = np.linalg.norm(surface.nearest(points).positions - points, axis=1)
            diameters = np.linalg.norm(spans[:, None] - spans[:, :, None], axis=3)
            on[on] = gaps < _ON * diameters.max(axis=(1, 2))
        if not on.any():
            return loader.loads(dipoles, currents)
        if on.all():
            return nodal.loads(dipoles, currents)
        parts = (
            nodal.loads(dipoles.take(on), currents),
            loader.loads(dipoles.take(~on), currents),
        )
        return _merged(*parts, np.argsort(np.argsort(~on, kind="stable")))

    return loader._replace(reach=loader.reach | nodal.reach, loads=loads)


def _merged(first: Loads, second: Loads, order: Array) -> Loads:
    """Join two sets of loads, and put the points in this order."""
    starts = np.append(first.starts[:-1], first.starts[-1] + second.starts)
    counts = np.diff(starts)[order]
    merged = np.append(0, np.cumsum(counts))
    picks = np.repeat(starts[order] - merged[:-1], counts) + np.arange(merged[-1])
    rows, weights, moments = map(
        np.concatenate, zip(first[1:], second[1:], strict=True)
    )
    return Loads(merged, rows[picks], weights.take(picks, axis=0), moments[order])
