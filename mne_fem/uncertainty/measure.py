"""The norm in which a source's error is measured.

It runs over the source's three orientations and the channels of one type. EEG is
average-referenced, and a gradiometer is multiplied by 0.02 m to stand beside a
magnetometer.

A few dozen sums of the channels with random signs have nearly the same norm as all of
them, and cost one block of solves. Unlike a choice of channels, they miss none.
"""

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import sparse

from .._runtime.arrays import Floats, Ints, aligned_zeros
from .._runtime.lanes import WIDE
from ..forward.job import Job
from ..sensors.reciprocity import channel_blocks
from ..sensors.sensor_set import SensorSet
from ..spaces.space import Currents, Space
from ..spaces.surface import LocatedPoints

_BASELINE = 0.02  # m
_CHUNK = 1024  # points


def weightings(job: Job, kind: str) -> dict[str, Floats]:
    """Return, by channel type, what turns a kind's rows into those that count.

    Each is (n_counted, n_channels). All MEG is one type. Bad channels do not count,
    unless a type has no others.
    """
    info = job.channels.info
    picks = [info.ch_names.index(name) for name in job.channels.names[kind]]
    chs = [info["chs"][pick] for pick in picks]
    types = np.array([mne.channel_type(info, pick) for pick in picks])
    rows = np.diag(np.where(types == "grad", _BASELINE, 1.0))
    good = np.array([ch["ch_name"] not in info["bads"] for ch in chs])
    plain = np.array([ch["coil_type"] != FIFF.FIFFV_COIL_EEG_BIPOLAR for ch in chs])
    types = np.where((types == "grad") | (types == "mag"), "meg", types)
    found = {}
    for name in dict.fromkeys(types.tolist()):
        own = types == name
        own &= good if good[own].any() else True
        found[name], common = rows[own], plain[own]
        if name == "eeg" and common.sum() > 1:
            found[name][common] -= found[name][common].mean(axis=0)
    return found


def norms(gain: Floats, weighting: Floats | None = None) -> Floats:
    """Return each point's norm, (n,), of a lead field, (n, 3, n_channels)."""
    if weighting is not None:
        gain = gain.reshape(-1, gain.shape[2]) @ weighting.T.astype(gain.dtype)
        gain = gain.reshape(-1, 3, len(weighting))
    return np.sqrt(np.einsum("nkc,nkc->n", gain, gain, dtype=float))


def sketch(weighting: Floats) -> Floats:
    """Return at most a block of rows that have about the same norm as these."""
    if len(weighting) <= WIDE:
        return weighting
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(weighting), WIDE))
    return np.sqrt(len(weighting) / WIDE) * np.linalg.qr(signs)[0].T @ weighting


@dataclass(frozen=True, eq=False)
class Sums(SensorSet):
    """Weighted sums of other channels, at most a block of them."""

    part: SensorSet
    weights: Floats  # (n_sums, n_channels)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def magnetic(self) -> bool:  # type: ignore[override]
        return self.part.magnetic

    @property
    def singular(self) -> bool:
        return self.part.singular

    @property
    def implanted(self) -> bool:
        return self.part.implanted

    def direct(self, space: Space, currents: Currents | None) -> sparse.csr_array:
        return sparse.csr_array(self.weights) @ self.part.direct(space, currents)

    def vector_potential(self, channels: slice, points: Floats) -> Floats | None:
        if not self.magnetic:
            return None
        total, own = (
            aligned_zeros((len(points), 3, WIDE), np.float32),
            self.weights[channels],
        )
        for _, block in channel_blocks([self.part]):
            mixing = np.zeros((WIDE, WIDE), np.float32)
            mixing[: block.stop - block.start, : len(own)] = own[:, block].T
            for start in range(0, len(points), _CHUNK):
                some = slice(start, start + _CHUNK)
                field = self.part.vector_potential(block, points[some])
                if field is None:
                    return None
                total[some] += (field.reshape(-1, WIDE) @ mixing).reshape(field.shape)
        return total

    def near_field(
        self,
        space: Space,
        dipoles: LocatedPoints,
        starts: Ints,
        nodes: Ints,
        loads: Floats,
    ) -> Floats | None:
        found = self.part.near_field(space, dipoles, starts, nodes, loads)
        return None if found is None else found @ self.weights.T
