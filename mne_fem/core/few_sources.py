"""The lead field of a handful of dipoles, by solving for them and not for channels.

A channel reads ``t . loads`` with ``K t = b``, which is ``b . u`` with ``K u = loads``.
"""

from itertools import compress

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats
from .._runtime.lanes import WIDE
from .._runtime.log import logger, stage
from .._runtime.threads import in_chunks
from ..head.tissue import insulators
from ..sensors.reciprocity import channel_blocks
from ..sensors.sensor_set import SensorSet
from ..solvers.batches import column_blocks
from ..solvers.blocks import new_block
from ..spaces.surface import LocatedPoints
from .cortex.correction import solve_correction
from .lead_field import TransferMatrix
from .stopping import relative_tolerance
from .system import System

# Nearly all of a dipole's energy is next to it, and the rest needs a lower tolerance.
_RTOL_FACTOR = 0.04
_CONTRAST = 50.0  # of brain to skull: beyond it, ever less current reaches the scalp
_COST_RATIO = 3  # the most that a block of dipoles costs, in blocks of channels


def are_few(system: System, sensors: list[SensorSet], count: int) -> bool:
    """Tell whether solving for the dipoles is cheaper than for the channels."""
    own = system.discretization
    # A coil would read the potential's rounding in a metal, times its conductivity.
    plain = not any(group.implanted for group in sensors)
    plain &= not own.space.conductor.metals.any()
    cheaper = _COST_RATIO * -(-3 * count // WIDE) < len(channel_blocks(sensors))
    return plain and cheaper and own.source_model == own.default_source_model


def solve_dipoles(
    system: System, sensors: list[SensorSet], dipoles: LocatedPoints, rotation: Floats
) -> Floats:
    """Return (n_channels, 3 n) for dipoles along the columns of ``rotation``."""
    n, discretization = len(dipoles.cells), system.discretization
    correction = solve_correction(discretization.head, discretization.space)
    rhs, usual = system.assemble(sensors), relative_tolerance(system.discretization)
    logger.info(
        f"{discretization.space.size:,} unknowns, solved for each of {n} sources"
    )
    tissues = discretization.head.tissues
    tissues = tuple(compress(tissues, ~insulators(tissues)))  # they have no cells
    least = min(np.min(tissue.conductivity) for tissue in tissues)
    brain = max(np.max(tissue.conductivity) for tissue in tissues if tissue.sources)
    rtol = _RTOL_FACTOR * usual * float(np.clip(_CONTRAST * least / brain, 1e-4, 1))
    blocks = column_blocks(rhs.sizes, system.row[-1])

    def readings(which: slice) -> Floats:
        block = blocks[which.start]
        b = rhs.assemble(block, system.row)[0].reshape(len(u), -1)
        b = b[:, : block.columns.stop - block.columns.start]
        parts = [slice(first, first + 4096) for first in range(0, len(b), 4096)]
        return np.sum([b[rows].T @ u[rows] for rows in parts], axis=0, dtype=float)

    with stage("Solves"):
        u = system.potentials(
            dipoles, sparse.block_diag([rotation] * n), rtol, correction
        )
        gain = np.vstack(list(in_chunks(readings, len(blocks), 1, system.threads)))
    if correction is not None:
        loads = discretization.sources.assembler.loads(dipoles, False)
        factors = np.asarray(correction.apply(dipoles, loads).magnetic)
        magnetic = np.repeat([group.magnetic for group in sensors], rhs.sizes)
        gain[magnetic] *= np.repeat(factors, 3)
    # With no solution in it, a transfer matrix gives what coils read of the dipole.
    empty = [new_block(len(rhs.rows))] * len(channel_blocks(sensors))
    primary = TransferMatrix(discretization, sensors, rhs.rows, empty, correction)
    return gain + primary.lead_field(dipoles, rotation, 1)
