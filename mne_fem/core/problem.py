"""The choice of space, element and source model, and what follows from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._runtime.arrays import Array, unit_vectors
from ..elements.lagrange import ELEMENTS
from ..geometry.surface import Ball
from ..head.model import HeadModel
from ..solvers.pcg import PRECONDITIONERS
from ..source_models.localized_subtraction import LocalizedSubtraction
from ..source_models.multipole import Multipole
from ..source_models.partial_integration import PartialIntegration
from ..source_models.projected_subtraction import ProjectedSubtraction
from ..source_models.protocol import Loader, SourceModel, check_positive
from ..source_models.subtraction import Subtraction
from ..source_models.venant import Venant
from ..spaces.conductor import Conductor, make_conductor
from ..spaces.continuous import ContinuousSpace
from ..spaces.discontinuous import DiscontinuousSpace
from ..spaces.geometry import Geometry, make_geometry
from ..spaces.region import Region
from ..spaces.space import Space

SOURCE_MODELS: dict[str, type[SourceModel]] = {
    kind._name: kind
    for kind in (
        LocalizedSubtraction,
        Subtraction,
        ProjectedSubtraction,
        Venant,
        Multipole,
        PartialIntegration,
    )
}
_TOLERANCE = 1e-4  # of the solver, for conductivities as far apart as _CONTRAST
_CONTRAST = 50.0
# Source tissue thinner than this, m, gets fewer loads: the usual ones span a gyrus.
_SHEET, _SHEET_MULTIPOLE = 6e-3, Multipole(3, 30)


@dataclass(frozen=True)
class DiscontinuousGalerkin:
    """The parameters of ``method="dg"``.

    Parameters
    ----------
    penalty : float
        The penalty on jumps, as a multiple of a bound that is computed for each
        face. Any value above 1 is stable on any mesh.
    conservative : bool
        Whether MEG uses the flux that conserves charge, and not ``-sigma grad(u)``.
    """

    penalty: float = 2.0
    conservative: bool = True

    def __post_init__(self) -> None:
        check_positive(self.penalty, "penalty")


def check_options(source_model: Any, method: Any, order: Any, solver: Any) -> None:
    """Refuse unknown options, and combinations that no mesh supports."""
    options: list[tuple[str, Any, tuple[Any, ...], Any]] = [
        ("source_model", source_model, ("auto", *SOURCE_MODELS), SourceModel),
        ("method", method, ("cg", "dg"), DiscontinuousGalerkin),
        ("order", order, (None, 1, 2), ()),
        ("solver", solver, tuple(PRECONDITIONERS), ()),
    ]
    for name, value, allowed, kind in options:
        if not isinstance(value, kind) and not (
            np.ndim(value) == 0 and value in allowed
        ):
            raise ValueError(f"{name} must be one of {list(allowed)}, got {value!r}.")
    if method == "cg":
        return
    chosen = SOURCE_MODELS.get(source_model, source_model)
    if order == 2 or not getattr(chosen, "_discontinuous", True):
        names = [name for name, kind in SOURCE_MODELS.items() if kind._discontinuous]
        refused = "order=2" if order == 2 else f"source_model={chosen._name!r}"
        raise ValueError(
            f'method="dg" does not support {refused}. It supports order=1, on '
            f"hexahedra and tetrahedra, with the source models {['auto', *names]}."
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """A head, and how it is discretised."""

    model: HeadModel
    source_model: SourceModel
    method: str | DiscontinuousGalerkin  # "cg" is the only string
    order: int
    threads: int = 1

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached parts are large, hold closures, and can be made again.
        return Problem, (self.model, self.source_model, self.method, self.order)

    @cached_property
    def space(self) -> Space:
        """The unknowns."""
        mesh = self.model._mesh
        geometry = make_geometry(mesh, ELEMENTS[mesh.shape.name, self.order])
        conductor = _conductor(self.model, geometry)
        if not isinstance(self.method, DiscontinuousGalerkin):
            return ContinuousSpace(geometry, conductor)
        return DiscontinuousSpace(
            geometry,
            conductor.per_cell(geometry.cell_nodes),
            self.method.penalty,
            self.method.conservative,
            self.threads,
        )

    @cached_property
    def sources(self) -> Region:
        """The cells that may hold a dipole."""
        tissues, mask = self.model.tissues, _source_cells(self.model)
        if not mask.any():
            raise ValueError(
                f"None of the model's tissues, {[t.name for t in tissues]}, may hold "
                "sources. Give the brain or grey matter as Tissue(..., sources=True)."
            )
        return Region(self.space.geometry, mask)

    @cached_property
    def clearance(self) -> Callable[[Array], Array]:
        """Points' distances to the inner skull, m: to its vertices, as in MNE."""
        skull = self.model._inner_skull
        if isinstance(skull, Ball):
            return skull.clearance
        tree = KDTree(_skull_vertices(self.model) if skull is None else skull.vertices)
        return lambda points: tree.query(points)[0]

    @cached_property
    def folded(self) -> bool:
        """Whether the sources lie in a thin sheet of tetrahedra, such as a cortex."""
        return _is_folded(self.model)

    @cached_property
    def loader(self) -> Loader:
        """The source model, set up."""
        return self.source_model._prepare(self.space, self.sources.mask)

    @cached_property
    def nodal_loader(self) -> Loader:
        """The source model for contacts, which do their own subtraction."""
        if not self.source_model._singular:
            return self.loader
        multipole = _SHEET_MULTIPOLE if self.folded else Multipole()
        return multipole._prepare(self.space, self.sources.mask)

    @property
    def tolerance(self) -> float:
        """The solver's. The more the skull shields the brain, the lower it must be."""
        values = np.hstack([tissue.conductivity for tissue in self.model.tissues])
        brain = max(np.max(t.conductivity) for t in self.model.tissues if t.sources)
        shielding = float(np.clip(_CONTRAST * values.min() / brain, 1e-4, 1))
        # On a fine quadratic mesh the solver's error would otherwise be the larger one.
        fine = self.order == 2 and len(self.model._mesh.vertices) > 30_000
        return _TOLERANCE * shielding * (0.3 if fine else 1.0)


