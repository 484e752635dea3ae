"""What every source model provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from .._runtime.arrays import Floats, Ints, Mask
from ..spaces.space import Space
from ..spaces.surface import LocatedPoints


class Loads(NamedTuple):
    """Sparse weights on the rows of a transfer matrix, for three unit dipoles a point.

    With n unknowns, row i takes a load on unknown i. A subtraction model has two more
    kinds: row ``n + i`` takes the analytic potential at unknown i, and row
    ``2 n + 3 j + k`` the analytic current's moment along axis k at node j.
    """

    starts: Ints  # (n_points + 1,)
    rows: Ints  # (n_entries,)
    weights: Floats  # (n_entries, 3)
    # The primary current that closes the volume current, (n_points, 3, 3).
    moments: Floats
    magnetic: Floats | None = None  # (n_points,), a factor on what coils read


class SourceAssembler(NamedTuple):
    """A source model, set up for one space."""

    reach: Mask  # (n_cells,), the cells that any dipole may load
    # Takes the dipoles, and whether any channel reads currents.
    loads: Callable[[LocatedPoints, bool], Loads]
    chunk: int = 512  # points per call


class SourceModel(ABC):
    """A way to put a point dipole into a finite element space."""

    _name: ClassVar[str]
    _discontinuous: ClassVar[bool] = True  # whether it works in a discontinuous space
    _singular: ClassVar[bool] = False  # whether it has an analytic part

    @abstractmethod
    def _prepare(self, space: Space, sources: Mask) -> SourceAssembler:
        """Set up for dipoles in the cells of this mask."""
