"""A lead field: the product of sparse loads and the rows of a transfer matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel
from .._runtime.lanes import NARROW, WIDE, double, like, narrow, store
from .._runtime.log import with_progress
from .._runtime.threads import in_chunks
from ..geometry.search import morton_order
from ..sensors.derived import derive
from ..sensors.reciprocity import channel_blocks
from ..sensors.sensor_set import SensorSet
from ..solvers.blocks import new_block
from ..source_models.protocol import Loads, SourceAssembler
from ..spaces.surface import LocatedPoints
from .cortex.correction import Correction, solve_correction
from .discretization import Discretization

# Three sums over a whole row of a block would not fit in AVX2's registers.
_PIECES = WIDE // NARROW, NARROW


@dataclass(frozen=True, eq=False)
class TransferMatrix:
    """The rows that the source model can load, for some sensors."""

    discretization: Discretization
    sensors: Sequence[SensorSet]
    rows: Ints  # (n_rows,), numbered as in `Loads`, sorted
    blocks: Sequence[Floats]  # (n_rows, WIDE) each, as `channel_blocks` lists them
    correction: Correction | None = None  # which a cortex needs for any lead field

    @cached_property
    def _slots(self) -> Ints:
        """Where each row is kept, or -1. All rows beyond the last share its -1."""
        slots = np.full(self.rows[-1] + 2, -1, np.int32)
        slots[self.rows] = np.arange(len(self.rows))
        return slots

    def only(self, channels: Ints) -> "TransferMatrix":
        """Return the matrix of some channels. A set of coils cannot be divided."""
        sensors, blocks, first, given = [], [], 0, iter(self.blocks)
        for group in self.sensors:
            old = [next(given) for _ in channel_blocks([group])]
            own = (
                channels[(channels >= first) & (channels < first + len(group))] - first
            )
            first += len(group)
            if not len(own):
                continue
            sensors.append(derive([group], np.column_stack([own, 0 * own - 1])))
            if sensors[-1] is group:
                blocks += old
                continue
            new = [new_block(len(self.rows)) for _ in channel_blocks(sensors[-1:])]
            for i, k in enumerate(own):
                new[i // WIDE][:, i % WIDE] = old[k // WIDE][:, k % WIDE]
            blocks += new
        return replace(self, sensors=sensors, blocks=blocks)

    @staticmethod
    def join(parts: Sequence["TransferMatrix"]) -> "TransferMatrix":
        """Return one matrix with the channels of several, of one discretisation."""
        rows, blocks = np.unique(np.concatenate([part.rows for part in parts])), []
        for part in parts:
            for block in part.blocks:
                if len(part.rows) < len(rows):
                    own, block = block, new_block(len(rows))
                    block[np.searchsorted(rows, part.rows)] = own
                blocks.append(block)
        sensors = [group for part in parts for group in part.sensors]
        return replace(parts[0], sensors=sensors, rows=rows, blocks=blocks)

    def corrected(self, known: Correction | None = None) -> "TransferMatrix":
        """Return the matrix with the correction for its cortex, if it has one."""
        head, space = self.discretization.head, self.discretization.space
        return replace(self, correction=solve_correction(head, space, known))

    def lead_field(
        self,
        dipoles: LocatedPoints,
        rotation: Floats,
        threads: int,
        assembler: SourceAssembler | None = None,
    ) -> Floats:
        """Return (n_channels, 3 n) for dipoles along the columns of ``rotation``.

        An ``assembler`` takes the place of the source model's.
        """
        sources = self.discretization.sources
        assert sources.fitted or self.correction is not None
        own = assembler or sources.assembler
        assemblers = [
            sources.nodal_assembler if group.singular and not assembler else own
            for group in self.sensors
        ]
        n, size = len(dipoles.cells), own.chunk
        result = np.empty((n, 3, sum(map(len, self.sensors))))
        # Neighbours load the same rows, which then stay in the cache.
        order = morton_order(dipoles.positions) if n > size else np.arange(n)

        def fill(chunk: slice) -> None:
            part = self._product(dipoles.take(order[chunk]), assemblers)
            if not np.isfinite(part.sum()):
                raise RuntimeError("The lead field is not finite. Check the mesh.")
            result[order[chunk]] = rotation.T @ part

        chunks = in_chunks(fill, n, size, threads)
        for _ in with_progress(chunks, -(-n // size), "Lead field"):
            pass
        return result.reshape(3 * n, result.shape[2]).T

    def _product(
        self, dipoles: LocatedPoints, assemblers: Sequence[SourceAssembler]
    ) -> Floats:
        discretization, blocks, assembler = self.discretization, iter(self.blocks), None
        magnetic = any(group.magnetic for group in self.sensors)
        result = np.empty((len(dipoles.cells), 3, sum(map(len, self.sensors))))
        part, rest = np.empty((len(result), 3, WIDE)), result
        for group, wanted in zip(self.sensors, assemblers, strict=True):
            if assembler is not wanted:
                assembler, loads = wanted, wanted.loads(dipoles, magnetic)
                if self.correction is not None:
                    loads = self.correction.apply(dipoles, loads)
                starts, slots, weights = self._kept(loads)
            own, rest = np.split(rest, [len(group)], axis=2)
            for _, channels in channel_blocks([group]):
                block = next(blocks).reshape(-1, *_PIECES)
                _multiply(starts, slots, weights, block, part.reshape(-1, 3, *_PIECES))
                field = group.vector_potential(channels, dipoles.positions)
                if field is not None:
                    part += loads.moments @ field.astype(float)
                own[..., channels] = part[..., : channels.stop - channels.start]
            if group.magnetic and loads.magnetic is not None:
                own *= loads.magnetic[:, None, None]
            near = group.near_field(discretization.space, dipoles, *loads[:3])
            if near is not None:
                own += near
        return result

    def _kept(self, loads: Loads) -> tuple[Ints, Ints, Floats]:
        """Return the starts, slots and weights of the entries that are read."""
        starts, weights = loads.starts, loads.weights
        slots = self._slots.take(loads.rows, mode="clip")
        if not (read := slots >= 0).all():
            if (loads.rows[~read] < self.discretization.space.size).any():
                raise RuntimeError(
                    "The transfer matrix lacks rows that these sources need. Earlier "
                    "releases kept only those of the source tissue: make it again."
                )
            starts = np.append(0, np.cumsum(read))[starts]
            slots, weights = slots[read], weights[read]
        # Unsigned, so that no index is tested for counting from the end.
        return starts.astype(np.uint64), slots.view(np.uint32), weights


@kernel
def _multiply(
    starts: Ints, slots: Ints, weights: Floats, block: Floats, result: Floats
) -> None:
    for m in range(len(result)):
        for p in range(block.shape[1]):
            x = y = z = like(narrow(result, (m, 0, p)), 0)
            k = starts[m]
            while k < starts[m + 1]:
                row = double(narrow(block, (slots[k], p)))
                x += weights[k, 0] * row
                y += weights[k, 1] * row
                z += weights[k, 2] * row
                k += np.uint64(1)
            store(result, (m, 0, p), x)
            store(result, (m, 1, p), y)
            store(result, (m, 2, p), z)
