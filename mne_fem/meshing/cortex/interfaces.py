"""Tetrahedra whose faces follow the interfaces between white, grey and CSF.

Points are spread over the interfaces, closer where these bend, and sparsely between
them. The Delaunay mesh of such points has faces on the interfaces, so each cell can
take the tissue at its centre. No surface is ever built, so none can cross another,
and any topology will do.
"""

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.arrays import Array, unit_vectors
from ...geometry.cells import corner_jacobians, face_pieces
from ...geometry.mesh import Mesh
from ...geometry.surface import Surface
from ...geometry.triangles import area_vectors
from ..tetrahedra.slivers import open_slivers
from ..tetrahedra.tetgen import connect_points
from ..tetrahedra.thinning import thin
from .clipping import FILM
from .fractions import CSF, BrainMap

# In units of the spacing:
_BEND = 0.7  # what a unit of difference between two normals counts as
_OTHER_INTERFACE = 0.65  # what lying on another interface counts as
_CLOSEST = 0.25  # between any two points
_MARGIN, _BETWEEN = 1.1, 1.5  # from a filling point to an interface, and to its like
_SMALLEST_PIECE = 0.5  # volume of an island that is kept


def mesh_brain(brain: BrainMap, skull: Surface, spacing: float) -> Mesh:
    """Fill the inner skull, whose vertices come first and whose triangles are kept."""
    n_fixed = len(skull.vertices)
    points = _on_interfaces(brain, skull, spacing)
    filling = _between(skull, points, spacing)
    vertices, cells = connect_points(skull, np.vstack([points, filling]))
    draft = Mesh(vertices, cells, brain.at(vertices[cells].mean(axis=1)).argmax(axis=1))
    moved = points + _bias(brain, draft, spacing)[n_fixed : n_fixed + len(points)]
    deep = skull.nearest(moved).distances > 0.7 * FILM
    points = np.where(deep[:, None], moved, points)

    vertices, cells = connect_points(skull, np.vstack([points, filling]), improve=True)
    labels = brain.at(vertices[cells].mean(axis=1)).argmax(axis=1)
    mesh = Mesh(open_slivers(vertices, cells, n_fixed, 0.06 * spacing), cells, labels)
    labels[mesh.boundary()[0]] = CSF
    return Mesh(mesh.vertices, cells, _without_specks(mesh, labels, spacing))


def _on_interfaces(brain: BrainMap, skull: Surface, spacing: float) -> Array:
    points, pairs = brain.crossings()
    # A point opposite a vertex of the skull keeps that vertex's cells out of the brain,
    # so these come first. For the rest, a sweep packs more evenly than chance does.
    gaps, opposite = KDTree(points, balanced_tree=False).query(
        skull.vertices, distance_upper_bound=spacing
    )
    later = np.ones(len(points))
    later[opposite[np.isfinite(gaps)]] = 0
    order = np.lexsort([*points.T, later])
    points, pairs = points[order], pairs[order]
    normals = unit_vectors(brain.gradient(points, pairs))
    features = np.column_stack(
        [_BEND * normals, _OTHER_INTERFACE * (pairs[:, 1] == CSF)]
    )
    points = points[thin(points, spacing * features, spacing)]
    return points[thin(points, points[:, :0], _CLOSEST * spacing)]


def _between(skull: Surface, taken: Array, spacing: float) -> Array:
    step = _BETWEEN * spacing / 2
    low, high = skull.vertices.min(axis=0), skull.vertices.max(axis=0)
    points = np.mgrid[*map(slice, low, high, [step] * 3)].reshape(3, -1).T
    # Points on a lattice would share spheres, and make flat cells.
    points = points + np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) * step
    margin = _MARGIN * spacing
    points = points[
        KDTree(taken).query(points, distance_upper_bound=margin)[0] > margin
    ]
    points = points[thin(points, points[:, :0], _BETWEEN * spacing)]
    points = points[skull.contains(points)]
    return points[skull.nearest(points).distances > margin]


def _bias(brain: BrainMap, mesh: Mesh, spacing: float) -> Array:
    """Return the move of each vertex that centres its flat faces on the interface.

    Chords lie inside a curve, so without it every gyrus and sulcus would shrink.
    """
    across = mesh.across(mesh.labels, -1)
    cells, faces = np.nonzero(across > mesh.labels[:, None])
    pairs = np.column_stack([mesh.labels[cells], across[cells, faces]])
    triangles = mesh.face_vertices(cells, faces)
    corners = mesh.vertices[triangles]
    inner = (corners.sum(axis=1, keepdims=True) + 3 * corners) / 6
    margin = np.mean([brain.margin(inner[:, i], pairs) for i in range(3)], axis=0)
    gradient = brain.gradient(corners.mean(axis=1), pairs)
    distance = margin / (np.linalg.norm(gradient, axis=1) + 1e-9)
    areas = np.linalg.norm(area_vectors(Surface(mesh.vertices, triangles)), axis=1)
    limit = _CLOSEST * spacing
    moves = -(areas * distance.clip(-limit, limit))[:, None] * unit_vectors(gradient)
    total, weight = np.zeros(mesh.vertices.shape), np.zeros(len(mesh.vertices))
    np.add.at(total, triangles, moves[:, None])
    np.add.at(weight, triangles, areas[:, None])
    return total / np.where(weight > 0, weight, 1)[:, None]


def _without_specks(mesh: Mesh, labels: Array, spacing: float) -> Array:
    """Give islands too small to have a shape, or to hold a dipole, to a neighbour."""
    volumes = corner_jacobians(mesh.vertices, mesh.cells)[:, 0] / 6
    for tissue in np.unique(labels):
        cells = np.flatnonzero(labels == tissue)
        pieces = face_pieces(mesh, labels == tissue)
        small = np.bincount(pieces, volumes[cells]) < _SMALLEST_PIECE * spacing**3
        small[pieces[(mesh.neighbours[cells] < 0).any(axis=1)]] = False  # the film
        votes = np.zeros((len(small), 3))
        np.add.at(votes, (pieces[:, None], mesh.across(labels, CSF)[cells]), 1)
        votes[:, tissue] = 0
        speck = small[pieces]
        labels[cells[speck]] = votes.argmax(axis=1)[pieces[speck]]
    return labels
