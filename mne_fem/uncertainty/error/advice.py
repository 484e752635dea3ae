"""The settings that reach a given error.

The default method comes first, since it gains the most for its cost. Then the mesh is
refined. The error falls about as the unknowns to the power -0.6: slower than on smooth
shapes, since the surfaces of real heads have edges.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from numbers import Real
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.arrays import Floats
from ..._runtime.memory import available_memory
from ..._runtime.tables import html_table
from ...core.placement import place_points
from ...core.problem import make_problem
from ...core.shunted import pads_of
from ...core.solving import check_fits
from ...geometry.refine import cell_edges
from ...geometry.triangles import edge_lengths
from ...head.head import head_of
from ...head.model import HeadModel, as_model
from ...head.refinement import refine_head
from ..jobs import ForwardJob
from .costs import memory
from .reference import Comparison, compare

_STATISTICS = {"median": (50, "median"), "p95": (95, "95th percentile")}
_RATE, _MARGIN = 0.6, 1.35
# About what the solver leaves, in percent: for implanted contacts, and for the rest.
_FLOORS = {"median": (0.05, 0.015), "p95": (0.1, 0.03)}
_DEFAULTS: dict[str, Any] = {"source_model": "auto", "method": "cg", "order": None}


@dataclass(frozen=True, eq=False, repr=False)
class ErrorAdvice:
    """What `ErrorEstimate.advise` found. It is immutable.

    Attributes
    ----------
    refine : float
        The factor for `HeadModel.refined`. It is 1 if the mesh is fine enough.
    error : float
        The expected error of the worst type of channel, in percent.
    seconds : float
        The expected time for the Forward on this machine, without meshing.
    memory : float
        The expected peak of memory, in bytes.

    Examples
    --------
    >>> from mne_fem.datasets import load_fsaverage
    >>> info, trans, src, bem = load_fsaverage(n_vertices=200, spacing=40)
    >>> model = mne_fem.make_surface_model(bem, [0.3, 0.006, 0.3], resolution=20)
    >>> estimate = mne_fem.estimate_error(info, trans, src, model, meg=False, order=1)
    >>> advice = estimate.advise(1.0)
    >>> fwd = mne_fem.make_forward_solution(
    ...     info, trans, src, advice.model, **advice.options
    ... )
    """

    refine: float
    error: float
    seconds: float
    memory: float
    _start: HeadModel
    _options: dict[str, Any]
    _steps: tuple[str, ...]
    _goal: str

    @cached_property
    def model(self) -> HeadModel:
        """The head to pass as ``bem``. It is made when first asked for."""
        return self._start.refined(self.refine) if self.refine > 1 else self._start

    @property
    def options(self) -> dict[str, Any]:
        """The other arguments for `make_forward_solution`, but for ``mindist``."""
        return dict(self._options)

    def _summary(self) -> dict[str, str]:
        steps = ", and ".join(self._steps) or "change nothing"
        cost = (
            f"{self.error:.2g} %, {self.seconds:.1f} s and {self.memory / 1e9:.1f} GB"
        )
        if self.memory > (room := available_memory()):
            cost += f", where only {room / 1e9:.1f} GB is available"
        return {f"For {self._goal}": f"{steps}.", "Expect": f"about {cost}."}

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {text}" for name, text in self._summary().items())

    def _repr_html_(self) -> str:
        return html_table([("ErrorAdvice", ""), *self._summary().items()])


def check_target(error: object, statistic: object) -> None:
    """Refuse what is no error to aim at."""
    if not isinstance(error, Real) or not 0 < float(error) < np.inf:
        raise ValueError(f"The error must be positive, in percent, got {error!r}.")
    if not isinstance(statistic, str) or statistic not in _STATISTICS:
        raise ValueError(f'statistic must be "p95" or "median", got {statistic!r}.')


@dataclass(frozen=True, eq=False)
class Adviser:
    """A job, its sampled sources and its errors."""

    job: ForwardJob
    points: Floats  # (n_sampled, 3), in the model's frame
    n_sources: int  # of the whole Forward
    found: Comparison

    @cached_property
    def _by_default(self) -> "Adviser":
        """The same with the default method."""
        own = self.job.problem
        usual = make_problem(own.head, threads=own.threads)
        fields = ("source_model", "method", "order")
        if all(getattr(own, name) == getattr(usual, name) for name in fields):
            return self
        job = replace(self.job, options=self.job.options._replace(**_DEFAULTS))
        check_fits(usual, list(job.sensors.values()))
        job = job.with_problem(usual)
        found = compare(job, place_points(usual, self.points)[0], self.n_sources)
        return Adviser(job.light(), self.points, self.n_sources, found)

    def _worst(self, statistic: str) -> float:
        level = _STATISTICS[statistic][0]
        return 100 * float(np.percentile([*self.found.errors.values()], level, 1).max())

    def advise(self, target: float, statistic: str) -> ErrorAdvice:
        """Return the settings that reach an error, in percent."""
        best, factor, steps = self, 1.0, []
        if self._worst(statistic) > target:
            floor = _FLOORS[statistic]["implanted" not in self.job.sensors]
            if target < floor:
                raise ValueError(
                    f"No setting reaches {target:g} %: the solver's own error is about "
                    f"{floor} %. The error is given in percent."
                )
            best = self._by_default
            needed = _MARGIN * best._worst(statistic) / target
            factor = max(ceil(10 * needed ** (1 / _RATE)) / 10, 1.0)
            if not self.job.problem.head.mesh.shape.simplex:
                factor = 8.0 ** ceil(np.log(factor) / np.log(8))
        own, usual = self.job.options._asdict(), type(self.job.options)()._asdict()
        if best is not self:
            changed = [name for name in _DEFAULTS if own[name] != usual[name]]
            steps.append(f"leave {' and '.join(changed)} at the default")
        job, found = best.job, best.found
        start = _start(job) if factor > 1 else job.setup.given
        if factor > 1 and start is job.setup.given:
            steps.append(
                f"use model.refined({factor:g}), which is this advice's .model"
            )
        elif factor > 1:
            steps.append(
                "use this advice's .model, which is refined around the electrodes and "
                f"then {factor:g} times throughout"
            )
        options = {
            name: value
            for name, value in job.options._asdict().items()
            if value is not usual[name]
        }
        unknowns = factor * found.unknowns[0]
        return ErrorAdvice(
            factor,
            best._worst(statistic) * factor**-_RATE,
            unknowns * found.per_unknown + self.n_sources * found.per_source,
            memory(job, unknowns, self.n_sources, job.problem.threads),
            start,
            options,
            tuple(steps),
            f"a {_STATISTICS[statistic][1]} of {target:.3g} %",
        )


def _start(job: ForwardJob) -> HeadModel:
    """Return the head to refine: as fine as the job's is at its electrodes.

    Those would otherwise get the same cells as before, and keep their error. A shaft
    or a sheet must not be carved out yet, since the Forward will do that.
    """
    given, mesh = head_of(job.setup.given), job.problem.head.mesh
    if len(mesh.vertices) == len(given.mesh.vertices):
        return job.setup.given
    if pads_of(job.problem) is None:
        return job.setup.model
    edges, longest = cell_edges(mesh.cells), np.zeros(len(mesh.vertices))
    np.maximum.at(longest, edges, edge_lengths(mesh.vertices, edges)[:, None])
    tree = KDTree(mesh.vertices)
    return as_model(refine_head(given, lambda x: 1.1 * longest[tree.query(x)[1]]))