def make_problem(
    model: HeadModel,
    source_model: Any = "auto",
    method: Any = "cg",
    order: int | None = None,
    threads: int = 1,
) -> Problem:
    """Fill in the defaults of options that `check_options` has passed."""
    shape = model._mesh.shape
    method = DiscontinuousGalerkin() if method == "dg" else method
    if order is None:
        order = 2 if shape.simplex and method == "cg" else 1
    if (shape.name, order) not in ELEMENTS:
        raise ValueError(
            f"order={order} is not supported on {shape.name}. The supported elements "
            f"and orders are {list(ELEMENTS)}."
        )
    if source_model == "auto" and (method, order) == ("cg", 2) and _is_folded(model):
        source_model = _SHEET_MULTIPOLE
    if isinstance(source_model, str):
        source_model = SOURCE_MODELS.get(source_model, Multipole)()
    return Problem(model, source_model, method, int(order), threads)


def _source_cells(model: HeadModel) -> Array:
    # A dipole cannot tell apart the brain's tissues that conduct alike.
    values = {tissue.conductivity for tissue in model.tissues if tissue.sources}
    allowed = [
        t._is_intracranial and t.conductivity in values or t.sources
        for t in model.tissues
    ]
    return np.array(allowed)[model._mesh.labels]


def _skull_vertices(model: HeadModel) -> Array:
    """Return the vertices on the bone's surface, or without bone on the brain's."""
    mesh = model._mesh
    bone = np.array([tissue._is_skull for tissue in model.tissues])
    inner = np.array([tissue._is_intracranial for tissue in model.tissues])
    faces = mesh.boundary((bone if bone.any() else inner)[mesh.labels])
    return mesh.vertices[np.unique(mesh.face_vertices(*faces))]


def _is_folded(model: HeadModel) -> bool:
    mesh = model._mesh
    if model._like_bem or not mesh.shape.simplex:
        return False
    a, b, c = mesh.vertices[mesh.face_vertices(*mesh.boundary(_source_cells(model))).T]
    areas = np.cross(b - a, c - a) / 2
    volume, area = np.sum(areas * a) / 3, np.linalg.norm(areas, axis=1).sum()
    return bool(2 * volume < _SHEET * area)


def _conductor(model: HeadModel, geometry: Geometry) -> Conductor:
    pairs: Array = np.array([np.broadcast_to(t.conductivity, 2) for t in model.tissues])
    kinds = model._mesh.labels.copy()
    kinds[model._tensor_cells] = len(pairs) + np.arange(len(model._tensors))
    tensors = np.concatenate([pairs[:, 1, None, None] * np.eye(3), model._tensors])
    excess = np.pad(pairs[:, 0] - pairs[:, 1], (0, len(model._tensors)))
    normals = None
    if model._normals is not None and excess.any():
        normals = unit_vectors(model._normals[geometry.parents].sum(axis=1))
    return make_conductor(kinds, tensors, excess, normals)
