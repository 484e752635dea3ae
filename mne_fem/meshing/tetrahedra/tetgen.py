"""Filling closed surfaces with tetrahedra, by TetGen."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from ..._runtime.arrays import Array, Floats, Ints
from ..._runtime.child import run_script
from ..._runtime.spelling import argument
from ..._runtime.threads import side_by_side, thread_budget
from ...geometry.cells import corner_jacobians
from ...geometry.surface import Surface
from ...geometry.triangles import area_vectors, enclosed_volume, find_parents, join

_CHILD = Path(__file__).with_name("_tetgen_child.py")
_MIN_PARALLEL_VERTICES = 2000  # fewer take less time than starting a second process
_MAX_ADDED = 20_000_000  # TetGen's own limit is 100,000 points, and silent
_SEED_DEPTH = 2e-6  # m, less than the gap between surfaces that do not touch
_BITS = 32  # more than a lattice's coordinates have, and fewer than a shift spoils
_BOX = [[0, 1, 3], [0, 3, 2], [4, 7, 5], [4, 6, 7], [0, 5, 1], [0, 4, 5]]
_BOX += [[2, 3, 7], [2, 7, 6], [0, 2, 6], [0, 6, 4], [1, 7, 3], [1, 5, 7]]


def fill_surfaces(
    surfaces: Sequence[Surface],
    max_edges: Sequence[float],
    *,
    quality: float = 2.0,
    apart: Sequence[int] = (),
    threads: int = 1,
) -> tuple[Floats, Ints, Ints]:
    """Return vertices, tetrahedra, and the surface that each lies directly inside.

    The surfaces are connected, wound outwards and apart. Their triangles become faces
    of the mesh, and their vertices its first vertices. The cells in surface i are no
    larger than a regular one with edges ``max_edges[i]``, m, and have a circumradius
    of at most ``quality`` shortest edges, as far as the given triangles allow.

    The compartments listed in ``apart`` are filled on their own, and so at the same
    time as the others if there are two threads.
    """
    parents = find_parents(surfaces)
    jobs, numbers = zip(*_parts(surfaces, parents, max_edges, apart), strict=True)
    given = np.vstack([surface.vertices for surface in surfaces])
    switches = f"pYq{quality:g}AaJzS{_MAX_ADDED}Q"
    if threads > 1 and len(jobs) > 1 and len(given) > _MIN_PARALLEL_VERTICES:
        with thread_budget(threads):
            halves = (partial(_run, switches, half) for half in (jobs[:1], jobs[1:]))
            runs = [*chain(*side_by_side(*halves))]
    else:
        runs = _run(switches, jobs)
    vertices, cells, regions = _merge(given, numbers, runs)
    _verify(surfaces, parents, vertices, cells, regions)
    used = np.bincount(cells.ravel(), minlength=len(vertices)) > 0
    if not used[: len(given)].all():
        raise _failure("it merged vertices that nearly coincide")
    return vertices[used], (np.cumsum(used, dtype=np.int32) - 1)[cells], regions


def _parts(
    surfaces: Sequence[Surface],
    parents: Sequence[int],
    max_edges: Sequence[float],
    apart: Sequence[int],
) -> Iterator[tuple[tuple[Surface, Floats], Ints]]:
    """Yield each part's job for `_run`, and its vertices' numbers among them all."""
    every = range(len(surfaces))
    seeds = np.array(
        [[*_seed(surfaces[i]), i + 1, max_edges[i] ** 3 / np.sqrt(72)] for i in every]
    )
    owners = np.repeat(every, [len(surface.vertices) for surface in surfaces])
    for own in filter(None, (list(apart), [i for i in every if i not in apart])):
        walls = [i for i in every if i in own or parents[i] in own]
        marks = seeds[walls]
        marks[~np.isin(walls, own), 3] = 0  # a hole
        whole = join([surfaces[i] for i in walls])
        yield (whole, marks), np.flatnonzero(np.isin(owners, walls))


def _merge(
    given: Floats, numbers: Sequence[Ints], runs: Sequence[list[Array]]
) -> tuple[Floats, Ints, Ints]:
    """Join the parts' meshes along the given vertices, which they have in common."""
    points, pieces, marked = [given], [], []
    for known, (vertices, cells, regions) in zip(numbers, runs, strict=True):
        added = sum(map(len, points)) + np.arange(len(vertices) - len(known))
        points.append(vertices[len(known) :])
        pieces.append(np.append(known, added).astype(np.int32)[cells])
        marked.append(regions.ravel().astype(np.int32) - 1)
    return np.vstack(points), np.vstack(pieces), np.hstack(marked)


