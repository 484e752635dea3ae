"""The derivative of a lead field by the logarithm of a conductivity.

A channel's transfer field t solves ``K t = b``. Its derivative so solves

    K t' = b' - K' t,

with the same matrix and preconditioner. The lead field is ``R(t)``, where R is affine
and depends on the conductivities through the source model. K', b' and R' involve no
solve. They are taken from the code that assembles K, b and R, at conductivities
``exp(+-h)`` times the tissue's, and divided by ``2 sinh(h)``. That is exact for terms
proportional to a conductivity or to its inverse, and leaves about ``h^2`` of any other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from scipy import sparse

from ..._runtime.arrays import Floats
from ..._runtime.inputs import BemLike, InfoLike, SourcesLike, TransLike, Verbose
from ..._runtime.lanes import WIDE
from ..._runtime.log import log_level, stage
from ..._runtime.memory import check_memory
from ..._runtime.threads import count_threads, thread_budget
from ...core.lead_field import TransferMatrix
from ...core.system import System, channel_loads
from ...forward.job import Job
from ...head.model import HeadModel
from ...sensors.reciprocity import ChannelLoads, channel_blocks
from ...solvers.batches import Block, gather
from ...solvers.blocks import block_like, neutralise
from ...solvers.sweeps import Split, apply, split
from ...spaces.assembly import assemble
from ...spaces.space import Space
from ...spaces.surface import LocatedPoints
from ..jobs import corrected, make_forward_job, scaled
from ..scaling import conductivity_of

# Of the logarithm. It errs by 0.015 %, and a smaller one magnifies what the solver
# leaves in a cortex's correction.
_STEP = 0.03
# Derivatives are differences, and MEG's are small ones, so t must be better than a
# Forward needs. The key is whether the channels are coils.
_RTOL_FACTORS = {False: 0.5, True: 0.1}


def make_conductivity_jacobian(
    info: InfoLike,
    trans: TransLike,
    src: SourcesLike,
    model: HeadModel | BemLike,
    tissues: str | Sequence[str] | None = None,
    *,
    mindist: float = 0.0,
    verbose: Verbose = None,
    **options: Any,
) -> dict[str, mne.Forward]:
    """Compute the derivative of a Forward by each tissue's conductivity.

    Parameters
    ----------
    info, trans, src : object
        As for `make_forward_solution`.
    model : HeadModel | mne.bem.ConductorModel | list | path-like
        The head: anything that `make_forward_solution` takes as ``bem``.
    tissues : str | list of str | None
        The tissues' names. None means all.
    mindist : float
        The least distance of a source to the inner skull, in mm.
    verbose : bool | str | int | None
        The level of MNE's logger.
    **options : dict
        Any other argument of `make_forward_solution`, such as ``meg=False``.

    Returns
    -------
    jacobian : dict of mne.Forward
        By tissue, the derivative of the lead field by the natural logarithm of its
        conductivity, in the lead field's units. A hundredth of it is the change when
        the tissue conducts 1 % better. An anisotropic tissue is scaled as a whole.

    See Also
    --------
    make_forward_family : Forwards for changes that are not small.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> slopes = mne_fem.make_conductivity_jacobian(info, trans, src, model, meg=False)
    >>> sorted(slopes)
    ['brain', 'scalp', 'skull']
    >>> per_percent = 0.01 * slopes["skull"]["sol"]["data"]
    """
    with log_level(verbose), thread_budget(options.get("n_jobs")):
        job = make_forward_job(info, trans, model, options, mindist)
        head = job.discretization.head
        if tissues is None:
            tissues = [tissue.name for tissue in head.tissues]
        many = isinstance(tissues, Iterable) and not isinstance(tissues, str)
        names: list[Any] = [*tissues] if many else [tissues]
        for name in names:
            conductivity_of(head, name)
        if not names:
            raise ValueError("tissues is empty. Name some, or pass None for all.")
        sources = job.place(src, mindist)
        job = corrected(scaled(job, {}))
        sensors = list(job.sensors.values())
        blocks = channel_blocks(sensors)
        check_memory(
            1,
            12 * WIDE * len(blocks) * job.discretization.space.size
            + 48 * (len(names) + 1) * len(job.names) * len(sources.places.cells),
            job=f"The derivatives by {len(names)} conductivities",
            remedy="Ask for fewer tissues or channels at a time",
        )
        system = job.system()
        rtols = [
            rtol * _RTOL_FACTORS[group.magnetic]
            for group, rtol in zip(sensors, system.rtols(sensors), strict=True)
        ]
        rhs = replace(system.assemble(sensors), whole=True)
        with stage("Solves"):
            fields = {
                (block.group, block.columns.start): whole
                for block, (_, whole) in system.solve(rhs, rtols, sensors)
            }
        jacobian = {}
        for name in dict.fromkeys(names):
            with stage(f"Derivative by {name}"):
                gain = _derivative(job, system, fields, name, sources.places)
                record = {**job.record(), "derivative": name}
                jacobian[name] = job.as_forward(gain, sources.src.copy(), record)
        return jacobian


@dataclass(frozen=True, eq=False)
class _Sensitivities:
    """The right-hand sides ``b' - K' t``, as `RightHandSides`."""

    sides: list[ChannelLoads]  # at the higher and at the lower conductivity
    change: Split  # K'
    fields: dict[tuple[int, int], Floats]  # t, by a block's group and first column

    @property
    def sizes(self) -> list[int]:
        return self.sides[0].sizes

    def assemble(
        self, block: Block, row: tuple[int, ...]
    ) -> tuple[Floats, Callable[[Floats], list[Floats]]]:
        field, step = self.fields[block.group, block.columns.start], np.sinh(_STEP)
        (up, keep_up), (down, keep_down) = (s.assemble(block, row) for s in self.sides)
        b = block_like(field)
        apply(self.change, field, b, np.empty((1, *row)))
        b[:] = (up - down) / (2 * step) - b
        neutralise(b, *self.sides[0].scalp_mean)
        return b, lambda x: keep_up(field + step * x) + keep_down(field - step * x)


def _derivative(
    job: Job,
    system: System,
    fields: dict[tuple[int, int], Floats],
    name: str,
    places: LocatedPoints,
) -> Floats:
    """Return the lead field's derivative, given each block's transfer fields."""
    jobs, step = (
        [scaled(job, {name: np.exp(h)}) for h in (_STEP, -_STEP)],
        np.sinh(_STEP),
    )
    sides = [
        channel_loads(near.discretization, list(near.sensors.values())) for near in jobs
    ]
    change = _stiffness_change(*(near.discretization.space for near in jobs))
    rhs = _Sensitivities(sides, split(change / (2 * step)), fields)
    solved = list(system.solve(rhs, system.rtols([*job.sensors.values()])))
    gain, lower = (
        TransferMatrix(
            near.discretization,
            side.sensors,
            side.rows,
            gather((b, r[i]) for b, r in solved),
        )
        .corrected(job.known)
        .lead_field(places, job.rotation, job.threads)
        for i, (near, side) in enumerate(zip(jobs, sides, strict=True))
    )
    gain -= lower
    gain /= 2 * step
    return gain


def _stiffness_change(high: Space, low: Space) -> sparse.csr_array:
    """Return the difference of two matrices on one mesh."""
    threads = count_threads(None)
    if not high.continuous:  # whose faces couple the cells
        return high.stiffness(threads) - low.stiffness(threads)
    differs = (high.conductor.tensors != low.conductor.tensors).any(axis=(1, 2))
    cells, shape = np.flatnonzero(differs[high.conductor.kinds]), (high.size,) * 2
    first, second = (
        assemble(s.local_stiffness(cells), shape, threads) for s in (high, low)
    )
    return first - second
