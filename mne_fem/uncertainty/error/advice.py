"""The settings that reach a given error.

The default method comes first, since it gains the most for its cost. Then the mesh is
refined. The error falls about as the unknowns to the power -0.6: slower than on smooth
shapes, since the surfaces of real heads have edges. A head with a cortex, or from
voxels, must instead be made again at a finer resolution.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import ceil, floor
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.arguments import check_positive
from ..._runtime.arrays import Floats
from ..._runtime.memory import available_memory
from ..._runtime.tables import Summary
from ...builders.unfitted.remeshing import remeshed, spacing_for_tetrahedra
from ...core.discretization import discretize
from ...forward.job import Job
from ...forward.options import Options
from ...geometry.refine import cell_edges
from ...geometry.triangles import edge_lengths
from ...head.head import Head, head_of
from ...head.model import HeadModel, as_model
from ...head.refinement import refine_head
from ...meshing.cortex.painting import VOXELS_PER_SPACING
from ..jobs import METHOD, by_default, light, same_places
from .costs import memory
from .reference import Comparison, compare

_STATISTICS = {"median": (50, "median"), "p95": (95, "95th percentile")}
# `tests.benchmarks.error_estimates --advice` follows the advice, and checks these.
_RATE = 0.6  # the order of convergence in the unknowns: 1 if surfaces had no edges
_MARGIN = 1.35  # on the gain, since estimates can be a quarter too low
_NEAR_FLOOR = 1.1  # any closer to the irreducible error, and the cost has no bound
# The order in the resolution. From surfaces it is that of `detailed --steps`. From
# voxels it is taken to be less, which errs towards a finer mesh.
_CORTEX_RATE, _VOXEL_RATE = 1.5, 1.1
# About what the solver leaves, in percent (`tests.benchmarks.stopping`).
_FLOORS = {"median": 0.005, "p95": 0.01}


@dataclass(frozen=True, eq=False, repr=False)
class ErrorAdvice(Summary):
    """What `ErrorEstimate.advise` found. It is immutable.

    Attributes
    ----------
    refine : float
        The factor for `HeadModel.refined`. It is 1 if the mesh is fine enough, or if
        the model must be made again.
    resolution : float | None
        In that case, the ``resolution`` to make it with, in mm.
    error : float
        The expected error of the worst type of channel, in percent.
    seconds : float
        The expected time for the Forward on this machine, without meshing.
    memory : float
        The expected peak of memory, in bytes.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> estimate = mne_fem.estimate_error(info, trans, src, model, meg=False, order=1)
    >>> advice = estimate.advise(1.0)
    >>> fwd = mne_fem.make_forward_solution(
    ...     info, trans, src, advice.model, **advice.options
    ... )
    """

    refine: float
    resolution: float | None
    error: float
    seconds: float
    memory: float
    _start: HeadModel | None
    _options: dict[str, Any]
    _steps: tuple[str, ...]
    _goal: str

    @cached_property
    def model(self) -> HeadModel:
        """The head to pass as ``bem``. It is made when first asked for."""
        if self._start is None:
            raise ValueError(
                "This head cannot be made finer from what it has kept. Make it again "
                f"as before, with resolution={self.resolution:g}."
            )
        head = head_of(self._start)
        if self.resolution is not None and 1e-3 * self.resolution != _spacing(head):
            return as_model(remeshed(head, 1e-3 * self.resolution))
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


def check_target(error: object, statistic: object) -> None:
    """Refuse what is no error to aim at."""
    check_positive(error, "The error", "percent")
    if not isinstance(statistic, str) or statistic not in _STATISTICS:
        raise ValueError(f'statistic must be "p95" or "median", got {statistic!r}.')


@dataclass(frozen=True, eq=False)
class Adviser:
    """A job, its sampled sources and its errors."""

    job: Job
    points: Floats  # (n_sampled, 3), in the model's frame
    n_sources: int  # of the whole Forward
    found: Comparison

    @cached_property
    def _by_default(self) -> Adviser:
        """The adviser for the default method, on tetrahedra where possible."""
        own, head = self.job.discretization, head_of(self.job.given)
        usual = discretize(head)
        if _can_remesh(head) and not head.mesh.shape.simplex:
            head = remeshed(head, spacing_for_tetrahedra(head))
        elif all(getattr(own, name) == getattr(usual, name) for name in METHOD):
            return self
        job = by_default(self.job, head)
        found = compare(
            job, same_places(job.discretization, self.points), self.n_sources
        )
        return Adviser(light(job), self.points, self.n_sources, found)

    def _worst(self, statistic: str, *, irreducible: bool = False) -> float:
        errors = self.found.floors if irreducible else self.found.errors
        rank = _STATISTICS[statistic][0]
        return max(100 * float(np.percentile(e, rank)) for e in errors.values())

    def _after(self, statistic: str, gain: float) -> float:
        """Return the error if all that a setting can lower is divided by ``gain``."""
        whole, irreducible = (
            self._worst(statistic),
            self._worst(statistic, irreducible=True),
        )
        return float(np.sqrt(irreducible**2 + (whole**2 - irreducible**2) / gain**2))

    def advise(self, target: float, statistic: str) -> ErrorAdvice:
        """Return the settings that reach an error, in percent."""
        best, gain, steps = self, 1.0, []
        if self._worst(statistic) > target:
            least = _FLOORS[statistic]
            if target < least:
                raise ValueError(
                    f"No setting reaches {target:g} %: the solver's own error is about "
                    f"{least} %. The error is given in percent."
                )
            best = self._by_default
            whole, irreducible = (
                best._worst(statistic),
                best._worst(statistic, irreducible=True),
            )
            if target < _NEAR_FLOOR * irreducible:
                raise ValueError(
                    f"No setting reaches {target:g} %: the segmentation's voxels alone "
                    f"leave about {irreducible:.2g} %. Use finer voxels, probability "
                    "maps or surfaces."
                )
            needed = np.sqrt((whole**2 - irreducible**2) / (target**2 - irreducible**2))
            gain = max(_MARGIN * float(needed), 1)
        job, found = best.job, best.found
        own, chosen = self.job.options._asdict(), job.options._asdict()
        usual = Options()._asdict()
        if changed := [name for name in METHOD if own[name] != chosen[name]]:
            steps.append(f"leave {' and '.join(changed)} at the default")
        reshaped = (
            job.discretization.head.mesh.shape
            is not self.job.discretization.head.mesh.shape
        )
        if reshaped:
            steps.append("make the model without elements, node_shift and seal_leaks")
        plan = _plan(job, gain, reshaped)
        unknowns = plan.growth * found.unknowns
        return ErrorAdvice(
            plan.refine,
            plan.resolution,
            best._after(statistic, plan.gain),
            unknowns * found.per_unknown + self.n_sources * found.per_source,
            memory(job, unknowns, self.n_sources, job.threads),
            plan.start,
            {name: v for name, v in chosen.items() if v is not usual[name]},
            (*steps, *plan.steps),
            f"a {_STATISTICS[statistic][1]} of {target:.3g} %",
        )


class _Plan(NamedTuple):
    """How a head is made finer."""

    start: HeadModel | None
    refine: float = 1.0
    resolution: float | None = None  # mm
    gain: float = 1.0  # by which the error falls
    growth: float = 1.0  # of the unknowns
    steps: tuple[str, ...] = ()


def _plan(job: Job, gain: float, reshaped: bool) -> _Plan:
    """Return the way to divide a job's error by at least ``gain``."""
    given = job.given
    head = head_of(given)
    if gain == 1 and not reshaped:
        return _Plan(given)
    if (spacing := _spacing(head)) is not None:
        rate = _CORTEX_RATE if head.origin is None else _VOXEL_RATE
        wanted = 1e3 * spacing / gain ** (1 / rate)
        steps = 20 * 10 ** max(ceil(-np.log10(3 * wanted)), 0)  # per mm
        resolution = floor(steps * wanted + 1e-6) / steps
        finer, start = 1e3 * spacing / resolution, given if _can_remesh(head) else None
        step = f"make it again with resolution={resolution:g}"
        step += ", which is this advice's .model" * (start is not None)
        return _Plan(start, 1.0, resolution, finer**rate, finer**3, (step,))
    factor = ceil(10 * gain ** (1 / _RATE)) / 10
    if not head.mesh.shape.simplex:
        factor = 8.0 ** ceil(np.log(factor) / np.log(8))
    start, step = _start(job), f"use model.refined({factor:g})"
    step += ", which is this advice's .model"
    if start is not given:
        step = (
            "use this advice's .model, which is refined around the electrodes and then "
            f"{factor:g} times throughout"
        )
    return _Plan(start, factor, None, factor**_RATE, factor, (step,))


def _can_remesh(head: Head) -> bool:
    return head.origin is not None and not head.origin.edited


def _spacing(head: Head) -> float | None:
    """Return the resolution, m, of a head whose error a finer mesh would not lower."""
    if head.origin is not None:
        return head.origin.spacing
    if head.resolved_cells is not None:
        return VOXELS_PER_SPACING * float(head.maps[0].steps.mean())
    return None


def _start(job: Job) -> HeadModel:
    """Return the head to refine: as fine as the job's is at its electrodes.

    Those would otherwise get the same cells as before, and keep their error. A shaft
    or a sheet must not be carved out yet, since the Forward will do that.
    """
    given, mesh = head_of(job.given), job.discretization.head.mesh
    if len(mesh.vertices) == len(given.mesh.vertices):
        return job.given
    if job.discretization.electrodes is None:
        return job.model
    edges, longest = cell_edges(mesh.cells), np.zeros(len(mesh.vertices))
    np.maximum.at(longest, edges, edge_lengths(mesh.vertices, edges)[:, None])
    tree = KDTree(mesh.vertices)
    return as_model(refine_head(given, lambda x: 1.1 * longest[tree.query(x)[1]]))
