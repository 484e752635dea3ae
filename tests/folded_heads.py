"""Small heads with a cortex, as surfaces and as voxels."""

from functools import cache

import mne
import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.geometry.cells import corner_jacobians
from mne_fem.validation import layouts
from tests.blobs import ball
from tests.real_data import IDENTITY, errors

TISSUES = (
    mne_fem.Tissue("white", 0.14),
    mne_fem.Tissue("grey", 0.33, sources=True),
    mne_fem.Tissue("csf", 1.79),
    mne_fem.Tissue("skull", 0.006),
    mne_fem.Tissue("scalp", 0.3),
)
RADII = np.array([17.4, 20, 21.5, 25, 29])  # mm: white, grey, CSF, skull and scalp
CENTER = np.array([3.3, -1.7, 2.1])  # mm
SIGMA = [tissue.conductivity for tissue in TISSUES]
LABELS = dict(enumerate(TISSUES, 1))
SHELLS = [ball(radius, 700) for radius in (26, 30, 34)]


def sphere_image(radii=RADII, voxel=1.0, turn=(0.3, -0.2, 0.4)):
    """Label each voxel of a turned grid by the shell that holds its centre."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec(turn).as_matrix() * voxel
    shape = np.ceil(2 * radii[-1] / np.broadcast_to(voxel, 3)).astype(int) + 4
    affine[:3, 3] = CENTER - affine[:3, :3] @ (shape / 2 - [0.2, 0.45, 0.83])
    points = np.moveaxis(np.indices(shape, np.float32), 0, 3) @ affine[:3, :3].T
    distances = np.linalg.norm(points + affine[:3, 3] - CENTER, axis=3)
    labels = (np.searchsorted(radii, distances) + 1) % (len(radii) + 1)
    return nibabel.Nifti1Image(labels.astype(np.uint8), affine)


def sphere_sensors(radius, count=16):
    """Return electrodes on a sphere about CENTER, and magnetometers 20 mm off it."""
    electrodes = 1e-3 * (CENTER + radius * layouts.spiral(count))
    coils = 1e-3 * (CENTER + (radius + 20) * layouts.spiral(count // 3))
    info = layouts.sensor_info(electrodes, *layouts.vector_magnetometers(coils))
    return info, electrodes, coils


def in_shell(radius, count=40):
    axes = layouts.random_axes(count, np.random.default_rng(0))[:, 0]
    return 1e-3 * (CENTER + radius * axes)


def sphere_errors(model, radii=RADII, points=None, sigma=SIGMA, count=16, **options):
    """Return each source's EEG and MEG errors against the exact solutions."""
    info, electrodes, coils = sphere_sensors(radii[-1], count)
    points = in_shell(np.mean(radii[:2])) if points is None else points
    gain = mne_fem.make_transfer(info, IDENTITY, model, **options).gain(points)
    axes, center = np.tile(np.eye(3), (len(coils), 1)), CENTER / 1e3
    meg = mne_fem.validation.meg_sphere(coils.repeat(3, 0), axes, points, center=center)
    eeg = mne_fem.validation.eeg_sphere(
        electrodes, points, np.divide(radii, 1e3), sigma, center=center
    )
    return errors(info, gain, np.vstack([meg, eeg]))


def cortex(count=3500):
    """Return white and pial surfaces in mm, with folds 8 mm deep and 10 mm apart."""
    points, triangles = ball(1.0, count)
    folds = np.sin(12 * points).sum(axis=1) / 3
    return [
        ((radius + 4 * np.tanh(2.5 * folds))[:, None] * points, triangles)
        for radius in (16, 20.5)
    ]


@cache
def folded_model(resolution=2.0):
    surfaces = [*cortex(), *SHELLS]
    return mne_fem.make_surface_model(
        surfaces, TISSUES, resolution=resolution, unit="mm"
    )


def folded_sources(count=30):
    """Return points in the middle of that cortex, in m."""
    white, pial = cortex()
    picks = np.random.default_rng(0).choice(len(white[0]), count, replace=False)
    return (white[0] + pial[0])[picks] / 2e3


def folded_info(count=8):
    coils = layouts.vector_magnetometers(0.055 * layouts.spiral(3))
    return layouts.sensor_info(0.034 * layouts.spiral(count), *coils)


def gain_of(model, info=None, points=None, **options):
    info = folded_info() if info is None else info
    transfer = mne_fem.make_transfer(
        info, mne.Transform("head", "mri"), model, **options
    )
    return transfer.gain(folded_sources() if points is None else points)


def millilitres(model):
    """Return each tissue's volume, as the cells' shares have it."""
    head = model._head
    volumes = 1e6 * corner_jacobians(head.mesh.vertices, head.mesh.cells)[:, 0] / 6
    plain = ~head.partial_volumes.mixed
    whole = np.bincount(head.mesh.labels[plain], volumes[plain], len(head.tissues))
    return whole + volumes @ head.fractions
