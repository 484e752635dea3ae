"""Giving a region of a head, such as a burr hole or a resection, its own tissue."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from .._runtime.arrays import format_mm
from .._runtime.log import logger
from ..geometry.cells import corner_jacobians
from ..geometry.cutting import Indicator, cut_along
from .conductivity import with_needed_directions
from .head import Head, measure_folds
from .refinement import on_finer_mesh
from .tissue import Tissue, check_names, find_tissues


def with_region(
    head: Head,
    contains: Indicator,
    tissue: Tissue | str,
    within: str | Sequence[str] | None,
    resolution: float,
) -> Head:
    """Do the work of `HeadModel.with_region`."""
    if not (isinstance(resolution, Real) and 0.1 <= float(resolution) < np.inf):
        raise ValueError(f"resolution must be at least 0.1 (mm), got {resolution!r}.")
    if isinstance(tissue, str):
        tissue = head.tissues[find_tissues(head.tissues, tissue)[0]]
    if not isinstance(tissue, Tissue):
        raise TypeError(
            'tissue must be a name or a Tissue, such as Tissue("hole", 0.33), got '
            f"{tissue!r}."
        )
    tissues = head.tissues + (() if tissue in head.tissues else (tissue,))
    check_names(tissues)
    names = [t.name for t in head.tissues] if within is None else within
    replaceable = find_tissues(head.tissues, names)
    if head.mesh.shape.simplex:
        among = np.isin(head.mesh.labels, replaceable)
        longest = 1e-3 * float(resolution)
        head = on_finer_mesh(head, *cut_along(head.mesh, contains, among, longest))

    mesh = head.mesh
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
    kept = ~chosen[head.tensor_cells]
    head = replace(
        head,
        mesh=replace(mesh, labels=np.where(chosen, tissues.index(tissue), mesh.labels)),
        tissues=tissues,
        tensor_cells=head.tensor_cells[kept],
        tensors=head.tensors[kept],
    )
    return measure_folds(with_needed_directions(_without_empty_tissues(head)))


def _without_empty_tissues(head: Head) -> Head:
    used, labels = np.unique(head.mesh.labels, return_inverse=True)
    tissues = tuple(head.tissues[label] for label in used)
    if not any(tissue.sources for tissue in tissues):
        raise ValueError(
            "The region replaces all of the tissue that may hold dipoles. Make it "
            "smaller, limit it with `within`, or give its Tissue sources=True."
        )
    return replace(head, mesh=replace(head.mesh, labels=labels), tissues=tissues)
