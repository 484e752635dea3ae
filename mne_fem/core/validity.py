"""Telling when a chosen source model is used where it does not hold.

That depends on the cells, the contrasts and the sensors, so no distance marks it. The
default model holds up to any interface, and can read the same transfer matrix. So the
two are compared, for a sample of the sources.
"""

import numpy as np

from .._runtime.arrays import Floats
from .._runtime.log import warn
from .._runtime.threads import count_threads
from ..source_models.table import traits
from ..spaces.surface import LocatedPoints
from .lead_field import TransferMatrix

_SAMPLE = 512  # the most sources that are compared
_LIMIT = 0.05  # the relative difference at which a source counts as wrong


def check_source_model(
    matrix: TransferMatrix, dipoles: LocatedPoints, rotation: Floats, gain: Floats
) -> None:
    """Warn if this lead field is far from the default source model's."""
    discretization, n = matrix.discretization, len(dipoles.cells)
    if discretization.source_model == discretization.default_source_model or not n:
        return
    default = discretization.sources.default_assembler
    extra = default.reach & ~discretization.sources.assembler.reach
    if not np.isin(discretization.space.dofs[extra], matrix.rows).all():
        return
    picks = np.unique(np.linspace(0, n - 1, _SAMPLE).astype(int))
    some = dipoles.take(picks)
    true = matrix.lead_field(some, rotation, count_threads(None), default)
    true = true.reshape(len(gain), -1, 3)
    differences = gain.reshape(len(gain), n, 3)[:, picks] - true
    errors, first = np.zeros(len(picks)), 0
    for group in matrix.sensors:
        rows, first = slice(first, first + len(group)), first + len(group)
        own, exact = (np.linalg.norm(a[rows], axis=(0, 2)) for a in (differences, true))
        # A source that the sensors hardly see is judged by the typical one.
        errors = np.maximum(
            errors, own / np.maximum(exact, 0.3 * np.median(exact) + 1e-300)
        )
    if (far := errors > _LIMIT).any():
        depth = np.median(discretization.sources.depth(some.positions[far]))
        name = traits(discretization.source_model).name
        warn(
            f"The source model {name!r} does not hold "
            f"for {far.sum()} of the {len(picks)} sources that were checked: it is "
            f"{_LIMIT:.0%} to {errors.max():.0%} from the default model. They lie "
            f"about {1e3 * depth:.1f} mm inside the source tissue. Leave source_model "
            'at "auto", or use a finer mesh.'
        )
