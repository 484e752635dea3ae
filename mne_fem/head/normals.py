"""The radial direction in a mesh that came without smooth surfaces."""

from collections.abc import Sequence

import numpy as np
import scipy

from .._runtime.arrays import Floats, unit_vectors
from ..geometry.mesh import Mesh
from ..geometry.shapes import HEXAHEDRON
from .tissue import Tissue, each, is_shell, is_skull, is_source

_SMOOTHING = 6e-3  # m: enough to even out the steps of a voxel mesh


def radial_directions(mesh: Mesh, tissues: Sequence[Tissue]) -> Floats:
    """Return at each vertex the smoothed outward normal of the nearby skull.

    The head's surface stands in for a missing skull. Far from either, the direction
    is that from the middle of the brain.
    """
    centers = mesh.centers
    skull = each(tissues, is_skull)[mesh.labels]
    brain = each(tissues, is_source)[mesh.labels]
    middle = (centers[brain] if brain.any() else centers).mean(axis=0)
    cells, faces = mesh.boundary(skull if skull.any() else None)
    corners = mesh.vertices[mesh.face_vertices(cells, faces)]
    areas = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1]) / 2
    if skull.any():  # turn its inner side outwards
        radii = np.linalg.norm(centers - middle, axis=1)
        sizes = np.bincount(mesh.labels)
        inner = np.bincount(mesh.labels, radii) < sizes * radii[skull].mean()
        inward = np.append(inner[mesh.labels], False)[mesh.neighbours[cells, faces]]
        areas[inward] *= -1

    size = np.sqrt(np.median(np.linalg.norm(areas, axis=1)))
    step = max(_SMOOTHING, size, np.ptp(mesh.vertices, axis=0).max() / 100) / 2
    low = mesh.vertices.min(axis=0)
    places = ((mesh.vertices - low) / step).T
    shape = np.ceil(places.max(axis=1)).astype(int) + 2
    bins, rests = np.divmod((corners.mean(axis=1) - low) / step, 1)
    directions = 1e-6 * step * (mesh.vertices - middle)
    for k in range(3):
        field = np.zeros(shape)
        for corner in HEXAHEDRON.corners:
            weights = (1 - np.abs(rests - corner)).prod(axis=1)
            np.add.at(
                field, tuple((bins + corner).astype(int).T), weights * areas[:, k]
            )
        field = scipy.ndimage.gaussian_filter(field, 2, mode="constant")
        field += 0.05 * scipy.ndimage.gaussian_filter(field, 5, mode="constant")
        directions[:, k] += scipy.ndimage.map_coordinates(field, places, order=1)
    directions[~directions.any(axis=1), 2] = 1
    return unit_vectors(directions)


def needed_directions(mesh: Mesh, tissues: Sequence[Tissue]) -> Floats | None:
    """Return the radial directions if a tissue's conductivity depends on them."""
    needed = any(is_shell(tissue) for tissue in tissues)
    return radial_directions(mesh, tissues) if needed else None
