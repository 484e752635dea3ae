"""Forwards for any conductivities within stated ranges.

The lead fields of a range span few dimensions: about ten for a skull that varies
fifteenfold and a scalp that varies threefold. So each is a weighted sum of a few that
were solved for, a reduced basis as in Maksymenko et al. (2020). The weights are those
that give the same sum for a cheap surrogate, so they hold for any element, source model
and rule for mixing tissues. The next solution is made where the surrogate's sum is
worst, and is first used to measure the true error there.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import mne
import numpy as np

from ..._runtime.arguments import check_number
from ..._runtime.arrays import Floats
from ..._runtime.inputs import BemLike, InfoLike, SourcesLike, TransLike, Verbose
from ..._runtime.log import collecting_warnings, log_level, logger, stage
from ..._runtime.memory import check_memory
from ..._runtime.tables import Summary
from ..._runtime.threads import count_threads, in_chunks, thread_budget
from ...forward.job import Job
from ...forward.provenance.record import Record, with_warnings
from ...forward.solved import as_forward
from ...head.model import HeadModel
from ...spaces.surface import LocatedPoints
from ..jobs import corrected, make_forward_job, scaled, solve_gains, spanning
from ..measure import norms, weightings
from ..scaling import check_range, conductivity_of
from .surrogate import Surrogate, make_surrogates, relative

_MIN_TOLERANCE, _MAX_SNAPSHOTS = 0.02, 60
_RTOL_FACTOR = 0.2  # the solver's error is not smooth, and the sums would magnify it
_CHUNK = 64  # sources whose sums stay in the cache


@dataclass(eq=False)
class _Basis:
    """One kind of sensor's lead fields, (n_sources, 3, n_channels), over the cube."""

    surrogate: Surrogate
    gains: list[Floats] = field(default_factory=list)

    def fill(self, point: Floats, gain: Floats, threads: int) -> None:
        """Set ``gain`` to the lead field at a point of the cube."""
        weights = self.surrogate.weights(point).astype(np.float32)

        def part(chunk: slice) -> None:
            total = weights[0] * self.gains[0][chunk]
            for weight, known in zip(weights[1:], self.gains[1:], strict=True):
                total += weight * known[chunk]
            gain[chunk] = total

        list(in_chunks(part, len(gain), _CHUNK, threads))

    def add(
        self, point: Floats, gain: Floats, weighting: Floats, threads: int
    ) -> float:
        """Add a snapshot to the basis, and return its error in the basis before."""
        single, error = gain.astype(np.float32), np.inf
        if self.gains:
            missed = np.empty_like(single)
            self.fill(point, missed, threads)
            missed -= single
            error = float(relative(norms(missed, weighting), norms(single, weighting)))
        self.gains.append(single)
        self.surrogate.choose(point)
        return error


