"""A small folded head by another method: OpenMEEG's symmetric BEM, which is refined.

    python -m tests.benchmarks.folded_peer [the finest division, 4 by default]

The head is five polyhedra. OpenMEEG gets each triangle divided into n² flat ones, so
every solver has the same geometry. It needs the ``openmeeg`` package, and 10 GB.
"""

import sys
from unittest.mock import patch

import mne
import numpy as np
from scipy import linalg

import mne_fem
from mne_fem.geometry.surface import Surface
from mne_fem.head.model import as_model
from mne_fem.meshing.surfaces import folds
from mne_fem.validation import layouts
from tests.benchmarks.folded_reference import fitted_head, summary
from tests.benchmarks.jobs import reference_path
from tests.benchmarks.tables import print_table
from tests.blobs import ball
from tests.folded_heads import TISSUES
from tests.real_data import IDENTITY, errors

COILS = 0.055 * layouts.spiral(6)


def head():
    """Return walls with folds 6 mm deep, and sources in the middle of the cortex."""
    points, triangles = ball(1.0, 200)
    waves = 3 * np.tanh(2.5 * np.sin(7 * points).sum(axis=1) / 3)
    pairs = [((r + waves)[:, None] * points, triangles) for r in (15, 19.5)]
    pairs += [ball(radius, 60) for radius in (26.5, 31, 36)]
    walls = [Surface(1e-3 * vertices, triangles) for vertices, triangles in pairs]
    return walls, (walls[0].vertices + walls[1].vertices)[::4] / 2


def divided(wall, n):
    """Return the vertices and triangles, with each triangle divided into n²."""
    steps = [(i, j) for i in range(n) for j in range(n - i)]
    parts = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in steps]
    parts += [
        [(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in steps if i + j < n - 1
    ]
    weights = np.dstack([n - np.sum(parts, axis=2), parts]).reshape(-1, 3) / n
    corners = (weights @ wall.vertices[wall.triangles]).reshape(-1, 3)
    _, first, numbers = np.unique(
        corners.round(9) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    return corners[first], numbers.reshape(-1, 3)


def peer(walls, rr, electrodes, n):
    """Return OpenMEEG's lead field for COILS and then the electrodes, and its size."""
    import openmeeg as om
    from openmeeg._make_geometry import OrientedMesh, SimpleDomain

    meshes = [(v, t[:, ::-1].copy()) for v, t in (divided(wall, n) for wall in walls)]
    interfaces = {f"wall{i}": [(f"wall{i}", OrientedMesh.Normal)] for i in range(5)}
    inside, outside = SimpleDomain.Inside, SimpleDomain.Outside
    domains = {"air": ([("wall4", outside)], 0.0)}
    for i, tissue in enumerate(TISSUES):
        bounds = [(f"wall{i}", inside), *[(f"wall{i - 1}", outside)] * (i > 0)]
        domains[tissue.name] = bounds, tissue.conductivity
    geometry = om.make_geometry(
        dict(zip(interfaces, meshes, strict=True)), interfaces, domains
    )

    axes, places = np.tile(np.eye(3), (len(COILS), 1)), COILS.repeat(3, axis=0)
    ones, names = np.ones(len(places)), [str(i) for i in range(len(places))]
    coils = om.Sensors(names, *map(np.asfortranarray, (places, axes)), ones, ones)
    cap = om.Sensors(om.Matrix(np.asfortranarray(electrodes)), geometry)
    dipoles = np.hstack([rr.repeat(3, axis=0), np.tile(np.eye(3), (len(rr), 1))])
    dipoles = om.Matrix(np.asfortranarray(dipoles))

    # OpenMEEG inverts the packed matrix, which takes many times as long as this.
    packed = om.HeadMat(geometry)
    matrix = linalg.lapack.dtpttr(packed.nlin(), packed.array_flat())[0]
    loads = om.DipSourceMat(geometry, dipoles, "grey")
    solved = linalg.solve(matrix, loads.array(), assume_a="sym", overwrite_a=True)
    solved = om.Matrix(np.asfortranarray(solved))
    direct = om.DipSource2MEGMat(dipoles, coils)
    meg, eeg = (
        om.Head2MEGMat(geometry, coils) * solved,
        om.Head2EEGMat(geometry, cap) * solved,
    )
    return np.vstack([meg.array() + direct.array(), eeg.array()]), packed.nlin()


def main(finest=4):
    mne.set_log_level("ERROR")
    walls, rr = head()
    electrodes = walls[-1].vertices[::3]
    info = layouts.sensor_info(electrodes, *layouts.vector_magnetometers(COILS))
    gains = {}
    for n in range(1, finest + 1):
        if not (path := reference_path(f"openmeeg-{n}.npz")).exists():
            np.savez(path, *peer(walls, rr, electrodes, n))
        gain, size = np.load(path).values()
        gains[f"OpenMEEG, n = {n}"] = gain, size
    pairs = [(wall.vertices, wall.triangles) for wall in walls]
    models = {"fitted mesh": as_model(fitted_head(walls, rr, (0.6e-3, 2e-3, 3e-3)))}
    with patch.object(folds, "_FOLDED_AREA_RATIO", 1.1):  # as for a real cortex
        models["tissue map"] = mne_fem.make_surface_model(pairs, TISSUES)
    for name, model in models.items():
        transfer = mne_fem.make_transfer(info, IDENTITY, model)
        assert (not model._head.maps) == (name == "fitted mesh")
        gains[name] = (
            transfer.gain(rr),
            transfer._solved.matrix.discretization.space.size,
        )
    against = f"OpenMEEG, n = {finest}", "fitted mesh"
    rows = [["Solver", "Unknowns", "EEG", "MEG", "EEG", "MEG"]]
    for name, (gain, size) in gains.items():
        found = (summary(errors(info, gain, gains[other][0])) for other in against)
        rows.append([name, f"{size:,}", *sum(found, [])])
    print_table(f"Median / 95th percentile, %, against {' and '.join(against)}", rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
