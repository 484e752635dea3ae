"""A head model of concentric spheres."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mne.utils import logger, verbose
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats, unit_vectors
from .._runtime.inputs import Verbose
from ..formats.units import check_edge
from ..geometry.mesh import Mesh
from ..geometry.surface import Ball
from ..head.head import Head
from ..head.model import HeadModel, as_model
from ..head.provenance import recorded
from ..head.tissue import Conductivity, Tissue, is_shell
from ..meshing.surfaces.sizes import check_size
from ..meshing.tetrahedra.spheres import count_vertices, sphere_mesh
from .naming import as_list, sphere_tissues

_EDGES_PER_RADIUS = 15.5  # the innermost radius over the default edge length
_COARSENING = 2.2  # edge length at the centre over that on the innermost sphere
_SCALP_HEIGHT = 0.6  # scalp cells' height in edges: an electrode's field is steep there


@recorded
@verbose
def make_sphere_model(
    radii: ArrayLike,
    conductivity: Sequence[Conductivity | Tissue] | float,
    *,
    center: ArrayLike = (0, 0, 0),
    resolution: float | None = None,
    verbose: Verbose = None,
) -> HeadModel:
    """Make a head model of concentric spheres, with curved tetrahedra.

    Parameters
    ----------
    radii : array-like, shape (n_layers,)
        The outer radius of each layer, from the inside out, in m.
    conductivity : list
        For each layer, a number in S/m, a ``(radial, tangential)`` pair or a
        `Tissue`. Three layers are named brain, skull and scalp, and four have csf
        too. Sources lie in the innermost layer, unless a `Tissue` allows them in
        another.
    center : array-like, shape (3,)
        The centre, in m.
    resolution : float | None
        The length of edges on the innermost sphere, in mm. The default is about a
        fifteenth of its radius.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    model : HeadModel
        The spheres. An anisotropic shell is at least two elements thick.

    Examples
    --------
    >>> model = mne_fem.make_sphere_model([0.08, 0.085, 0.09], [0.3, 0.006, 0.3])
    >>> [(tissue.name, tissue.conductivity) for tissue in model.tissues]
    [('brain', 0.3), ('skull', 0.006), ('scalp', 0.3)]
    """
    checked = _check_radii(radii)
    tissues = sphere_tissues(as_list(conductivity, len(checked), "radii"))
    edge = check_edge(resolution) or checked[0] / _EDGES_PER_RADIUS
    layers = _count_layers(checked, tissues, edge, _SCALP_HEIGHT)
    inner_edge = _COARSENING * edge
    return sphere_model(
        checked, tissues, edge, inner_edge, center=center, layers=layers
    )


def sphere_model(
    radii: Floats,
    tissues: Sequence[Tissue],
    edge: float,
    inner_edge: float,
    *,
    center: ArrayLike = (0, 0, 0),
    layers: Sequence[int] | None = None,
    curved: bool = True,
) -> HeadModel:
    """Make the model with edges of ``edge`` in the shells and ``inner_edge`` inside, m.

    ``layers`` is the number of elements across each shell.
    """
    center = _numbers(center)
    if center.shape != (3,) or not (np.abs(center) < 10).all():
        raise ValueError(f"center must be three coordinates in m, got {center}.")
    layers = _count_layers(radii, tissues, edge) if layers is None else layers
    n_shells = count_vertices(radii[0], edge) * (sum(layers) + 2)
    check_size(n_shells + 12 * (radii[0] / inner_edge) ** 3, edge)
    mesh = sphere_mesh(
        list(radii), edge, inner_edge=inner_edge, layers=layers, center=center
    )
    if not curved:
        mesh = Mesh(mesh.vertices, mesh.cells, mesh.labels)
    normals = unit_vectors(mesh.vertices - center)
    normals[~normals.any(axis=1), 2] = 1
    logger.info(f"Made {len(mesh.cells)} tetrahedra with {len(normals)} vertices.")
    last = max(i for i, tissue in enumerate(tissues) if tissue.sources)
    head = Head(
        mesh,
        tuple(tissues),
        normals=normals,
        inner_skull=Ball(center, float(radii[last])),
        like_bem=last == 0,
    )
    return as_model(head)


def _count_layers(
    radii: Floats, tissues: Sequence[Tissue], edge: float, scalp_height: float = 1.0
) -> list[int]:
    """Return the number of elements across each shell."""
    counts = np.diff(radii) / (edge * radii[:-1] / radii[0])
    counts[-1:] /= scalp_height
    least = [1 + is_shell(tissue) for tissue in tissues[1:]]
    return np.maximum(np.rint(counts), least).astype(int).tolist()


def _numbers(values: ArrayLike) -> Floats:
    try:
        return np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        return np.empty(0)


def _check_radii(radii: ArrayLike) -> Floats:
    values = _numbers(radii)
    if values.ndim != 1 or not (len(values) and (values > 0).all()):
        raise ValueError(f"radii must be positive numbers, in m, got {radii!r}.")
    if not values.max() <= 2:
        raise ValueError(f"radii are in m, as in 0.09 for a head, but got {radii!r}.")
    if (np.diff(values) < 1e-4 * values[-1]).any():
        raise ValueError(f"radii must increase, from the inside out, got {radii!r}.")
    return values