def connect_in_box(points: Floats) -> tuple[Floats, Ints]:
    """Return the Delaunay tetrahedra of points and a much larger box, which leads."""
    # Points of a lattice that share a sphere must do so exactly, or they make flat
    # cells. Rounding their offsets to a binary grid undoes the noise of a shift.
    low = points.min(axis=0)
    step = np.ldexp(1.0, np.frexp(np.ptp(points, axis=0).max())[1] - _BITS)
    low, offsets = (step * np.round(x / step) for x in (low, points - low))
    signs = 3 * np.indices((2, 2, 2)).reshape(3, -1).T - 1
    box = Surface(low + offsets.max(axis=0) * signs, np.array(_BOX))
    # It is the convex hull, so TetGen need not recover it, which would double the time.
    whole = Surface(np.vstack([box.vertices, low + offsets]), box.triangles)
    ((vertices, cells, _),) = _run("JzQ", [(whole, np.empty((0, 5)))])
    _verify([box], [-1], vertices, cells, np.zeros(len(cells), np.int32))
    return np.vstack([box.vertices, points]), cells


def _run(switches: str, jobs: Sequence[tuple[Surface, Floats]]) -> list[list[Array]]:
    """Return the vertices, cells and regions for each pair of a surface and seeds."""
    files: dict[str, Array] = {}
    for i, (whole, seeds) in enumerate(jobs):
        files[f"points{i}.npy"], files[f"seeds{i}.npy"] = whole.vertices, seeds
        files[f"triangles{i}.npy"] = whole.triangles
    try:
        found = run_script(_CHILD, switches, files)
    except ChildProcessError as error:
        raise _failure(str(error)) from None
    names = "vertices", "cells", "regions"
    return [[found[f"{name}{i}"] for name in names] for i in range(len(jobs))]


def _seed(surface: Surface) -> Floats:
    """Return a point just inside the surface."""
    areas = area_vectors(surface)
    sizes = np.linalg.norm(areas, axis=1)
    largest = sizes.argmax()
    middle = surface.vertices[surface.triangles[largest]].mean(axis=0)
    return middle - _SEED_DEPTH * areas[largest] / sizes[largest]


def _verify(
    surfaces: Sequence[Surface],
    parents: Sequence[int],
    vertices: Floats,
    cells: Ints,
    regions: Ints,
) -> None:
    """Check that the cells fill the surfaces, since TetGen can give up in silence."""
    if not np.array_equal(np.unique(regions), np.arange(len(surfaces))):
        raise _failure("its regions are not those of the surfaces")
    volumes = corner_jacobians(vertices, cells)[:, 0] / 6
    if not volumes.min() > 0:
        raise _failure("it left flat elements")
    enclosed = np.array([enclosed_volume(surface) for surface in surfaces])
    own = enclosed.copy()
    for inner, parent in enumerate(parents):
        own[parent] -= enclosed[inner] * (parent >= 0)
    if np.abs(np.bincount(regions, volumes) - own).max() > 1e-9 * enclosed.max():
        raise _failure("its regions do not have the volumes of the compartments")


def _failure(reason: str) -> RuntimeError:
    return RuntimeError(
        f"TetGen could not mesh the surfaces: {reason}. This happens where surfaces "
        "nearly touch or have needle-like triangles, and when memory runs out. Pass "
        f"{argument('repair', True)}, or another resolution."
    )
