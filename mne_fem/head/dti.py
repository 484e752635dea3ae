"""Anisotropic conductivity from a volume of diffusion tensors.

The volume-normalised mapping gives a cell of a tissue with conductivity σ the tensor
σ D / det(D)^(1/3): the shape of the diffusion tensor D, and the volume of the isotropic
tensor. The logarithm of that shape has no trace, so interpolating logarithms keeps
both the volume and positive definiteness.
"""

from itertools import product
from typing import Any

import numpy as np
from mne.utils import logger, warn
from scipy import sparse

from .._runtime.arrays import Array
from ..formats.images import read_image, to_voxels
from .conductivity import with_tensors
from .model import HeadModel
from .tissue import find_tissues

# By program: the volume that holds each entry of the tensor, and the tensor's axes.
_ORDERS = {
    "fsl": ([[0, 1, 2], [1, 3, 4], [2, 4, 5]], "fsl"),
    "mrtrix": ([[0, 3, 4], [3, 1, 5], [4, 5, 2]], "scanner"),
    "dipy": ([[0, 1, 3], [1, 2, 4], [3, 4, 5]], None),
}
_AXES = ("fsl", "voxel", "scanner")
_MAX_RATIO = 10.0  # between eigenvalues; noise gives far larger ones than tissue has


def with_dti(
    model: HeadModel,
    image: Any,
    order: str,
    tissue: Any,
    axes: str | None,
    to_model: Array,
) -> HeadModel:
    """Do the work of `HeadModel.with_dti`, given the affine from scanner RAS."""
    if not isinstance(order, str) or order.lower() not in _ORDERS:
        raise ValueError(f"order must be one of {list(_ORDERS)}, got {order!r}.")
    if axes is not None and axes not in _AXES:
        raise ValueError(f"axes must be None or one of {_AXES}, got {axes!r}.")
    mesh, order = model._mesh, order.lower()
    cells = np.flatnonzero(np.isin(mesh.labels, find_tissues(model.tissues, tissue)))
    values, affine = read_image(image, "the diffusion tensors")
    if values.shape[3:] != (6,):
        raise ValueError(
            f"A tensor image has 6 volumes, but this one has shape {values.shape}. "
            "With FSL, run dtifit with --save_tensor."
        )
    rotation = _rotation(to_model) @ _to_scanner(affine, axes or _ORDERS[order][1])

    measured = np.asarray(np.isfinite(values).all(axis=3) & values.any(axis=3))
    points = _sample_points(mesh.vertices[mesh.cells[cells]])
    weights = _interpolation(to_voxels(points, to_model @ affine), measured)
    totals = weights.sum(axis=1)
    covered = totals > 0.25
    _report_cover(covered, tissue)
    weights = weights[covered]
    used = np.unique(weights.indices)
    components = values[np.unravel_index(used, measured.shape)].astype(float)

    logarithms = weights[:, used] @ _log_shapes(components, order).reshape(-1, 9)
    logarithms = logarithms.reshape(-1, 3, 3) / totals[covered, None, None]
    exponents, vectors = np.linalg.eigh(logarithms)
    cells = cells[covered]
    sizes = np.array([t._mean_conductivity for t in model.tissues])[mesh.labels[cells]]
    tensors = _compose(sizes[:, None] * np.exp(exponents), rotation @ vectors)
    return with_tensors(model, cells, (tensors + tensors.swapaxes(1, 2)) / 2)


def _rotation(affine: Array) -> Array:
    """Return the orthogonal matrix nearest to the directions of an affine's axes."""
    u, _, vt = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    return u @ vt


def _to_scanner(affine: Array, axes: str | None) -> Array:
    if axes == "scanner":
        return np.eye(3)
    rotation = _rotation(affine)
    if np.linalg.det(rotation) < 0 or axes == "voxel":
        return rotation
    if axes is None:
        raise ValueError(
            "DIPY's tensors have the axes of the b-vectors that it was given, and for "
            'this image there are two conventions. Pass axes="fsl" if they came '
            'unchanged from dcm2niix, BIDS or FSL, or axes="voxel" if they follow the '
            "array's own axes."
        )
    return rotation * [-1, 1, 1]  # FSL's voxel axes are always left-handed


def _sample_points(corners: Array) -> Array:
    """Return the centre of each hexahedron, or four Gauss points of a tetrahedron."""
    centers = corners.mean(axis=1, keepdims=True)
    return centers + (corners - centers) / 5**0.5 if corners.shape[1] == 4 else centers


def _interpolation(points: Array, measured: Array) -> sparse.csr_array:
    """Return each cell's trilinear weights on the voxels, given points, (n, k, 3)."""
    n_cells, n_points = points.shape[:2]
    lowest = np.floor(points).astype(int)
    matrix = sparse.csr_array((n_cells, measured.size))
    for corner in product((0, 1), repeat=3):
        voxels = lowest + corner
        weights = (1 - np.abs(points - voxels)).prod(axis=2) / n_points
        good = ((voxels >= 0) & (voxels < measured.shape)).all(axis=2)
        good[good] = measured[tuple(voxels[good].T)]
        columns = np.ravel_multi_index(tuple(voxels[good].T), measured.shape)
        entries = (weights[good], (np.nonzero(good)[0], columns))
        matrix = matrix + sparse.csr_array(entries, shape=matrix.shape)
    return matrix


def _report_cover(covered: Array, tissue: Any) -> None:
    advice = "Check that the image is registered to the head, and `subject`."
    if not covered.any():
        raise ValueError(f"The tensor image misses all of {tissue!r}. {advice}")
    message = f"The tensors cover {covered.sum()} of {len(covered)} cells of {tissue!r}"
    if covered.mean() < 0.8:
        warn(f"{message}; the rest keep their conductivity. {advice}")
    else:
        logger.info(f"{message}.")


def _log_shapes(components: Array, order: str) -> Array:
    """Return log(D / det(D)^(1/3)) for tensors as stored, (n, 6), after repair."""
    sizes, vectors = np.linalg.eigh(components[:, _ORDERS[order][0]])
    indefinite = sizes[:, 0] <= 0
    if indefinite.mean() > 0.5:
        fitting = [
            f' They fit order="{name}".'
            for name, (layout, _) in _ORDERS.items()
            if (np.linalg.eigvalsh(components[:, layout])[:, 0] > 0).mean() > 0.5
        ]
        raise ValueError(
            f"Read in the order {order!r}, {indefinite.mean():.0%} of the diffusion "
            f"tensors are not positive definite.{''.join(fitting)}"
        )
    sizes[sizes[:, 2] <= 0] = 1  # no direction is left to keep
    least = sizes[:, 2:] / _MAX_RATIO
    (warn if indefinite.mean() > 0.1 else logger.info)(
        f"Repaired {indefinite.sum()} of {len(sizes)} diffusion tensors that were not "
        f"positive definite, and limited {((sizes < least)[~indefinite, 0]).sum()} "
        f"others to an anisotropy of {_MAX_RATIO:g}."
    )
    logarithms = np.log(np.maximum(sizes, least))
    return _compose(logarithms - logarithms.mean(axis=1, keepdims=True), vectors)


def _compose(eigenvalues: Array, vectors: Array) -> Array:
    return (vectors * eigenvalues[:, None]) @ vectors.swapaxes(1, 2)
