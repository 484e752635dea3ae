"""Anisotropic conductivity from a volume of diffusion tensors.

The volume-normalised mapping gives a cell of a tissue with conductivity σ the tensor
σ D / det(D)^(1/3): the shape of the diffusion tensor D, and the volume of the isotropic
tensor. The logarithm of that shape has no trace, so interpolating logarithms keeps
both the volume and positive definiteness.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from .._runtime.arrays import Floats, Mask
from .._runtime.log import logger, warn
from ..geometry.scans import TensorScan, to_voxels, transformed
from .conductivity import with_tensors
from .head import Head
from .tissue import each, find_tissues, is_intracranial, mean_conductivity

_MAX_RATIO = 10.0  # the largest ratio of eigenvalues: noise can give far more
_MIN_WEIGHT = 0.25  # of measured voxels in a cell, for it to get a tensor
_MIN_COVER = 0.8  # a scan that covers less of the tissue has its place checked
_MAX_OUTSIDE = 0.05  # the share of a partial scan that may lie outside the skull
_MAX_INDEFINITE = 0.1  # the share of indefinite tensors: a 12-direction scan has 0.03


def with_dti(head: Head, scan: TensorScan, tissue: str | Sequence[str]) -> Head:
    """Do the work of `HeadModel.with_dti`."""
    mesh, values = head.mesh, scan.values
    labels = find_tissues(head.tissues, tissue)
    cells = head.cells_with(labels)
    measured = np.asarray(np.isfinite(values).all(axis=3) & values.any(axis=3))
    points = to_voxels(_sample_points(mesh.vertices[mesh.cells[cells]]), scan.affine)
    totals = _cell_means(measured.astype(float), points)
    covered = totals > _MIN_WEIGHT
    _check_cover(covered, tissue, head, scan.affine, measured)
    # Only voxels at the tissue count, since an unmasked scan is noise elsewhere.
    points, used = points[covered], np.zeros_like(measured)
    nearest = np.rint(points).astype(int).clip(0, np.subtract(measured.shape, 1))
    used[tuple(nearest.T)] = True
    used = ndimage.maximum_filter(used, 3) & measured

    entries, volume = [], np.zeros(measured.shape)
    for entry in _log_shapes(values[used].astype(float), scan).reshape(-1, 9).T:
        volume[used] = entry
        entries.append(_cell_means(volume, points) / totals[covered])
    logarithms = np.transpose(entries).reshape(-1, 3, 3)
    exponents, vectors = np.linalg.eigh(logarithms)
    cells = cells[covered]
    shapes = _compose(np.exp(exponents), scan.rotation @ vectors)
    shapes = (shapes + shapes.swapaxes(1, 2)) / 2
    sizes = each(head.tissues, mean_conductivity)
    result = head
    for label in labels:
        own = np.isin(cells, head.cells_with([label]))
        result = with_tensors(result, cells[own], sizes[label] * shapes[own], label)
    return result


def _sample_points(corners: Floats) -> Floats:
    """Return the centre of each hexahedron, or four Gauss points of a tetrahedron."""
    centers = corners.mean(axis=1, keepdims=True)
    return centers + (corners - centers) / 5**0.5 if corners.shape[1] == 4 else centers


def _cell_means(volume: Floats, points: Floats) -> Floats:
    """Return an image's mean at each cell's points, (n_cells, k, 3), in voxels."""
    found = ndimage.map_coordinates(volume, points.T, order=1, mode="grid-constant")
    return np.asarray(found.mean(axis=0))


def _check_cover(
    covered: Mask,
    tissue: str | Sequence[str],
    head: Head,
    affine: Floats,
    measured: Mask,
) -> None:
    """Tell a scan of part of the brain from one that lies in the wrong place."""
    advice = "Check that the image is registered to the head, and `subject`."
    if not covered.any():
        raise ValueError(f"The tensor image misses all of {tissue!r}. {advice}")
    message = f"The tensors cover {covered.sum()} of {len(covered)} cells of {tissue!r}"
    if covered.mean() >= _MIN_COVER:
        logger.info(f"{message}.")
        return
    mesh, voxels = head.mesh, np.argwhere(measured)
    inside = mesh.cells[head.in_cells(is_intracranial) | head.source_cells]
    planes = ConvexHull(mesh.vertices[np.unique(inside)]).equations
    points = transformed(voxels[:: 1 + len(voxels) // 1000], affine)
    outside = ((points @ planes[:, :3].T + planes[:, 3]).max(axis=1) > 0).mean()
    if outside > _MAX_OUTSIDE:
        raise ValueError(
            f"{message}, and {outside:.0%} of them lie outside the skull. {advice} If "
            "the scan is of a part of the head, set the tensors outside the brain to 0."
        )
    warn(f"{message}; the rest keep their conductivity.")


def _log_shapes(components: Floats, scan: TensorScan) -> Floats:
    """Return log(D / det(D)^(1/3)) for tensors as stored, (n, 6), after repair."""
    sizes, vectors = np.linalg.eigh(components[:, scan.layouts[scan.order]])
    indefinite = sizes[:, 0] <= 0
    if indefinite.mean() > _MAX_INDEFINITE:
        fitting = [
            f' They fit order="{name}".'
            for name, layout in scan.layouts.items()
            if (np.linalg.eigvalsh(components[:, layout])[:, 0] <= 0).mean()
            <= _MAX_INDEFINITE
        ]
        raise ValueError(
            f"Read in the order {scan.order!r}, {indefinite.mean():.0%} of the "
            f"diffusion tensors are not positive definite."
            + ("".join(fitting) or " Mask the image, or fit the tensors again.")
        )
    sizes[sizes[:, 2] <= 0] = 1  # no direction is left to keep
    least = sizes[:, 2:] / _MAX_RATIO
    logger.info(
        f"Repaired {indefinite.sum()} of {len(sizes)} diffusion tensors that were not "
        f"positive definite, and limited {((sizes < least)[~indefinite, 0]).sum()} "
        f"others to an anisotropy of {_MAX_RATIO:g}."
    )
    logarithms = np.log(np.maximum(sizes, least))
    return _compose(logarithms - logarithms.mean(axis=1, keepdims=True), vectors)


def _compose(eigenvalues: Floats, vectors: Floats) -> Floats:
    return (vectors * eigenvalues[:, None]) @ vectors.swapaxes(1, 2)
