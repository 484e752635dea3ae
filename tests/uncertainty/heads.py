"""Small heads and sensors that the tests of uncertainty share."""

from functools import cache

import mne
import numpy as np

import mne_fem
from mne_fem.meshing.tetrahedra.spheres import unit_sphere
from tests.spheres import COILS

MEG, EEG = slice(3 * len(COILS)), slice(3 * len(COILS), None)  # rows of `INFO`


def matrix(forward):
    return forward["sol"]["data"]


@cache
def lopsided():
    """Return three shells that are not concentric, so that MEG sees their currents."""
    ball = unit_sphere(120)
    shapes = (0.074, 0.08, 0.077), (0.083, 0.086, 0.084), (0.093, 0.094, 0.093)
    surfaces = [(ball.vertices * axes, ball.triangles) for axes in shapes]
    return mne_fem.make_surface_model(surfaces, (0.3, 0.006, 0.3), resolution=25)


def with_contacts():
    """Return a shaft in the lopsided head, with four plain and one bipolar channel."""
    info = mne.create_info(["A1", "A2", "A3", "A4"], 1000.0, "seeg")
    for channel, x in zip(info["chs"], (0.049, 0.056, 0.063, 0.07), strict=True):
        channel["loc"][:] = np.append([x, 0.001, 0.002], np.zeros(9))
    raw = mne.io.RawArray(np.zeros((4, 1)), info)
    return mne.set_bipolar_reference(raw, "A3", "A4", drop_refs=False).info
