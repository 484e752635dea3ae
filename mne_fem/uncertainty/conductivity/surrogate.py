"""A cheap lead field that depends on the conductivities as the true one does.

It has linear elements, a few hundred sources and one block of channels of each kind. A
lead field is analytic in the logarithms of the conductivities, up to an imaginary part
of pi along each, so the surrogate is interpolated by polynomials in them. Each source's
pattern and the logarithm of its strength are taken apart, since most of the change is
in the strength.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from ..._runtime.arrays import Floats
from ...core.discretization import discretize
from ...forward.job import Job
from ...spaces.surface import LocatedPoints
from ..jobs import scaled, solve_gains, with_discretization
from ..measure import Sums, norms, sketch
from .interpolation import MultiIndex, SparseGrid, node

_SOURCES, _TRIALS, _MAX_TERMS = 200, 200, 400
_MIN_STRENGTH = (
    0.05  # of the median strength: a weaker source's error is relative to this
)
# The solver leaves a few sources beside poor cells with errors that are not smooth.
_PERCENTILE = 99
_TOLERANCE_FRACTION = 0.5  # of the tolerance, for the polynomials


def relative(errors: Floats, sizes: Floats) -> Floats:
    """Return the relative error that nearly all sources, the last axis, stay under."""
    least = _MIN_STRENGTH * np.median(sizes, axis=-1, keepdims=True) + 1e-300
    return np.percentile(errors / np.maximum(sizes, least), _PERCENTILE, axis=-1)


@dataclass(eq=False)
class Surrogate:
    """One kind of sensor's lead field on the cube, and some chosen points."""

    terms: SparseGrid
    floor: float = 0.0
    # For each term, the surpluses of the patterns and of the strengths' logarithms.
    patterns: list[Floats] = field(default_factory=list)
    strengths: list[Floats] = field(default_factory=list)
    # At the chosen points, the lead fields, flattened, and their pseudo-inverse.
    chosen: list[Floats] = field(default_factory=list)
    inverse: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def _sums(self, points: Floats) -> tuple[Floats, Floats]:
        weights = self.terms.weights(points).T
        return np.tensordot(weights, self.patterns, 1), weights @ self.strengths

    def add(self, term: MultiIndex, gain: Floats) -> None:
        """Take in the lead field, (n_sources, 3, n_channels), at a term's node."""
        sizes = norms(gain)
        self.floor = self.floor or _MIN_STRENGTH * float(np.median(sizes)) or 1.0
        strength = np.log(np.hypot(sizes, self.floor))
        pattern, size = gain / np.exp(strength)[:, None, None], 1.0
        if self.patterns:
            known = self._sums(node(term))
            pattern, strength = pattern - known[0], strength - known[1]
            size = float(np.percentile(np.hypot(norms(pattern), strength), _PERCENTILE))
        self.patterns.append(pattern)
        self.strengths.append(strength)
        self.terms.add(term, size)

    def _at(self, points: Floats) -> Floats:
        """Return flat lead fields, with each source about as strong as any other."""
        pattern, strength = self._sums(points)
        pattern *= np.exp(strength - self.strengths[0])[..., None, None]
        return pattern.reshape(*points.shape[:-1], -1)

    def choose(self, point: Floats) -> None:
        """Add a point to those whose lead fields are summed."""
        self.chosen.append(self._at(point))
        self.inverse = np.linalg.pinv(self.chosen, 1e-7)

    def weights(self, point: Floats) -> Floats:
        """Return the weights of the chosen points that best give this one."""
        return self._at(point) @ self.inverse

    def finished(self) -> "Surrogate":
        """Return a copy without what only `worst` needs."""
        return replace(self)

    @cached_property
    def _trials(self) -> tuple[Floats, Floats]:
        count, rng = len(self.terms.strips), np.random.default_rng(0)
        inner = rng.uniform(-1.3, 1.3, (_TRIALS, count)).clip(-1, 1)
        points = np.vstack([list(product((-1, 1), repeat=count)), inner])
        return points, self._at(points)

    def worst(self) -> tuple[Floats, float]:
        """Return where the chosen points' sum misses most, and by how much."""
        points, fields = self._trials
        if not self.chosen:
            return 0 * points[0], np.inf
        missed = fields @ self.inverse @ self.chosen
        missed -= fields
        shape = -1, *self.patterns[0].shape[1:]
        sizes = (norms(a.reshape(shape)) for a in (missed, fields))
        errors = relative(*(size.reshape(len(points), -1) for size in sizes))
        return points[errors.argmax()], float(errors.max())


def make_surrogates(
    job: Job,
    places: LocatedPoints,
    weightings: dict[str, Floats],
    factors: Callable[[Floats], dict[str, float]],
    halves: Floats,
    tolerance: float,
) -> dict[str, Surrogate]:
    """Interpolate on a cube whose points give these factors of the conductivities.

    ``halves`` is how far the factors' logarithms go either way along each axis.
    """
    # A cortex's grid would cost as much as the true solution's.
    head = job.discretization.head.fitted()
    job = with_discretization(job, discretize(head, order=1))
    job = replace(job, options=job.options._replace(solver="amg"), known=None)
    picks = np.random.default_rng(0).permutation(len(places.cells))[:_SOURCES]
    places = job.discretization.sources.place(places.positions[picks])[0]
    mixes = {kind: sketch(weighting) for kind, weighting in weightings.items()}
    found = {kind: Surrogate(SparseGrid(np.pi / halves)) for kind in mixes}
    while wanted := {
        kind: missing
        for kind, part in found.items()
        if sum((missing := part.terms.missing()).values())
        > _TOLERANCE_FRACTION * tolerance
    }:
        first = next(iter(wanted.values()))
        term = max(first, key=first.__getitem__)
        near = scaled(job, factors(node(term)))
        sums = {k: Sums(near.sensors[k], mixes[k]) for k in wanted if term in wanted[k]}
        for kind, gain in solve_gains(replace(near, sensors=sums), places, 0.7).items():
            found[kind].add(term, gain)
        if max(len(part.patterns) for part in found.values()) > _MAX_TERMS:
            raise ValueError(
                "These ranges span too much to interpolate. Use narrower or fewer "
                "ones, or a higher tolerance."
            )
    return found
