"""The right-hand sides of a transfer matrix: one for each channel, by reciprocity.

A channel reads ``b . u`` off the solution of ``K u = loads``. K is symmetric, so that
is also ``t . loads`` with ``K t = b``. The rows of a transfer matrix hold t, and what
the channel reads off the analytic part of a subtraction model's potential.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints, Mask, aligned_zeros, sparse_zeros
from .._runtime.threads import count_threads
from ..solvers.batches import Block, column_blocks
from ..solvers.blocks import Matrix, compress, multiply, neutralise
from ..spaces.space import Space, components
from ..spaces.straight import StraightCurrents
from .sensor_set import SensorSet


def channel_blocks(sensors: Sequence[SensorSet]) -> list[Block]:
    """Return the number of the sensor set, and its channels, for each wide block."""
    return column_blocks(map(len, sensors))


@dataclass(eq=False)
class ChannelLoads:
    """The channels' right-hand sides, as `RightHandSides`."""

    sensors: Sequence[SensorSet]
    direct: list[sparse.csr_array]  # per sensor set
    scalp_mean: tuple[Ints, Floats]
    samples: Floats  # (n_samples, 3), where the coils' vector potential is needed, m
    chain: list[Matrix]  # maps the samples to the right-hand side
    mixed: StraightCurrents | None  # as `chain`, for cells with several tissues
    # What to keep: unknowns for loads, unknowns for values, and samples' components.
    kept: tuple[Ints, Ints, Ints]
    rows: Ints  # all that is kept, as sorted row numbers
    readable: Mask  # per kept value: whether the coils may read it
    whole: bool = False  # whether the solutions themselves are kept as well

    @property
    def sizes(self) -> list[int]:
        """The number of channels in each sensor set."""
        return list(map(len, self.sensors))

    def assemble(
        self, block: Block, row: tuple[int, ...]
    ) -> tuple[Floats, Callable[[Floats], list[Floats]]]:
        """Return a block, and what gives its kept rows and perhaps its solution."""
        index, channels = block
        group, direct = self.sensors[index], self.direct[index][channels].tocoo()
        (loads, values, samples), width = self.kept, row[-1]
        rows = aligned_zeros((len(self.rows), *row), np.float32)
        potential = (
            group.vector_potential(channels, self.samples) if group.magnetic else None
        )
        if potential is None:
            b = sparse_zeros((direct.shape[1], *row), np.float32)
        else:
            b = potential = np.ascontiguousarray(potential[..., :width]).reshape(
                -1, *row
            )
            rows[len(loads) + len(values) :] = b[samples]
            for matrix in self.chain:
                b = multiply(matrix, b)
            if self.mixed is not None:
                self.mixed.add_product(potential, b)
        before = b[values]
        b.reshape(-1, width)[direct.col, direct.row] += direct.data
        # Taking away the mean over the scalp is EEG's reference. For MEG it only
        # removes the quadrature error that would leave the system without a solution.
        neutralise(b, *self.scalp_mean)
        read = rows[len(loads) : len(loads) + len(values)]
        np.subtract(b[values], before, out=read)
        if group.magnetic:
            read[~self.readable] = 0

        def keep(x: Floats) -> list[Floats]:
            # Loads sum to zero, so a constant is free, and would only cost digits.
            offset = x[loads[:: max(1, len(loads) // 1000)]].mean(axis=0)
            for first in range(0, len(loads), 4096):
                kept = x.take(loads[first : first + 4096], axis=0)
                np.subtract(
                    kept,
                    offset,
                    out=rows[first : first + len(kept)],
                    casting="same_kind",
                )
            return [rows, x] if self.whole else [rows]

        return b, keep


def assemble_rhs(
    space: Space,
    sensors: Sequence[SensorSet],
    *,
    sources: Mask,
    reach: Mask,
    singular: bool,
) -> ChannelLoads:
    """Prepare the channels' right-hand sides.

    ``sources`` and ``reach`` mask the cells that may hold a dipole and get its loads.
    """
    geometry = space.geometry
    magnetic = any(group.magnetic for group in sensors)
    currents = space.currents(count_threads(None)) if magnetic else None
    sampled = currents.nodes if currents else np.empty(0, int)
    direct = [group.direct(space, currents) for group in sensors]
    for matrix in direct:
        matrix.sum_duplicates()

    loaded, read, inner = np.zeros((3, space.size), bool)
    loaded[space.dofs[reach]] = inner[space.dofs[sources]] = True
    samples = np.empty(0, int)
    if singular:
        for dofs in (space.scalp_mean[0], *(matrix.indices for matrix in direct)):
            read[dofs] = loaded[dofs]
        samples = np.flatnonzero(geometry.nodes_of(reach)[sampled])
    loads, values = np.flatnonzero(loaded), np.flatnonzero(read)
    fields = components(sampled[None, samples])[0]
    return ChannelLoads(
        sensors,
        direct,
        space.scalp_mean,
        geometry.nodes[sampled],
        [compress(matrix) for matrix in currents.chain] if currents else [],
        currents.mixed if currents else None,
        (loads, values, components(samples[None])[0]),
        np.concatenate([loads, space.size + values, 2 * space.size + fields]),
        # Next to a dipole, nodal values of its potential say nothing of its integral.
        ~inner[values],
    )
