"""A toy head with a cortex, whose Forward compiles the kernels of a real one's."""

from unittest.mock import patch

import mne
import nibabel
import numpy as np

from .._runtime.threads import thread_budget
from ..builders.from_volume import make_volume_model
from ..forward.solution import make_forward_solution
from ..solvers import batches
from . import layouts


def warm_up() -> None:
    """Mesh and solve it on one thread."""
    radii = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0)
    labels = np.array([1, 2, 3, 7, 5, 0], np.uint8)[
        np.digitize(radii, [9, 12, 14, 16, 19])
    ]
    image = nibabel.Nifti1Image(labels, np.eye(4))
    rays = layouts.spiral(8)
    info = layouts.sensor_info(0.0195 * (1 + rays), np.empty((0, 12)), np.empty(0, int))
    src = layouts.point_sources(0.0195 + 0.0105 * rays)
    # A real head's matrix is large enough for narrow blocks.
    with thread_budget(1), patch.object(batches, "_LARGE", 0):
        model = make_volume_model(image, "simnibs", resolution=2)
        make_forward_solution(info, mne.Transform("head", "mri"), src, model)
