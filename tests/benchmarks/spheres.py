"""Dipoles, sensors and exact fields in the four-layer spheres of the papers."""

from dataclasses import dataclass, replace
from functools import cached_property
from unittest.mock import patch

import mne
import numpy as np
from numpy.linalg import norm
from scipy.spatial import ConvexHull

import mne_fem
from mne_fem._runtime.arrays import unit_vectors
from mne_fem.builders.from_sphere import sphere_model
from mne_fem.builders.naming import sphere_tissues
from mne_fem.core.discretization import discretize
from mne_fem.geometry.mesh import Mesh
from mne_fem.geometry.surface import Surface
from mne_fem.head.head import Head
from mne_fem.head.model import as_model
from mne_fem.meshing.surfaces.closure import check_closed
from mne_fem.meshing.surfaces.sizes import mean_edge
from mne_fem.meshing.tetrahedra.tetgen import fill_surfaces
from mne_fem.validation import eeg_sphere, layouts, meg_sphere
from tests.stages import logged_stages

from .slivers import open_slivers

RADII = np.array([0.078, 0.080, 0.086, 0.092])
DRECHSLER = (0.33, 1.79, (0.0042, 0.042), 0.33)
COIL_RADIUS = 0.110


def random_dipoles(eccentricities, count=100):
    """Return positions, (n_depths, count, 3), and their radial and tangential axes."""
    axes = layouts.random_axes(len(eccentricities) * count, np.random.default_rng(0))
    axes = axes.reshape(-1, count, 2, 3)
    return RADII[0] * np.reshape(eccentricities, (-1, 1, 1)) * axes[:, :, 0], axes


def at_depths(millimetres, count=100):
    """Return `random_dipoles` at these distances under the CSF."""
    return random_dipoles(1 - 1e-3 * np.array(millimetres) / RADII[0], count)


def linear_sphere(edge, inner_edge, layers=None, conductivity=DRECHSLER):
    """Return straight tetrahedra, with edges in mm on the brain and at its centre."""
    tissues = sphere_tissues(list(conductivity))
    edges = 1e-3 * edge, 1e-3 * inner_edge
    return sphere_model(RADII, tissues, *edges, layers=layers, curved=False)


def delaunay_sphere(count, coarser, conductivity=DRECHSLER):
    """Mesh the spheres as Drechsler et al. do, from so many even points on each."""
    points = layouts.spiral(count)
    ball = check_closed(Surface(points, ConvexHull(points).simplices))
    walls = [replace(ball, vertices=radius * ball.vertices) for radius in RADII]
    edges = [1.0, *(coarser * mean_edge(wall) for wall in walls[1:])]
    vertices, cells, labels = fill_surfaces(
        walls, edges, quality=1.2, apart=[0, 3], threads=2
    )
    step = mean_edge(walls[0]) / 8
    mesh = Mesh(open_slivers(vertices, cells, 4 * count, step), cells, labels)
    normals = unit_vectors(mesh.vertices + 1e-12)
    return as_model(Head(mesh, sphere_tissues(list(conductivity)), normals=normals))


@dataclass(frozen=True, eq=False)
class Experiment:
    """Dipoles and sensors in a sphere. Fields are (sensors, depth, dipole, axis)."""

    rr: np.ndarray  # (n_depths, n_dipoles, 3), m
    axes: np.ndarray  # (n_depths, n_dipoles, 2, 3), radial and then tangential
    conductivity: tuple
    n_electrodes: int = 0
    n_points: int = 0  # at each of which all three components of B are measured
    radii: tuple = tuple(RADII)

    @cached_property
    def _electrodes(self):
        return self.radii[-1] * layouts.spiral(self.n_electrodes)

    @cached_property
    def _coils(self):
        return layouts.vector_magnetometers(COIL_RADIUS * layouts.spiral(self.n_points))

    @cached_property
    def info(self):
        return layouts.sensor_info(self._electrodes, *self._coils)

    def _fields(self, gain):
        gain = gain.reshape(len(gain), *self.rr.shape)
        fields = np.einsum("cdnk,dnok->cdno", gain, self.axes)
        meg, eeg = np.split(fields, [3 * self.n_points])
        # A radial dipole has no magnetic field. As in the papers, EEG has zero mean.
        return {"meg": meg[..., 1:], "eeg": eeg - eeg.sum(axis=0) / max(len(eeg), 1)}

    @cached_property
    def exact(self):
        """The analytic fields, by "eeg" and "meg"."""
        rr, coils, gains = self.rr.reshape(-1, 3), self._coils[0], []
        if self.n_points:
            gains.append(meg_sphere(coils[:, :3], coils[:, 9:], rr))
        if self.n_electrodes:
            gains.append(
                eeg_sphere(self._electrodes, rr, self.radii, self.conductivity)
            )
        return self._fields(np.vstack(gains))

    @cached_property
    def primary(self):
        """The magnetic field of the dipoles alone, without their volume currents."""
        coils = self._coils[0][:, None, None]
        rays = coils[..., :3] - self.rr
        along = (np.cross(self.axes[:, :, 1], rays) * coils[..., 9:]).sum(axis=-1)
        return (1e-7 * along / norm(rays, axis=-1) ** 3)[..., None]

    def solve(self, model, **options):
        return solve(self.info, model, **options)

    def fields(self, transfer):
        """The computed fields, by "eeg" and "meg"."""
        # Comparing a source model with the default one would cost time, and only warn.
        with patch("mne_fem.forward.solved.check_source_model"):
            return self._fields(transfer.gain(self.rr.reshape(-1, 3)))

    def in_brain(self, transfer):
        """Which dipoles the mesh has in its brain, (n_depths, n_dipoles)."""
        places = transfer._solved.matrix.discretization.sources.cells.locate(
            self.rr.reshape(-1, 3)
        )
        return (places.cells >= 0).reshape(self.rr.shape[:2])


def solve(info, model, **options):
    """Return a transfer, and the most iterations that any channel took."""
    with logged_stages() as stages:
        identity = mne.Transform("head", "mri")
        transfer = mne_fem.make_transfer(info, identity, model, **options)
    return transfer, max(stages["Iterations"])


def with_source_model(transfer, source_model):
    """Spare the solves: full subtraction keeps the rows that any source model needs."""
    old = transfer._solved.matrix.discretization
    new = discretize(old.head, source_model, old.method, old.order)
    vars(new).update(space=old.space, sources=old.sources.with_model(new.source_model))
    matrix = replace(transfer._solved.matrix, discretization=new)
    return replace(transfer, _solved=replace(transfer._solved, matrix=matrix))


def unknowns(transfer):
    return f"{transfer._solved.matrix.discretization.space.size / 1e3:,.0f} k"
