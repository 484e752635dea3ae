"""A head of hexahedra, each with one tissue, from a label volume."""

from collections.abc import Sequence

import numpy as np
import scipy

from .._runtime.arrays import Floats, Ints, Mask
from .._runtime.log import logger
from .._runtime.memory import check_memory
from ..head.head import Head
from ..head.tissue import (
    Tissue,
    each,
    is_intracranial,
    is_scalp,
    mean_conductivity,
)
from ..meshing.islands import main_piece
from ..meshing.voxels.grid import AIR, INTRACRANIAL, SKULL, Grid, make_grid
from ..meshing.voxels.hexahedra import mesh_grid
from ..meshing.voxels.leaks import restore_skull, seal_skull

_LARGE = 0.02  # a part under this share of the soft tissue is a pocket, not a layer


def hexahedral_head(
    voxels: Ints,
    affine: Floats,
    tissues: Sequence[Tissue],
    barriers: Mask,
    resolution: float,
    node_shift: float | str,
    seal_leaks: bool,
) -> Head:
    """Mesh voxels that count the tissues from 1. The affine leads to m.

    The tissues in the mask ``barriers`` are kept free of holes and leaks, as a skull.
    """
    steps = _steps(voxels, affine, resolution)
    voxels, owners, groups = _groups(voxels, tissues, barriers)
    sigmas = np.append(0, each(tissues, mean_conductivity))[owners]
    grid = make_grid(voxels, groups, sigmas, steps)
    if SKULL in grid.groups:
        if restored := restore_skull(grid, voxels):
            logger.info(f"Kept {restored} cells as skull where it is thinner than one.")
        if seal_leaks:
            n_leaks, n_cells = seal_skull(grid)
            logger.info(f"Sealed {n_leaks} skull leaks with {n_cells} cells.")
    _drop_islands(grid, [tissues[k - 1] for k in owners[1:]], resolution)
    mesh = mesh_grid(grid, node_shift, affine)
    mesh = mesh.with_labels(owners[mesh.labels + 1] - 1)
    head = Head(mesh, tuple(tissues))
    logger.info(
        f"Made {len(mesh.cells)} hexahedra with {len(mesh.vertices)} vertices. The "
        f"scalp meets the CSF or brain at {count_leaks(head)} of them."
    )
    return head


def _steps(voxels: Ints, affine: Floats, resolution: float) -> Floats:
    """Return a cell's size in voxels, having checked that so many cells will fit."""
    sizes = 1e3 * np.linalg.norm(affine[:3, :3], axis=0)
    steps = resolution / sizes
    n_cells = np.count_nonzero(voxels) / steps.prod()
    job = f"A forward solution on {n_cells:,.0f} cells of {resolution:g} mm"
    check_memory(n_cells, job=job, resolution=resolution)
    # Cells that are whole voxels stay so, although headers round their sizes.
    whole = np.rint(steps)
    return np.where(np.abs(steps - whole) < 0.01 * steps, whole, steps.round(4))


def _drop_islands(grid: Grid, tissues: Sequence[Tissue], resolution: float) -> None:
    head = grid.labels > 0
    labels = grid.labels[head]
    sources = np.array([False] + [tissue.sources for tissue in tissues])[labels]
    if not sources.any():
        raise ValueError(
            f"No cell of {resolution:g} mm is mostly source tissue. Use a finer "
            "resolution, and check which label has sources=True."
        )
    grid.labels[head] = labels * main_piece(scipy.ndimage.label(head)[0][head], sources)


def _groups(
    voxels: Ints, tissues: Sequence[Tissue], barriers: Mask
) -> tuple[Ints, Ints, Ints]:
    """Return new labels, and for each the old label and the group, starting with air.

    Leaks are sought between groups. So where a barrier parts a tissue, as a sheet of
    fat does the scalp, each large part has a label and a group of its own.
    """
    inner = np.append(False, each(tissues, is_intracranial))
    owners = list(range(len(tissues) + 1))
    groups = [AIR, *np.where(barriers, SKULL, np.add(owners[1:], INTRACRANIAL))]
    groups = [
        INTRACRANIAL if i and g != SKULL else g
        for i, g in zip(inner, groups, strict=True)
    ]
    pieces = scipy.ndimage.label(np.append(False, ~barriers)[voxels])[0]
    sizes, voxels, seen = np.bincount(pieces.ravel())[1:], voxels.copy(), set[int]()
    for piece in np.flatnonzero(sizes > _LARGE * sizes.sum()) + 1:
        held = np.flatnonzero(np.bincount(voxels[own := pieces == piece])).tolist()
        for label in seen.intersection(held):
            voxels[own & (voxels == label)] = len(owners)
            groups.append(len(owners) + INTRACRANIAL)
            owners.append(label)
        seen.update(k for k in held if not inner[k])
    return voxels, np.array(owners), np.array(groups, np.int16)


def count_leaks(head: Head) -> int:
    """Count the vertices that belong both to the scalp and to the CSF or brain."""
    mesh = head.mesh
    touched = np.zeros((2, len(mesh.vertices)), bool)
    sides = np.array([(is_scalp(t), is_intracranial(t)) for t in head.tissues]).T
    for vertices, side in zip(touched, sides, strict=True):
        vertices[mesh.cells[side[mesh.labels]]] = True
    return int(touched.all(axis=0).sum())
