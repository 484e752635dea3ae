"""Turning arrays from elsewhere into a conforming, positively oriented mesh."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats, Ints, format_mm
from .._runtime.log import logger, warn
from ..elements.jacobians import inner_jacobians
from ..geometry.cells import corner_jacobians, submesh
from ..geometry.mesh import Mesh
from ..geometry.shapes import TETRAHEDRON
from ..geometry.surface import Surface
from ..geometry.topology import edge_keys
from ..geometry.triangles import SIDES, area_vectors, connected

_MIRRORED = {4: [0, 2, 1, 3], 8: [4, 5, 6, 7, 0, 1, 2, 3]}
_FROM_BINARY_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]  # that of DUNE and of VTK's voxels
_TOLERATED_FOLDS = 1e-4  # the share of cells that may overlap, as smoothing leaves them
_SLIVER = 0.1  # of the median cell: a smaller overlap is below the mesh's resolution
_TOLERATED_CRACKS = 0.01  # the share of the boundary in folds, as an ear on the scalp
_CRACK = 0.02  # a gap under this share of a face's size is a crack, and not air


def check_arrays(
    vertices: ArrayLike, cells: ArrayLike, labels: ArrayLike
) -> tuple[Floats, Ints, Ints]:
    """Return the arrays with their proper types, and cells numbered from 0."""
    vertices, cells = np.asarray(vertices, float), _whole(cells, "cells")
    labels = _whole(labels, "labels")
    if vertices.shape[1:] != (3,) or not np.isfinite(vertices).all():
        raise ValueError(
            f"The vertices must be finite and have shape (n, 3), got {vertices.shape}."
        )
    if cells.shape[1:] not in ((4,), (8,), (10,)) or not len(cells):
        raise ValueError(
            "The cells must have shape (n, 4) or (n, 10) for tetrahedra, or (n, 8) "
            f"for hexahedra, got {cells.shape}."
        )
    if labels.size != len(cells):
        raise ValueError(f"There are {labels.size} labels for {len(cells)} cells.")
    low, high = cells.min(), cells.max()
    if low > 0 and high == len(vertices):  # numbered from 1, as in MATLAB
        cells = cells - 1
    elif low < 0 or high >= len(vertices):
        raise ValueError(
            f"The cells refer to vertices {low} to {high}, but there are "
            f"{len(vertices)} vertices."
        )
    return vertices, cells.astype(np.int32), labels.ravel()


def _whole(values: ArrayLike, name: str) -> Ints:
    values = np.asarray(values)
    if values.dtype.kind not in "biuf" or (
        values.dtype.kind == "f"
        and not ((np.abs(values) < 2**53) & (values == np.rint(values))).all()
    ):
        raise ValueError(f"The {name} of the mesh must be whole numbers.")
    return values.astype(np.int64)


def conforming_mesh(vertices: Floats, cells: Ints, labels: Ints) -> Mesh:
    """Return the mesh with its cells oriented and joined, in the same order."""
    edges: Ints = np.empty((0, 2), int)
    middles: Floats = np.empty((0, 3))
    if cells.shape[1] == 10:
        edges = cells[:, TETRAHEDRON.edges].reshape(-1, 2)
        middles, cells = vertices[cells[:, 4:].ravel()], cells[:, :4]
        start, end = vertices[edges.T]
        bulges = np.linalg.norm(middles - (start + end) / 2, axis=1)
        bent = bulges > 1e-4 * np.linalg.norm(end - start, axis=1)
        edges, middles = edges[bent], middles[bent]
    mesh = Mesh(vertices, _oriented(vertices, cells), labels)

    numbers = _joined_numbers(mesh)
    edges = np.sort(numbers[edges], axis=1)
    first = np.unique(edge_keys(edges, len(vertices)), return_index=True)[1]
    mesh = replace(
        mesh,
        cells=numbers[mesh.cells],
        curved_edges=edges[first],
        curved_points=middles[first],
    )
    mesh = submesh(mesh, np.ones(len(cells), bool))[0]
    _check_faces(mesh)
    _check_cracks(mesh)
    return mesh


def _oriented(vertices: Floats, cells: Ints) -> Ints:
    if cells.shape[1] == 8:
        signs = np.sign(corner_jacobians(vertices, cells[:: 1 + len(cells) // 100]))
        if np.median(np.abs(signs.sum(axis=1))) < 8:
            cells = cells[:, _FROM_BINARY_ORDER]
    jacobians = corner_jacobians(vertices, cells)
    least = 1e-12 * np.median(np.abs(jacobians))
    mirrored = (jacobians < -least).all(axis=1)
    bad = ~mirrored & ~(jacobians > least).all(axis=1)
    cells = np.where(mirrored[:, None], cells[:, _MIRRORED[cells.shape[1]]], cells)
    if cells.shape[1] == 8:
        bad |= inner_jacobians(vertices, cells) <= least
    if bad.any():
        raise ValueError(
            f"{bad.sum()} of {len(cells)} cells are flat or twisted, the first near "
            f"{format_mm(vertices[cells[bad.argmax()]].mean(axis=0))}. Check the order "
            "of their corners, or mend the mesh in the program that made it."
        )
    return cells


def _joined_numbers(mesh: Mesh) -> Ints:
    """Give one number to boundary vertices that coincide, as where parts meet."""
    numbers = np.arange(len(mesh.vertices), dtype=np.int32)
    outer = np.unique(mesh.face_vertices(*mesh.boundary()))
    _, first, inverse = np.unique(
        mesh.vertices[outer], axis=0, return_index=True, return_inverse=True
    )
    numbers[outer] = outer[first[inverse.ravel()]]
    if len(first) < len(outer):
        logger.info(f"Merged {len(outer) - len(first)} repeated vertices.")
    return numbers


def _check_faces(mesh: Mesh) -> None:
    """Check that each inner face has two cells, which run round it in opposite ways."""
    shared, folded = np.zeros((2, len(mesh.cells)), bool)
    folds = []
    for face, corners in enumerate(mesh.shape.faces):
        cells = np.flatnonzero(mesh.neighbours[:, face] >= 0)
        others = mesh.neighbours[cells, face]
        back = mesh.neighbours[others] == cells[:, None]
        shared[cells] |= back.sum(axis=1) != 1
        theirs = mesh.face_vertices(others, back.argmax(axis=1))
        start, end = mesh.cells[cells, corners[:2, None]][..., None]
        opposed = (theirs == end) & (np.roll(theirs, -1, axis=1) == start)
        folded[cells] |= (same_side := ~opposed.any(axis=1))
        folds.append([cells[same_side], others[same_side]])
    if not (bad := shared | folded).any():
        return
    place = format_mm(mesh.vertices[mesh.cells[bad.argmax()]].mean(axis=0))
    message = f"{bad.sum()} of {len(bad)} cells overlap others, the first near {place}."
    if shared.any() or folded.mean() > _TOLERATED_FOLDS:
        raise ValueError(
            f"{message} Check that no cell is listed twice, as Gmsh does for two "
            "physical groups, and that the cells count their vertices from 0."
        )
    sizes = corner_jacobians(mesh.vertices, mesh.cells).mean(axis=1)
    if sizes[np.hstack(folds)].min(axis=0).max() > _SLIVER * np.median(sizes):
        raise ValueError(f"{message} Untangle the mesh in the program that made it.")
    logger.info(f"{message} They do so by slivers only.")


def _check_cracks(mesh: Mesh) -> None:
    """Check that each face with only one cell meets air, or is in a fold of skin."""
    cells, faces = mesh.boundary()
    triangles = mesh.face_vertices(cells, faces)[:, mesh.shape.fans]
    boundary = Surface(mesh.vertices, triangles.reshape(-1, 3))
    areas = area_vectors(boundary)
    steps = _CRACK * areas / np.sqrt(np.linalg.norm(areas, axis=1, keepdims=True))
    probes = boundary.corners.mean(axis=1) + steps
    parts = np.array_split(probes, 1 + len(probes) // 50_000)
    if not (cracked := np.concatenate([*map(boundary.contains, parts)])).any():
        return
    count = cracked.reshape(len(triangles), -1).any(axis=1).sum()
    message = (
        f"{count} faces lie against cells that do not share their vertices, the first "
        f"near {format_mm(probes[cracked.argmax()])}. No current crosses such a crack."
    )
    # A fold lies in the outermost tissue, and opens onto a surface that meets air.
    labels = mesh.labels[cells].repeat(triangles.shape[1])
    edges = boundary.triangles[:, SIDES].reshape(-1, 2)
    sheets = connected(edges, len(mesh.vertices))[boundary.triangles[:, 0]]
    in_fold = np.isin(sheets, sheets[~cracked]) & (
        labels == np.bincount(labels, np.linalg.norm(areas, axis=1)).argmax()
    )
    if cracked.mean() > _TOLERATED_CRACKS or not in_fold[cracked].all():
        raise ValueError(
            f"{message} Make the mesh conforming: without hanging nodes, and with one "
            "set of vertices where its parts meet."
        )
    warn(f"{message} It opens onto the scalp, and is taken for a fold of the skin.")
