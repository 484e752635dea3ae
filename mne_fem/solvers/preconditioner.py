"""What conjugate gradients need of a matrix and its approximate inverse."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from .._runtime.arrays import Floats, Ints
from .._runtime.lanes import WIDE
from . import sweeps
from .blocks import Workspace
from .fused import Goal


class Preconditioner(ABC):
    """A matrix, by default a `sweeps.Split`, with its approximate inverse."""

    matrix: Any
    max_iterations: int
    row: tuple[int, ...] = (WIDE,)  # the shape of a block's rows

    @abstractmethod
    def __call__(self, b: Floats, x: Floats) -> None:
        """Set ``x`` to an approximate solution for ``b``."""

    def apply(self, x: Floats, y: Floats, dots: Floats) -> None:
        """Set ``y = matrix @ x``, and ``dots``, one row, to the columns' ``x . y``."""
        sweeps.apply(self.matrix, x, y, dots)

    def true_residual(self, x: Floats, b: Floats, r: Floats) -> None:
        """Set ``r = b - matrix @ x``."""
        sweeps.true_residual(self.matrix, x, b, r)

    def fused_iteration(
        self, b: Floats, goal: Goal, proceed: Callable[[Ints], bool], work: Workspace
    ) -> tuple[Floats, Floats, Floats] | None:
        """Return `fused.iterate` for this preconditioner, if it has such a form."""
        return None