@dataclass(frozen=True, eq=False, repr=False)
class ForwardFamily(Summary):
    """The Forwards of one head for ranges of conductivities. It is immutable.

    Make one with `make_forward_family`.

    Attributes
    ----------
    error : float
        The error that 99 % of the sources stayed under, in percent, against a direct
        solution at the conductivities where it was expected to be largest. That
        solution was then taken in, so the error is now smaller.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> family = mne_fem.make_forward_family(
    ...     info, trans, src, model, {"skull": (0.005, 0.01)}, meg=False
    ... )
    >>> family.ranges
    {'skull': (0.005, 0.01)}
    """

    error: float
    _ranges: dict[str, tuple[float, float]]
    _own: dict[str, float]  # the model's conductivities
    _parts: tuple[_Basis, ...]
    _info: mne.Info
    _names: tuple[str, ...]
    _src: mne.SourceSpaces
    _record: Record

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest conductivity of each tissue that may vary, in S/m."""
        return dict(self._ranges)

    def _summary(self) -> dict[str, str]:
        size = sum(p.nbytes for part in self._parts for p in part.gains)
        ranges = [f"{n} {a:g} to {b:g}" for n, (a, b) in self._ranges.items()]
        return {
            "Ranges": ", ".join(ranges) + " S/m",
            "Channels": f"{len(self._names)} channels",
            "Sources": f"{len(self._parts[0].gains[0])} sources",
            "Error": f"within {self.error:.2g} %",
            "Size": f"{size / 1e6:.1f} MB",
        }

    def make_forward(
        self, conductivity: Mapping[str, float], *, n_jobs: int | None = None
    ) -> mne.Forward:
        """Return the Forward for some conductivities. It solves nothing.

        Parameters
        ----------
        conductivity : dict
            Values in S/m by tissue name, within `ranges`. A tissue that is left out
            has the model's own.
        n_jobs : int | None
            The number of threads. None uses every core.

        Returns
        -------
        fwd : mne.Forward
            As from `make_forward_solution`.

        Examples
        --------
        >>> info, trans, src, model = mne_fem.datasets.load_example()
        >>> family = mne_fem.make_forward_family(
        ...     info, trans, src, model, {"skull": (0.005, 0.01)}, meg=False
        ... )
        >>> family.make_forward({"skull": 0.008})["nchan"]
        64
        """
        point, threads = self._locate(conductivity), count_threads(n_jobs)
        gain = np.empty((len(self._parts[0].gains[0]), 3, len(self._names)))
        ends = np.cumsum([part.gains[0].shape[2] for part in self._parts])
        for part, own in zip(self._parts, np.split(gain, ends[:-1], 2), strict=True):
            part.fill(point, own, threads)
        flat = gain.reshape(-1, len(self._names)).T
        record, src = copy.deepcopy(self._record), self._src.copy()
        for tissue in record["head"]["tissues"]:
            if (name := tissue["name"]) in conductivity:
                ratios = np.divide(tissue["conductivity"], self._own[name])
                tissue["conductivity"] = (ratios * conductivity[name]).tolist()
        return as_forward(flat, self._names, self._info, src, threads, record)

    def _locate(self, conductivity: Mapping[str, float]) -> Floats:
        """Return the point of the cube."""
        if not isinstance(conductivity, Mapping):
            raise TypeError(
                f"Give conductivities by tissue name, as in {self._own}, not as "
                f"{conductivity!r}."
            )
        point: list[float] = []
        for name, value in {**self._own, **conductivity}.items():
            if name not in self._ranges:
                raise ValueError(
                    f"This family varies only {list(self._ranges)}, not {name!r}. Make "
                    "one that has a range for it."
                )
            low, high = self._ranges[name]
            slack = 1 + 1e-9
            if not isinstance(value, Real) or not low / slack <= value <= high * slack:
                whose = "" if name in conductivity else ", the model's own"
                raise ValueError(
                    f"The conductivity of {name} must be a number from {low:g} to "
                    f"{high:g} S/m, got {value!r}{whose}. Give one in that range, or "
                    "make a family with a wider one."
                )
            point.append(2 * np.log(value / low) / np.log(high / low) - 1)
        return np.array(point)


def make_forward_family(
    info: InfoLike,
    trans: TransLike,
    src: SourcesLike,
    model: HeadModel | BemLike,
    ranges: Mapping[str, tuple[float, float]],
    *,
    tolerance: float = 0.1,
    mindist: float = 0.0,
    verbose: Verbose = None,
    **options: Any,
) -> ForwardFamily:
    """Solve for a few conductivities, after which any others in a range are cheap.

    Parameters
    ----------
    info, trans, src : object
        As for `make_forward_solution`.
    model : HeadModel | mne.bem.ConductorModel | list | path-like
        The head: anything that `make_forward_solution` takes as ``bem``.
    ranges : dict
        By tissue name, the lowest and the highest conductivity, in S/m. An anisotropic
        tissue is scaled as a whole, and a shell's values are its radial ones.
    tolerance : float
        How far a source's lead field may be from a direct solution's, in percent. It
        holds for 99 % of the sources.
    mindist : float
        The least distance of a source to the inner skull, in mm.
    verbose : bool | str | int | None
        The level of MNE's logger.
    **options : dict
        Any other argument of `make_forward_solution`, such as ``meg=False``.

    Returns
    -------
    family : ForwardFamily
        Its ``make_forward`` takes conductivities.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> family = mne_fem.make_forward_family(
    ...     info, trans, src, model, {"skull": (0.005, 0.01)}, meg=False
    ... )
    >>> fwds = [family.make_forward({"skull": value}) for value in (0.005, 0.007)]
    """
    if not isinstance(ranges, Mapping) or not ranges:
        raise TypeError(
            f'ranges must be a dict such as {{"skull": (0.002, 0.03)}}, got {ranges!r}.'
        )
    ranges = {n: check_range(r, f"The range of {n}") for n, r in ranges.items()}
    check_number(tolerance, "tolerance", _MIN_TOLERANCE, 10, "percent")
    with (
        log_level(verbose),
        thread_budget(options.get("n_jobs")),
        collecting_warnings() as messages,
    ):
        job = make_forward_job(info, trans, model, options, mindist)
        own = {name: conductivity_of(job.discretization.head, name) for name in ranges}
        spans = {name: np.divide(ranges[name], own[name]) for name in own}
        job, limits = spanning(job, spans), {n: np.log(s) for n, s in spans.items()}
        sources = job.place(src, mindist)
        parts, error = _build(corrected(job), sources.places, limits, tolerance / 100)
    info, names = job.channels.info, tuple(job.names)
    record = with_warnings(job.record(), messages)
    record |= {"mindist_mm": float(mindist), "family_error_percent": 100 * error}
    return ForwardFamily(
        100 * error, ranges, own, parts, info, names, sources.src, record
    )


def _build(
    job: Job, places: LocatedPoints, limits: dict[str, Floats], tolerance: float
) -> tuple[tuple[_Basis, ...], float]:
    """Add solutions until the predicted error meets the tolerance."""
    low, high = np.array(list(limits.values())).T
    middles, halves = (high + low) / 2, (high - low) / 2

    def factors(point: Floats) -> dict[str, float]:
        return dict(zip(limits, np.exp(middles + halves * point), strict=True))

    counted = {k: np.vstack([*weightings(job, k).values()]) for k in job.sensors}
    with stage("Surrogate"), log_level("warning"):
        found = make_surrogates(job, places, counted, factors, halves, tolerance)
    parts = {kind: _Basis(surrogate) for kind, surrogate in found.items()}
    errors, unfinished = {}, list(parts)
    for _ in range(_MAX_SNAPSHOTS):
        worst = {kind: parts[kind].surrogate.worst() for kind in unfinished}
        point = max(worst.values(), key=lambda pair: pair[1])[0]
        shown = ", ".join(f"{name} x {v:.3g}" for name, v in factors(point).items())
        logger.info(f"Solving {' and '.join(unfinished)} for {shown}")
        check_memory(
            len(places.cells) * len(job.names),
            60,
            job="The next solution of the family",
            remedy="Use narrower or fewer ranges, fewer sources or a higher tolerance",
        )
        with log_level("warning"):
            some = replace(job, sensors={k: job.sensors[k] for k in unfinished})
            gains = solve_gains(scaled(some, factors(point)), places, _RTOL_FACTOR)
        for kind, (_, predicted) in worst.items():
            errors[kind] = parts[kind].add(
                point, gains.pop(kind), counted[kind], job.threads
            )
            if max(errors[kind], predicted) <= tolerance:
                unfinished.remove(kind)
        if not unfinished:
            done = (_Basis(p.surrogate.finished(), p.gains) for p in parts.values())
            return tuple(done), max(errors.values())
        if max(predicted for _, predicted in worst.values()) < tolerance / 30:
            break
    raise RuntimeError(
        f"The family stays {100 * max(errors.values()):.2g} % from a direct solution, "
        f"above tolerance={100 * tolerance:g}. Raise the tolerance, or use narrower or "
        "fewer ranges."
    )
