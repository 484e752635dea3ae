"""When conjugate gradients stop: at a set error of the lead field.

By reciprocity, an electrode's lead field is the gradient of its solution t at the
source. Nearly all of t's energy lies under the electrode, and ever more so on finer
meshes and behind a more resistive skull, so a residual that is relative to that says
little. Instead the error's energy is held below

    rtol^2 * sigma * |grad(t)|^2 * V,

with the median over points in the source tissue, and the head's volume V. An error that
is spread evenly is then ``rtol`` of the typical source's lead field. A coil's solution
has no such singularity, so its own energy serves, less the part that lies in metal.
"""

import numpy as np

from ..geometry.cells import corner_jacobians
from ..sensors.sensor_set import SensorSet
from ..solvers.pcg import Probe
from .discretization import Discretization

# The solver's error is largest at sources next to an interface, where it is about 13
# times this. The table is in `tests.benchmarks.stopping`.
_RTOL = 1e-4
# Beyond this many unknowns, the error of quadratic elements on a fitted mesh comes near
# the solver's, so the tolerance falls as that does: with the cube of the cells' size.
# No other discretisation comes within a factor of ten of it, on any mesh that fits.
_FINE_SIZE = 100_000
# Among partial volumes and with DG, an electrode's solver error is under twice its
# tolerance, and not 13 times. The tolerance can then be this many times wider.
_WIDER = 8
_N_POINTS = 128  # in the source tissue, at which the lead field's size is measured


def relative_tolerance(discretization: Discretization) -> float:
    """Return the relative error that the solver may leave in a lead field."""
    if discretization.order == 1 or discretization.head.maps:
        return _RTOL
    return _RTOL * min(1, _FINE_SIZE / discretization.predicted_size)


def sensor_tolerance(discretization: Discretization, sensors: SensorSet) -> float:
    """Return `relative_tolerance`, adapted to one kind of sensor."""
    if sensors.magnetic:
        return relative_tolerance(discretization) * metal_factor(discretization)
    wider = not (discretization.sources.fitted and discretization.continuous)
    return relative_tolerance(discretization) * (_WIDER if wider else 1)


def metal_factor(discretization: Discretization) -> float:
    """Return the root of the share of a uniform field's energy that is in tissue."""
    mesh, conductor = discretization.head.mesh, discretization.space.conductor
    if not conductor.metals.any():
        return 1.0
    volumes = np.abs(corner_jacobians(mesh.vertices, mesh.cells)).mean(axis=1)
    energies = volumes * np.einsum("nii->n", conductor.tensors)[conductor.kinds]
    return float(np.sqrt(np.average(~conductor.metals[conductor.kinds], 0, energies)))


def source_probe(discretization: Discretization) -> Probe:
    """Return what measures ``sigma |grad(t)|^2 V`` in the source tissue."""
    space, mesh = discretization.space, discretization.head.mesh
    rng = np.random.default_rng(0)
    cells = rng.choice(
        np.flatnonzero(discretization.sources.cells.mask), 64 * _N_POINTS
    )
    # By volume, or the many small cells around contacts would be the typical ones.
    sizes = np.abs(corner_jacobians(mesh.vertices, mesh.cells[cells])).mean(axis=1)
    cells = rng.choice(cells, _N_POINTS, p=sizes / sizes.sum())
    gradients = space.geometry.in_cells(cells, 1).gradients[:, :, 0]
    tensors = space.conductor.tensors[space.conductor.kinds[cells]]
    volume = np.pi / 6 * np.ptp(mesh.vertices, axis=0).prod()
    scales = np.sqrt(volume * np.einsum("nii->n", tensors) / 3)
    return Probe(space.dofs[cells], scales[:, None, None] * gradients.swapaxes(1, 2))
