"""New conductivities for a model's tissues, or for single cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats, Ints, Mask
from .._runtime.log import logger, warn
from ..geometry.cells import face_pieces, submesh
from .head import Head
from .normals import needed_directions
from .tissue import (
    each,
    find_tissues,
    insulators,
    mean_conductivity,
    with_values,
)
from .unfitted import UnfittedHead

# For one tissue: a value, a tensor for each cell, or a function of the cells' centres.
_Value: TypeAlias = ArrayLike | Callable[[Floats], ArrayLike]
Conductivities: TypeAlias = Mapping[str, _Value] | Sequence[_Value] | Floats

_MIXED_AIR = 1e-3  # the greatest contrast at which the brain's grid converges
_MAIN = 0.97  # of the cells: if more are cut off, they are no islands


def check_tensors(values: ArrayLike, n_cells: int, name: str) -> Floats:
    """Return symmetric positive definite tensors, (n_cells, 3, 3), or say why not."""
    tensors = np.asarray(values, float)
    if tensors.shape == (n_cells,):
        tensors = tensors[:, None, None] * np.eye(3)
    if tensors.shape not in ((3, 3), (n_cells, 3, 3)):
        raise ValueError(
            f"The conductivities of {name} must have shape ({n_cells}, 3, 3) or "
            f"({n_cells},), one for each cell, or (3, 3), got {tensors.shape}."
        )
    tensors = np.broadcast_to(tensors, (n_cells, 3, 3))

    def require(good: Mask, quality: str) -> None:
        if not good.all():
            raise ValueError(
                f"The conductivities of {name} must be {quality}, but {(~good).sum()} "
                f"of {n_cells} are not, such as {tensors[good.argmin()].tolist()}."
            )

    require(np.isfinite(tensors).all(axis=(1, 2)), "finite")
    even = (tensors + tensors.swapaxes(1, 2)) / 2
    odd = np.abs(tensors - even).max(axis=(1, 2))
    require(odd <= 1e-5 * np.abs(even).max(axis=(1, 2)), "symmetric")
    minors = [np.linalg.det(even[:, :k, :k]) for k in (1, 2, 3)]
    require(np.min(minors, axis=0) > 0, "positive definite")
    return even


def with_tensors(
    head: Head, cells: Ints, tensors: Floats, tissue: int | None = None
) -> Head:
    """Return the head with these cells' tensors set, and its other tensors kept.

    They are for this tissue's part of each cell, or else for that of its label.
    """
    n = len(head.tissues)
    owners = head.mesh.labels[cells] if tissue is None else tissue
    new = n * cells.astype(np.int64) + owners
    old = n * head.tensor_cells.astype(np.int64) + head.tensor_owners
    keys, picks = np.unique(np.concatenate([new, old]), return_index=True)
    every = np.concatenate([tensors, head.tensors])
    return head.with_tensor_list(keys // n, every[picks], keys % n)


def with_needed_directions(head: Head) -> Head:
    """Return the head with radial directions, if a tissue has come to need them."""
    if head.normals is not None:
        return head
    return replace(head, normals=needed_directions(head.mesh, head.tissues))


def with_conductivity(head: Head, values: Conductivities) -> Head:
    """Do the work of `HeadModel.with_conductivity`."""
    names = [tissue.name for tissue in head.tissues]
    if isinstance(values, list | tuple | np.ndarray) and len(values) == len(names):
        values = dict(zip(names, values, strict=True))
    if not isinstance(values, Mapping):
        raise TypeError(
            f"conductivity must be a dict by tissue name, or one value for each of "
            f"{names} in that order, got {values!r}."
        )
    find_tissues(head.tissues, list(values))
    uniform = {name: value for name, value in values.items() if not _by_cell(value)}
    dropped = np.isin(head.tensor_owners, find_tissues(head.tissues, list(uniform)))
    if dropped.any():
        warn(
            f"The new conductivity replaces the tensors of {dropped.sum()} cells. To "
            "keep their anisotropy, set the conductivity first and the tensors after."
        )
    tissues = with_values(head.tissues, uniform)
    head = replace(head.only_tensors(~dropped), tissues=tissues)
    for name, value in values.items():
        if name not in uniform:
            labels = find_tissues(head.tissues, name)
            cells = head.cells_with(labels)
            if callable(value):
                value = value(head.mesh.centers[cells])
            tensors = check_tensors(value, len(cells), name)
            head = with_tensors(head, cells, tensors, labels[0] if head.maps else None)
    return with_needed_directions(head)


def without_insulators(head: Head) -> Head:
    """Remove the cells of tissues that stand for air, and the islands in those.

    Air that shares cells with tissue keeps a thousandth of that tissue's conductivity.
    """
    if not (air := insulators(head.tissues)).any():
        return head
    mesh = head.mesh
    keep, values = ~air[mesh.labels], each(head.tissues, mean_conductivity)
    for index, tissues in enumerate(head.maps):
        assert isinstance(head, UnfittedHead)
        keep[head.partial_volumes.map_index == index] = (tissues.present & ~air).any()
        floor = _MIXED_AIR * values[tissues.present].max()
        values = np.where(tissues.present & air, np.maximum(values, floor), values)
    keep[head.tensor_cells] = True
    pieces = face_pieces(mesh, keep)
    main = pieces == np.bincount(pieces, head.source_cells[keep]).argmax()
    if main.mean() < _MAIN:  # an insulating skull: the scalp must stay where it is
        return head
    keep[keep] = main
    raised = {
        tissue.name: float(value)
        for tissue, value in zip(head.tissues, values, strict=True)
        if value > mean_conductivity(tissue)
    }
    if raised:
        head = replace(head, tissues=with_values(head.tissues, raised))
    if keep.all():
        return head
    logger.info(f"Left out {(~keep).sum()} cells that insulate, as air does")
    mesh, used = submesh(mesh, keep)
    normals = None if head.normals is None else head.normals[used]
    return head.on_cells(mesh, np.flatnonzero(keep), normals)


def _by_cell(value: object) -> bool:
    return callable(value) or np.asarray(value, object).ndim > 1
