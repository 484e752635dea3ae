"""Giving a region of a head, such as a burr hole or a resection, its own tissue."""

import os
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from mne.utils import logger
from scipy import ndimage

from .._runtime.arrays import Array, format_mm
from ..formats.images import is_image, read_image, scanner_to_model, to_voxels
from ..formats.surfaces.loading import load_surfaces
from ..geometry.cells import corner_jacobians
from ..geometry.cutting import Indicator, cut_along
from ..meshing.surfaces.closure import check_closed
from .conductivity import with_needed_directions
from .model import HeadModel
from .refinement import on_finer_mesh
from .tissue import Tissue, check_names, find_tissues

_IMAGE_SUFFIXES = (".nii", ".nii.gz", ".mgz", ".mgh", ".img", ".hdr")


def as_indicator(
    region: Any, model: HeadModel, subject: str | None, subjects_dir: Any
) -> Indicator:
    """Return the function that tells which points are in a region of any form."""
    path = os.fspath(region).lower() if isinstance(region, str | os.PathLike) else ""
    if is_image(region) or path.endswith(_IMAGE_SUFFIXES):
        return _in_mask(region, scanner_to_model(model, subject, subjects_dir))
    if not callable(region):
        return _in_surface(region)

    def contains(points: Array) -> Array:
        inside = np.asarray(region(points.copy()) if len(points) else np.zeros(0, bool))
        if inside.dtype != bool or inside.shape != (len(points),):
            raise ValueError(
                f"The region's function must return one bool for each of {len(points)} "
                f"points, got {inside.dtype} of shape {inside.shape}."
            )
        return inside

    return contains


def _in_mask(image: Any, to_model: Array) -> Indicator:
    values, affine = read_image(image, "the region")
    if values.ndim != 3:
        raise ValueError(f"A region's mask is one volume, got shape {values.shape}.")
    mask = (values > 0.5).astype(np.float32)

    def contains(points: Array) -> Array:
        voxels = to_voxels(points, to_model @ affine).T
        return (
            ndimage.map_coordinates(mask, voxels, order=1, mode="grid-constant") > 0.5
        )

    return contains


def _in_surface(region: Any) -> Indicator:
    (surface,) = load_surfaces([region], "m")
    if np.ptp(surface.vertices, axis=0).max() > 0.5:  # larger than a head, so in mm
        surface = replace(surface, vertices=1e-3 * surface.vertices)
    return check_closed(surface).contains


def with_region(
    model: HeadModel, contains: Indicator, tissue: Any, within: Any, resolution: Any
) -> HeadModel:
    """Do the work of `HeadModel.with_region`."""
    if not (isinstance(resolution, Real) and 0.1 <= float(resolution) < np.inf):
        raise ValueError(f"resolution must be at least 0.1 (mm), got {resolution!r}.")
    if isinstance(tissue, str):
        tissue = model.tissues[find_tissues(model.tissues, tissue)[0]]
    if not isinstance(tissue, Tissue):
        raise TypeError(
            'tissue must be a name or a Tissue, such as Tissue("hole", 0.33), got '
            f"{tissue!r}."
        )
    tissues = model.tissues + (() if tissue in model.tissues else (tissue,))
    check_names(tissues)
    names = [t.name for t in model.tissues] if within is None else within
    replaceable = find_tissues(model.tissues, names)
    if model._mesh.shape.simplex:
        among = np.isin(model._mesh.labels, replaceable)
        longest = 1e-3 * float(resolution)
        model = on_finer_mesh(model, *cut_along(model._mesh, contains, among, longest))

    mesh = model._mesh
    chosen = np.isin(mesh.labels, replaceable)
    centers = mesh.centers[chosen]
    chosen[chosen] = contains(centers)
    if not chosen.any():
        low, high = mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)
        raise ValueError(
            f"The region holds no cell of {names}. Check its frame and unit (the head "
            f"spans {format_mm(low)} to {format_mm(high)}, and a function is given "
            "metres), or use a finer resolution."
        )
    jacobians = corner_jacobians(mesh.vertices, mesh.cells[chosen])
    volume = jacobians.mean(axis=1).sum() / (6 if mesh.shape.simplex else 1)
    logger.info(f"Gave {chosen.sum()} cells, {1e6 * volume:.3g} ml, to {tissue.name}.")
    kept = ~chosen[model._tensor_cells]
    model = replace(
        model,
        _mesh=replace(
            mesh, labels=np.where(chosen, tissues.index(tissue), mesh.labels)
        ),
        tissues=tissues,
        _tensor_cells=model._tensor_cells[kept],
        _tensors=model._tensors[kept],
    )
    return with_needed_directions(_without_empty_tissues(model))


def _without_empty_tissues(model: HeadModel) -> HeadModel:
    used, labels = np.unique(model._mesh.labels, return_inverse=True)
    tissues = tuple(model.tissues[label] for label in used)
    if not any(tissue.sources for tissue in tissues):
        raise ValueError(
            "The region replaces all of the tissue that may hold dipoles. Make it "
            "smaller, limit it with `within`, or give its Tissue sources=True."
        )
    return replace(model, _mesh=replace(model._mesh, labels=labels), tissues=tissues)
