"""Whether the tissues that share cells conduct alike enough to be homogenised."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._runtime.arrays import Floats
from .head import Head
from .partial_volumes import MAX_CONTRASTS
from .tissue import Tissue, barriers, each, is_intracranial, mean_conductivity

# By tissue name, the least and the greatest factor on its conductivity.
Spans: TypeAlias = Mapping[str, Sequence[float] | Floats]

# A mesh serves up to this many times the contrast at which the mesher parts tissues.
_SLACK = 2


class Contrast(NamedTuple):
    """Two tissues that share cells."""

    excess: float  # their ratio, over the limit in `MAX_CONTRASTS`
    ratio: float = 1.0
    better: str = ""
    poorer: str = ""

    def refusal(self, remedy: str) -> ValueError:
        """Return the error for a head that cannot be meshed for this contrast."""
        return ValueError(
            f"{self.better!r} would conduct {self.ratio:.3g} times as well as "
            f"{self.poorer!r}, but they share the cells of this mesh, which holds up "
            f"to {_SLACK * self.ratio / self.excess:.0f} times. {remedy}."
        )


def conductivity_bounds(tissues: Sequence[Tissue], spans: Spans | None) -> Floats:
    """Return each tissue's least and greatest mean conductivity, (n, 2), S/m."""
    factors = [(spans or {}).get(tissue.name, (1, 1)) for tissue in tissues]
    return np.asarray(each(tissues, mean_conductivity)[:, None] * np.array(factors))


def worst_contrast(head: Head, spans: Spans | None = None) -> Contrast:
    """Return the pair of tissues that is farthest beyond its limit."""
    worst, (low, high) = Contrast(0.0), conductivity_bounds(head.tissues, spans).T
    bone = barriers(head.tissues)
    for index, tissues in enumerate(head.maps):
        brain, held = not index and head.resolved_cells is not None, tissues.present
        if not brain and (held & bone).any():  # the spinal canal is far from all else
            held = held & ~each(head.tissues, is_intracranial)
        ratios = np.outer(high * held, held / low) * ~np.eye(len(held), dtype=bool)
        names = (head.tissues[k].name for k in divmod(ratios.argmax(), len(held)))
        excess = ratios.max() / MAX_CONTRASTS[0 if brain else 1]
        worst = max(worst, Contrast(float(excess), float(ratios.max()), *names))
    return worst


def new_contrast(
    head: Head, before: Head | None = None, spans: Spans | None = None
) -> Contrast | None:
    """Return a contrast that is too great for the mesh, unless it was so before."""
    worst = worst_contrast(head, spans)
    old = 0.0 if before is None else worst_contrast(before).excess
    return worst if worst.excess > max(_SLACK, old) else None
