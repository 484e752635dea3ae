"""A head's finite element space and its sources: all that is decided before a solve."""

from dataclasses import dataclass, fields
from functools import cached_property

from .._runtime.log import logger
from .._runtime.spelling import argument
from .._runtime.threads import side_by_side
from ..elements.lagrange import ELEMENTS
from ..head.conductivity import without_insulators
from ..head.head import Head
from ..head.unfitted import UnfittedHead
from ..sensors.complete_electrode import CompleteElectrodeSpace, SizedElectrodes
from ..source_models.protocol import SourceModel
from ..source_models.table import SOURCE_MODELS, traits
from ..spaces.continuous import ContinuousSpace
from ..spaces.discontinuous import DiscontinuousSpace
from ..spaces.geometry import make_geometry
from ..spaces.space import Space
from .conduction import conductor_of, with_normals
from .method import DiscontinuousGalerkin
from .sources.domain import SourceDomain
from .sources.fitted import FittedSources
from .sources.unfitted import UnfittedSources


@dataclass(frozen=True, eq=False)
class Discretization:
    """A head, and how it is discretised.

    The space and the sources are built on first use, so that a job that would not fit
    in memory can be refused before then.
    """

    head: Head
    source_model: SourceModel
    method: str | DiscontinuousGalerkin  # "cg" is the only string
    order: int
    electrodes: SizedElectrodes | None = None  # they add a term to the stiffness matrix
    # One that differs only in conductivities, whose elements and laminates are used.
    like: "Discretization | None" = None

    def __reduce__(self) -> tuple[object, ...]:
        # The cached parts are large, hold closures, and can be made again.
        return Discretization, tuple(getattr(self, f.name) for f in fields(self)[:-1])

    @property
    def continuous(self) -> bool:
        """Whether the method is continuous Galerkin."""
        return self.method == "cg"

    @property
    def predicted_size(self) -> int:
        """About how many unknowns the space will have."""
        mesh = self.head.mesh
        return (
            len(mesh.vertices) if self.continuous else mesh.cells.size
        ) * self.order**3

    @cached_property
    def space(self) -> Space:
        """The unknowns."""
        head, mesh = self.head, self.head.mesh
        if self.like is not None and self.like.head.mesh is mesh:
            geometry = self.like.space.geometry
            conductor = conductor_of(head, (self.like.head, self.like.space.conductor))
        else:
            if isinstance(head, UnfittedHead):
                _ = head.fractions  # which keeps all threads busy, as the rest does not
            conductor, geometry = side_by_side(
                lambda: conductor_of(head),
                lambda: make_geometry(mesh, ELEMENTS[mesh.shape.name, self.order]),
            )
        conductor = with_normals(conductor, head, geometry)
        if isinstance(dg := self.method, DiscontinuousGalerkin):
            conductor = conductor.per_cell(geometry.cell_nodes)
            return DiscontinuousSpace(geometry, conductor, dg.penalty, dg.conservative)
        if self.electrodes is not None:
            return CompleteElectrodeSpace(geometry, conductor, self.electrodes)
        return ContinuousSpace(geometry, conductor)

    @cached_property
    def sources(self) -> SourceDomain:
        """Where dipoles may lie, and their loads."""
        return _kind(self.head)(self.head, self.space, self.source_model)

    @property
    def default_source_model(self) -> SourceModel:
        """What "auto" means for this head and element."""
        return _kind(self.head).default_model(self.head, self.order)


def discretize(
    head: Head,
    source_model: str | SourceModel = "auto",
    method: str | DiscontinuousGalerkin = "cg",
    order: int | None = None,
) -> Discretization:
    """Fill in the defaults of options that `check_options` has passed."""
    head, shape = without_insulators(head), head.mesh.shape
    method = DiscontinuousGalerkin() if method == "dg" else method
    if order is None:
        order = 2 if shape.simplex and method == "cg" else 1
    if (shape.name, order) not in ELEMENTS:
        raise ValueError(
            f"order={order} is not supported on {shape.name}. The supported elements "
            f"and orders are {list(ELEMENTS)}."
        )
    if isinstance(source_model, str) and source_model != "auto":
        source_model = SOURCE_MODELS[source_model]()
    singular = not isinstance(source_model, str) and traits(source_model).singular
    if head.maps and (singular or method != "cg"):
        cause = "A subtraction source model" if singular else 'method="dg"'
        resolved, head = _kind(head) is UnfittedSources, head.fitted()
        if resolved and head.folded:
            raise ValueError(
                f"{cause} cannot follow a cortex that cuts through the cells, and "
                "would be about 20 % wrong. Leave source_model and method at their "
                f"defaults, or make the model with {argument('cortex', False)} or "
                f"{argument('elements', 'hexahedra')}."
            )
        logger.info(f"{cause} gives each cell the tissue at its centre.")
    if isinstance(source_model, str):
        source_model = _kind(head).default_model(head, order)
    return Discretization(head, source_model, method, int(order))


def _kind(head: Head) -> type[SourceDomain]:
    """Tell whether the mesh follows the source tissue, or that cuts through cells."""
    return FittedSources if head.resolved_cells is None else UnfittedSources
