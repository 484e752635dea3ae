"""A transfer matrix with its channels, and the Forward that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import mne
import numpy as np

from .._runtime.arrays import Floats
from .._runtime.log import collecting_warnings, stage
from ..core.lead_field import TransferMatrix
from ..core.validity import check_source_model
from ..spaces.surface import LocatedPoints
from .mne_private import guard_fif, new_forward
from .provenance.record import Record, solve_record, with_warnings, write_record
from .sources import PlacedSources, source_positions


@dataclass(frozen=True, eq=False)
class Solved:
    """All that a `Transfer` holds."""

    matrix: TransferMatrix
    info: mne.Info  # as in a Forward
    names: tuple[str, ...]  # in row order
    to_model: Floats  # (4, 4), from head coordinates
    provenance: Record = field(default_factory=dict)  # empty in an older release's file

    @property
    def record(self) -> Record:
        """How it was made, as far as that is known."""
        return self.provenance or solve_record(self.matrix.discretization)

    def only(self, names: Sequence[str]) -> "Solved":
        """Return the solutions of some channels, which are in the order of the rows."""
        picks = np.flatnonzero(np.isin(self.names, names))
        info = mne.pick_info(self.info, picks, verbose=False)
        return replace(self, matrix=self.matrix.only(picks), info=info, names=(*names,))

    def gain(self, places: LocatedPoints, threads: int) -> Floats:
        """Return the lead field along the head frame's axes, (n_channels, 3 n)."""
        rotation = self.to_model[:3, :3]
        gain = self.matrix.lead_field(places, rotation, threads)
        check_source_model(self.matrix, places, rotation, gain)
        return gain

    def forward(self, sources: PlacedSources, threads: int) -> mne.Forward:
        """Return the Forward of sources that have been placed."""
        with stage("Lead field"), collecting_warnings() as messages:
            gain = self.gain(sources.places, threads)
            record = with_warnings(self.record, messages)
            return as_forward(gain, self.names, self.info, sources.src, threads, record)


def as_forward(
    gain: Floats,
    names: Sequence[str],
    info: mne.Info,
    src: mne.SourceSpaces,
    threads: int,
    record: Record,
) -> mne.Forward:
    """Return the Forward that holds this matrix, and these very source spaces."""
    forward, info = new_forward(gain, list(names), threads), info.copy()
    positions = source_positions(src)
    forward.update(
        nchan=len(names),
        nsource=len(positions),
        info=info,
        src=src,
        source_nn=np.tile(np.eye(3), (len(positions), 1)),
        source_rr=positions,
        surf_ori=False,
        mri_head_t=info["mri_head_t"].copy(),
    )
    write_record(forward, record)
    return guard_fif(forward)
