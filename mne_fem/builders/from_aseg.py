"""Five tissues from a subject's BEM surfaces and FreeSurfer segmentation."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mne.utils import logger

from .._runtime.arrays import Array
from ..formats.images import read_image, scanner_to_mri
from ..geometry.cells import submesh
from ..geometry.mesh import Mesh
from ..geometry.surface import Surface
from ..geometry.triangles import enclosed_volume
from ..head.head import Head, measure_folds
from ..head.normals import needed_directions
from ..head.refinement import refine_head
from ..head.tissue import Tissue, check_names, with_values
from ..meshing.cortex.clipping import clip_to_skull
from ..meshing.cortex.fractions import CSF, WHITE, BrainMap, classify, make_brain_map
from ..meshing.cortex.interfaces import mesh_brain
from ..meshing.surfaces.compartments import Compartments
from ..meshing.surfaces.sizes import check_size
from .from_surfaces import surface_head

# White, grey and CSF as in FieldTrip; skull and scalp as in MNE.
TISSUES = (
    Tissue("white", 0.14),
    Tissue("grey", 0.33, sources=True),
    Tissue("csf", 1.79),
    Tissue("skull", 0.006),
    Tissue("scalp", 0.3),
)
_SPACING = 2.3e-3  # m, between the points of an interface
_FINEST = 0.8  # of a voxel: closer points would only trace the voxels' corners
_IN_BRAIN, _ELSEWHERE = 2.4, 7.0  # the longest edge after bisection, in resolutions


def aseg_head(
    layout: Compartments,
    aseg: Any,
    subject: str,
    subjects_dir: Path,
    conductivity: Any,
    resolution: float | None,
) -> Head:
    """Mesh the three BEM surfaces, with white, grey and CSF in the innermost.

    ``aseg`` is True, a path or an image. ``resolution`` is in m.
    """
    tissues = _five_tissues(conductivity)
    voxels, affine = _read_aseg(aseg, subject, subjects_dir)
    shells = surface_head(layout, TISSUES[CSF:], None, subject)
    outer = shells.mesh
    triangles = outer.face_vertices(*outer.boundary(outer.labels == 0))
    shared, numbers = np.unique(triangles, return_inverse=True)
    skull = Surface(outer.vertices[shared], numbers.reshape(-1, 3), "inner_skull")

    resolution = resolution or _SPACING
    check_size(0.9 * enclosed_volume(skull) / resolution**3, resolution)
    voxel = float(np.cbrt(abs(np.linalg.det(affine))))
    spacing = max(resolution, min(_SPACING, _FINEST * voxel))
    brain = clip_to_skull(make_brain_map(voxels, affine), skull)
    mesh = _join(outer, mesh_brain(brain, skull, spacing), shared)
    normals = needed_directions(mesh, tissues)
    head = replace(shells, mesh=mesh, tissues=tissues, normals=normals, like_bem=False)
    if resolution < spacing:
        head = refine_head(head, partial(_longest_edges, brain, resolution))
    logger.info(
        f"With white matter, grey matter and CSF there are {len(head.mesh.cells)} "
        f"tetrahedra and {len(head.mesh.vertices)} vertices."
    )
    return measure_folds(head)


def _five_tissues(conductivity: Any) -> tuple[Tissue, ...]:
    """Return the tissues, given conductivities by name or from the inside out."""
    if conductivity is None or isinstance(conductivity, Mapping):
        return with_values(TISSUES, conductivity or {})
    names = [tissue.name for tissue in TISSUES]
    if not np.iterable(conductivity) or len(values := list(conductivity)) != len(names):
        raise ValueError(
            f"With aseg, conductivity needs five values, for {', '.join(names)}, or a "
            f"dict with some of these names, got {conductivity!r}."
        )
    tissues = tuple(
        value if isinstance(value, Tissue) else replace(tissue, conductivity=value)
        for value, tissue in zip(values, TISSUES, strict=True)
    )
    check_names(tissues)
    return tissues


def _read_aseg(aseg: Any, subject: str, subjects_dir: Path) -> tuple[Array, Array]:
    """Return each voxel's tissue, and the affine to the "mri" frame in m."""
    if isinstance(aseg, bool | np.bool_):
        aseg = subjects_dir / subject / "mri" / "aseg.mgz"
    labels, affine = read_image(aseg, "the aseg")
    voxels = classify(labels)
    whole = labels.dtype.kind != "f" or (labels % 1 == 0).all()
    # Another kind of image has few of these values, if any.
    white = (voxels == WHITE).sum() / max((voxels != CSF).sum(), 1)
    if labels.ndim != 3 or not whole or white < 0.15 or 41 not in labels:
        raise ValueError(
            "The aseg is not a FreeSurfer segmentation, in which whole numbers name "
            "structures and the cerebral white matter is 2 and 41. Pass aseg.mgz or "
            "aparc+aseg.mgz, or use make_volume_model for other labels."
        )
    return voxels, scanner_to_mri(subject, subjects_dir) @ affine


def _longest_edges(brain: BrainMap, resolution: float, points: Array) -> Array:
    near = brain.at(points)[:, CSF] < 0.95
    return resolution * np.where(near, _IN_BRAIN, _ELSEWHERE)


def _join(outer: Mesh, inner: Mesh, shared: Array) -> Mesh:
    """Put a mesh whose first vertices are ``shared`` in the place of tissue 0."""
    kept = outer.labels > 0
    added = inner.vertices[len(shared) :]
    numbers = np.concatenate([shared, len(outer.vertices) + np.arange(len(added))])
    whole = Mesh(
        np.vstack([outer.vertices, added]),
        np.vstack([outer.cells[kept], numbers[inner.cells]]),
        np.concatenate([outer.labels[kept] + CSF, inner.labels]),
        outer.curved_edges,
        outer.curved_points,
    )
    return submesh(whole, np.ones(len(whole.cells), bool))[0]
