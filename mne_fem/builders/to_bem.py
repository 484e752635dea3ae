"""The BEM surfaces of any head: its inner skull, its outer skull and its skin."""

from typing import Any

import numpy as np

from .._runtime.arrays import Floats, Mask
from ..anatomy.morphology import erode
from ..anatomy.tissues import COMPACT, CSF, GREY, SCALP
from ..checks.rays import cast
from ..formats.subject import LAYERS
from ..geometry.surface import Ball, Surface
from ..geometry.triangles import compact
from ..head.head import Head
from ..head.tissue import (
    CONDUCTIVITIES,
    Tissue,
    is_scalp,
    is_skull,
    is_source,
)
from ..meshing.cortex.rasterise import rasterise
from .mri.bem import as_bem, bem_surfaces, icosahedron
from .mri.skull import VoxelSkull

_VOXEL = 1e-3  # m
_MAX_EXTENT = 0.5  # m, of a head that is drawn in voxels


def head_bem(head: Head) -> list[dict[str, Any]]:
    """Return a head's shells as MNE's BEM surfaces, with its conductivities."""
    values = []
    for name, question in dict(brain=is_source, skull=is_skull, scalp=is_scalp).items():
        own = [i for i, tissue in enumerate(head.tissues) if question(tissue)]
        counts = np.bincount(head.mesh.labels, minlength=len(head.tissues))
        main = max(own, key=counts.__getitem__, default=None)
        values.append(
            CONDUCTIVITIES[name] if main is None else _across(head.tissues[main])
        )
    return as_bem(head_shells(head), np.array(values))


def _across(tissue: Tissue) -> float:
    """Return the conductivity across a layer, which decides the EEG."""
    value = tissue.conductivity
    return value[0] if isinstance(value, tuple) else value


def head_shells(head: Head) -> list[Surface]:
    """Return three nested icosahedra, or one for a head that is all brain.

    Closed shells are followed as they are. Any other skull is smoothed and closed, as
    by `make_bem_model`.
    """
    inner, bone = head.cranial_cells, head.in_cells(is_skull)
    if not inner.any() or not inner.all() and (not bone.any() or (inner | bone).all()):
        raise ValueError(
            "BEM surfaces need a brain alone, or a brain, a skull and a scalp, but the "
            f"model's tissues are {[tissue.name for tissue in head.tissues]}. Give "
            "each Tissue its role."
        )
    if inner.all():
        return _along_rays(head, [inner])
    cranium, mesh = inner | bone, head.mesh
    closed = mesh.across(cranium, False)[inner].all()
    covered = (mesh.neighbours[cranium] >= 0).all()
    if closed and covered and mesh.shape.simplex and not head.maps:
        return _along_rays(head, [inner, cranium, np.ones_like(inner)])
    return bem_surfaces(_in_voxels(head))


def boundary_of(head: Head, cells: Mask, name: str = "surface") -> Surface:
    """Return the surface around a mask of cells."""
    mesh = head.mesh
    faces = mesh.face_vertices(*mesh.boundary(cells))
    return compact(mesh.vertices, faces[:, mesh.shape.fans].reshape(-1, 3), name)


def _along_rays(head: Head, regions: list[Mask]) -> list[Surface]:
    """Return where an icosahedron's rays leave each of these nested sets of cells."""
    sphere, ball = icosahedron(4), head.inner_skull
    walls = [boundary_of(head, cells) for cells in regions]
    center = _middle(walls[0].vertices)
    found = []
    for wall, name in zip(walls, LAYERS, strict=False):
        radii = np.zeros(len(sphere.vertices))
        if isinstance(ball, Ball):  # whose cells are curved
            center = ball.center
            radii += np.linalg.norm(wall.vertices - center, axis=1).max()
        else:
            hits = cast(wall.vertices, wall.triangles, center, sphere.vertices)
            np.maximum.at(radii, hits.rays, hits.distances)
        if not radii.all():
            raise ValueError(f"The model's {name} does not enclose its brain's centre.")
        points = center + radii[:, None] * sphere.vertices
        found.append(Surface(points, sphere.triangles, name))
    return found


def _middle(points: Floats) -> Floats:
    return (points.min(axis=0) + points.max(axis=0)) / 2


def _in_voxels(head: Head) -> VoxelSkull:
    points = head.mesh.vertices
    if (extent := np.ptp(points, axis=0)).max() > _MAX_EXTENT:
        raise ValueError(
            f"The model is {extent.max():.2g} m long, and BEM surfaces are made of "
            f"heads up to {_MAX_EXTENT} m. Crop it."
        )
    affine = np.diag([_VOXEL, _VOXEL, _VOXEL, 1])
    affine[:3, 3] = points.min(axis=0) - _VOXEL
    shape = tuple((extent / _VOXEL + 3).astype(int).tolist())

    def inside(cells: Mask) -> Mask:
        return rasterise(boundary_of(head, cells), affine, shape) > 0.5

    labels = SCALP * inside(np.ones(len(head.mesh.cells), bool)).astype(np.uint8)
    labels[inside(head.in_cells(is_skull))] = COMPACT
    labels[cranium := inside(head.cranial_cells)] = CSF
    # A cell that is labelled as brain may reach the skull where the brain does not.
    labels[inside(head.source_cells) & erode(cranium, 1)] = GREY
    return VoxelSkull(labels, affine)
