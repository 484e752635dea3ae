"""Sensors and dipoles for experiments in a sphere that is centred on the origin."""

import mne
import numpy as np
from mne.io.constants import FIFF

from .._runtime.arrays import Floats, Ints, unit_vectors


def spiral(n_points: int) -> Floats:
    """Spread unit vectors, (n_points, 3), evenly over the sphere."""
    steps = np.arange(n_points) + 0.5
    z, angle = 1 - 2 * steps / n_points, np.pi * (1 + np.sqrt(5)) * steps
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


def random_axes(n_dipoles: int, rng: np.random.Generator) -> Floats:
    """Draw a radial and a tangential unit vector per dipole, (n_dipoles, 2, 3)."""
    axes = rng.normal(size=(n_dipoles, 2, 3))
    axes[:, 1] = np.cross(axes[:, 0], axes[:, 1])
    return unit_vectors(axes)


def point_sources(rr: Floats) -> mne.SourceSpaces:
    """Return a discrete source space at these positions, (n, 3), in m."""
    normals = np.tile([0.0, 0.0, 1.0], (len(rr), 1))
    return mne.setup_volume_source_space(pos={"rr": rr, "nn": normals}, verbose="error")


def sensor_info(electrodes: Floats, coils: Floats, coil_types: Ints) -> mne.Info:
    """Describe MEG coils and then electrodes, with the device frame as head frame.

    `coils` has MNE's twelve numbers per channel: the position, then the three axes.
    """
    planar = coil_types == FIFF.FIFFV_COIL_VV_PLANAR_T1
    kinds = ["grad" if flag else "mag" for flag in planar] + ["eeg"] * len(electrodes)
    names = [f"{kind.upper()} {i:03d}" for i, kind in enumerate(kinds)]
    info = mne.create_info(names, 1000.0, kinds)
    info["dev_head_t"] = mne.Transform("meg", "head")
    for channel, loc, coil_type in zip(info["chs"], coils, coil_types, strict=False):
        channel["loc"][:], channel["coil_type"] = loc, int(coil_type)
    for channel, position in zip(info["chs"][len(coils) :], electrodes, strict=True):
        channel["loc"][:] = np.append(position, np.zeros(9))
    return info


def vector_magnetometers(points: Floats) -> tuple[Floats, Ints]:
    """Return the coils and their types that measure x, y and z at each point."""
    frames = np.array([np.roll(np.eye(3), 2 - axis, axis=0) for axis in range(3)])
    coils = np.hstack(
        [np.repeat(points, 3, axis=0), np.tile(frames.reshape(3, 9), (len(points), 1))]
    )
    return coils, np.full(len(coils), FIFF.FIFFV_COIL_POINT_MAGNETOMETER)


def vectorview() -> tuple[Floats, Ints]:
    """Return the coils and their types of the 306-channel Vectorview helmet."""
    info = mne.channels.read_meg_canonical_info("neuromag", verbose="error")
    planar = np.array(info.get_channel_types()) == "grad"
    return np.array([channel["loc"] for channel in info["chs"]]), np.where(
        planar, FIFF.FIFFV_COIL_VV_PLANAR_T1, FIFF.FIFFV_COIL_VV_MAG_T3
    )
