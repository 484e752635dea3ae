"""Closed surfaces for tests, and measurements of the models made from them."""

import numpy as np

from mne_fem.geometry.cells import corner_jacobians
from mne_fem.geometry.surface import Surface
from mne_fem.geometry.triangles import enclosed_volume
from mne_fem.meshing.tetrahedra.spheres import unit_sphere

SIGMA = (0.3, 0.006, 0.4)


def ball(radius, count=300, center=(0, 0, 0), bump=0.0):
    """Vertices and triangles of a sphere, with a bump of this height at the top."""
    sphere = unit_sphere(count)
    radii = radius + bump * np.exp(-20 * (1 - sphere.vertices[:, 2:]))
    return radii * sphere.vertices + center, np.array(sphere.triangles)


def shells(count=300):
    return [ball(radius, count) for radius in (0.08, 0.086, 0.092)]


def volume(pair):
    return enclosed_volume(Surface(*pair))


def tissue_volumes(model):
    mesh = model._head.mesh
    return np.bincount(
        mesh.labels, corner_jacobians(mesh.vertices, mesh.cells)[:, 0] / 6
    )


def distances(surface, points):
    return surface.nearest(points).distances
