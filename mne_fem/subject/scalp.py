"""A subject's ``bem`` folder: its BEM surfaces, its scalp and its fiducials."""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._runtime.arrays import Floats, Mask
from ..anatomy.components import fill_holes, largest
from ..anatomy.morphology import closing, smooth
from ..formats.subject import LAYERS
from ..formats.template import FIDUCIALS
from ..geometry.surface import Surface
from ..geometry.triangles import enclosed_volume, pieces
from .cortex import write_surface

_STEP = 2  # voxels between the samples of the dense scalp
_NARROWEST = 1.5  # samples: the radius of the narrowest hollow that the scalp enters


def dense_scalp(head: Mask, affine: Floats) -> Surface:
    """Return the boundary of a head of 1 mm voxels, with its nose and ears."""
    import pyvista

    values = np.pad(smooth(head, 1)[::_STEP, ::_STEP, ::_STEP], 3)
    solid = largest(fill_holes(closing(values > 0.5, _NARROWEST)))
    values = np.where(solid, values.clip(0.6), values.clip(None, 0.4))
    lattice = pyvista.ImageData(dimensions=values.shape)
    found = lattice.contour([0.5], values.ravel("F"), method="flying_edges")
    points = apply_trans(affine, _STEP * (np.asarray(found.points, float) - 3))
    parts = pieces(Surface(points, found.regular_faces))
    scalp = max(parts, key=lambda part: len(part.vertices))
    turn = int(np.sign(enclosed_volume(scalp)))
    return Surface(scalp.vertices, scalp.triangles[:, ::turn])


def write_bem(
    folder: Path,
    grid: Floats,
    shells: Sequence[Surface],
    scalp: Surface,
    fiducials: Floats,
) -> None:
    """Write the three shells, the dense scalp, and LPA, nasion and RPA, all in m."""
    for name, shell in zip(LAYERS, shells, strict=True):
        path = folder / "bem" / f"{name}.surf"
        write_surface(path, 1e3 * shell.vertices, shell.triangles, grid)
    for name, surface in {"head": shells[-1], "head-dense": scalp}.items():
        path = folder / "bem" / f"{folder.name}-{name}.fif"
        arrays = np.array(surface.vertices), np.array(surface.triangles)
        # A template's scalp may be open at the neck.
        mne.write_head_bem(path, *arrays, on_defects="ignore", verbose="error")
    points = [
        dict(kind=FIFF.FIFFV_POINT_CARDINAL, ident=ident, r=point)
        for ident, point in enumerate(fiducials, FIFF.FIFFV_POINT_LPA)
    ]
    path = folder / FIDUCIALS.format(folder.name)
    mne.io.write_fiducials(path, points, "mri", verbose="error")
