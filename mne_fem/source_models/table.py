"""The source models by name, and what other parts may ask of one."""

from typing import NamedTuple

from .._runtime.arrays import Mask
from ..spaces.space import Space
from .localized_subtraction import LocalizedSubtraction
from .multipole import Multipole
from .partial_integration import PartialIntegration
from .projected_subtraction import ProjectedSubtraction
from .protocol import SourceAssembler, SourceModel
from .subtraction import Subtraction
from .venant import Venant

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


class Traits(NamedTuple):
    """What holds for a kind of source model, whatever its parameters."""

    name: str
    discontinuous: bool  # whether it works in a discontinuous space
    singular: bool  # whether it has an analytic part


def traits(model: SourceModel | type[SourceModel]) -> Traits:
    """Describe a source model or its class."""
    return Traits(model._name, model._discontinuous, model._singular)


def prepare(model: SourceModel, space: Space, sources: Mask) -> SourceAssembler:
    """Set a source model up for dipoles in the cells of this mask."""
    return model._prepare(space, sources)
