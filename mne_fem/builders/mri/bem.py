"""BEM surfaces from a subject's T1."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from numbers import Integral
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import verbose

from ..._runtime.arrays import Floats, unit_vectors
from ..._runtime.inputs import FileName, Verbose
from ...anatomy.components import fill_holes
from ...anatomy.resampling import resample_labels
from ...anatomy.shells import nested_shells
from ...anatomy.tissues import GREY, INTRACRANIAL, SCALP, WHITE
from ...formats.subject import LAYERS, find_cortex, subject_folder
from ...formats.surfaces.loading import load_surfaces
from ...geometry.scans import to_voxels
from ...geometry.surface import Surface
from ...head.tissue import CONDUCTIVITIES
from .skull import VoxelSkull, skull_of_t1

_SHELLS = tuple(CONDUCTIVITIES[name] for name in ("brain", "skull", "scalp"))
# How far under the lowest grey matter, m, the inner skull and the skin end. Shells
# have no foramina, air or spine, and with a longer neck they put dipoles too low.
_CANAL, _NECK = 15e-3, 25e-3
_IDS = (
    FIFF.FIFFV_BEM_SURF_ID_BRAIN,
    FIFF.FIFFV_BEM_SURF_ID_SKULL,
    FIFF.FIFFV_BEM_SURF_ID_HEAD,
)


@verbose
def make_bem_model(
    subject: str,
    ico: int | None = 4,
    conductivity: float | Sequence[float] = _SHELLS,
    subjects_dir: FileName | None = None,
    verbose: Verbose = None,
) -> list[dict[str, Any]]:
    """Make BEM surfaces from a subject's T1, in place of `mne.make_bem_model`.

    Parameters
    ----------
    subject : str
        The subject, whose ``mri`` folder has ``T1.mgz`` and ``aseg.mgz``. Its ``bem``
        folder is neither read nor written.
    ico : int | None
        The subdivisions of an icosahedron, from 2 to 5: 3 gives 1280 triangles to a
        surface, 4 gives 5120, and 5 or None gives 20480.
    conductivity : float | list of float
        Of the brain, skull and scalp in S/m. A single value gives the inner skull
        alone, for MEG.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects. The default is ``SUBJECTS_DIR``.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    surfaces : list of dict
        From the outside in, as MNE's are, for `mne.make_bem_solution`,
        `mne.write_bem_surfaces` and `make_forward_solution`. They do not cross, and
        the innermost encloses the brain.

    See Also
    --------
    segment_head : The segmentation that the surfaces follow.

    Examples
    --------
    A small made-up subject, with white matter, cortex, CSF, bone and scalp:

    >>> from pathlib import Path
    >>> import nibabel
    >>> Path("subjects/ball/mri").mkdir(parents=True)
    >>> radius = np.linalg.norm(np.indices((91, 91, 91)) - 45, axis=0)
    >>> layer = np.digitize(radius, [24, 28, 30, 36, 42])
    >>> scans = {"T1": [110, 75, 30, 10, 90, 0], "aseg": [41, 42, 0, 0, 0, 0]}
    >>> for name, values in scans.items():
    ...     image = nibabel.MGHImage(np.uint8(values)[layer], np.eye(4))
    ...     image.to_filename(f"subjects/ball/mri/{name}.mgz")
    >>> surfaces = mne_fem.make_bem_model("ball", ico=3, subjects_dir="subjects")
    >>> [(surface["ntri"], surface["sigma"]) for surface in surfaces]
    [(1280, 0.43), (1280, 0.01), (1280, 0.33)]
    """
    ico = 5 if ico is None else ico
    if not isinstance(ico, Integral) or not 2 <= ico <= 5:
        raise ValueError(f"ico must be 2, 3, 4, 5 or None, got {ico!r}.")
    values = _check_conductivity(conductivity)
    folder = subject_folder(subject, subjects_dir)
    return as_bem(bem_surfaces(skull_of_t1(folder), folder, ico), values)


def as_bem(surfaces: Sequence[Surface], values: Floats) -> list[dict[str, Any]]:
    """Return MNE's form of surfaces and conductivities that run from the inside out."""
    found = [
        dict(
            id=kind,
            sigma=float(sigma),
            coord_frame=FIFF.FIFFV_COORD_MRI,
            rr=np.array(surface.vertices),
            tris=np.array(surface.triangles),
            np=len(surface.vertices),
            ntri=len(surface.triangles),
        )
        for surface, kind, sigma in zip(surfaces, _IDS, values, strict=False)
    ]
    return [mne.surface.complete_surface_info(s, verbose="error") for s in found[::-1]]


def _check_conductivity(conductivity: Any) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(conductivity, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if (
        values.shape not in ((1,), (3,))
        or not (np.isfinite(values) & (values > 0)).all()
    ):
        raise ValueError(
            "conductivity must be one positive value in S/m, or three for the brain, "
            f"skull and scalp, got {conductivity!r}."
        )
    return values


def bem_surfaces(
    skull: VoxelSkull, folder: Path | None = None, ico: int = 4
) -> list[Surface]:
    """Return the inner skull, the outer skull and the skin, in the "mri" frame.

    They also enclose the cortical surfaces in a subject's ``folder``, if it has any.
    """
    sphere = icosahedron(ico)
    steps = 1e3 * np.linalg.norm(skull.affine[:3, :3], axis=0)
    to_source = np.diag([*(1 / steps), 1])
    to_source[:3, 3] = -6 / steps
    shape = tuple(np.rint(skull.labels.shape * steps + 12).astype(int).tolist())
    labels = resample_labels(skull.labels, to_source, shape)
    affine = skull.affine @ to_source
    # Rays in the directions of the "mri" frame, however the voxels lie in it.
    rays = unit_vectors(np.linalg.solve(affine[:3, :3], sphere.vertices.T).T)
    triangles = sphere.triangles[:, :: int(np.sign(np.linalg.det(affine)))]
    head, inner = fill_holes(labels > 0), np.isin(labels, INTRACRANIAL)
    brain, bone = np.isin(labels, (WHITE, GREY)), head & ~inner & (labels != SCALP)
    i, j, k = np.ix_(*map(np.arange, shape))
    heights = affine[2, 0] * i + affine[2, 1] * j + affine[2, 2] * k
    heights -= heights[labels == GREY].min()
    head &= heights > -_NECK
    cranial = heights > -_CANAL
    brain, inner, bone = (
        brain & cranial,
        inner & cranial,
        bone & (heights > 5e-3 - _NECK),
    )
    cortex = to_voxels(_cortex(folder), affine)
    shells = nested_shells([brain, inner, bone, head], cortex, rays, triangles)
    return [
        Surface(points @ affine[:3, :3].T + affine[:3, 3], sphere.triangles, name)
        for points, name in zip(shells, LAYERS, strict=True)
    ]


@cache
def icosahedron(grade: int) -> Surface:
    """Return MNE's subdivided icosahedron, whose triangles its BEM surfaces share."""
    path = files("mne") / "data" / "icos.fif.gz"
    sphere = mne.read_bem_surfaces(str(path), s_id=9000 + grade, verbose="error")
    return Surface(unit_vectors(sphere["rr"].astype(float)), sphere["tris"])


def _cortex(folder: Path | None) -> Floats:
    """Return the vertices of the white and pial surfaces, which an aseg can miss, m."""
    if folder is None or (paths := find_cortex(folder)) is None:
        return np.empty((0, 3))
    found = load_surfaces(sum(paths, []), "mm", folder.name, folder.parent)
    return np.vstack([surface.vertices for surface in found])
