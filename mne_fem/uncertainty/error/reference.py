"""An a posteriori estimate of a Forward's error, for a sample of its sources.

The Forward itself is solved for, with all its channels. The reference has the default
source model and continuous elements, on a mesh that is refined by a goal-oriented error
indicator, and random sums stand for each type's channels. The difference between the
two misses the error that they have in common, and is scaled up for that.

Refining does not bring back what a mesh has lost of its segmentation. So a head that
was made from one is also compared with a coarser head from the same voxels, and
hexahedra with the tetrahedra that those give. Labels do not say where in a voxel an
interface lies, and that error shows when the head is labelled anew on a shifted grid.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.log import logger, stage
from ..._runtime.threads import side_by_side
from ...builders.unfitted.remeshing import remeshed, spacing_for_tetrahedra
from ...core.cortex.correction import Correction
from ...core.cortex.grid_error import grid_error
from ...core.discretization import Discretization, discretize
from ...core.system import System
from ...forward.job import Job
from ...head.bisection import bisect_edges, refined
from ...head.contrast import worst_contrast
from ...head.head import Head, head_of
from ...head.origin import OriginalSegmentation
from ...sensors.sensor_set import SensorSet
from ...solvers.batches import Block
from ...spaces.surface import LocatedPoints
from ..jobs import (
    METHOD,
    by_default,
    by_kind,
    light,
    same_places,
    solve_gains,
    with_discretization,
)
from ..measure import Sums, norms, sketch, weightings
from .costs import affordable
from .indicator import error_indicator

# `tests.benchmarks.error_estimates --honesty` checks these constants together against
# true errors, and `tests.benchmarks.random_shells` those for segmentations.
_SUMS = 4  # of channels and of sources, for each type, that find where to refine
# At any cost, a reference has this many times the unknowns, by its order: the error
# of linear elements is spread more widely, and falls more slowly.
_LEAST_GROWTH, _LEAST_SIZE = {1: 2.3, 2: 1.5}, 20_000
# The empirical correlation of a reference's remaining error with the Forward's, by
# order.
_ALIGNED = {1: 0.6, 2: 1 / 3}
_NODES = 7.5  # of quadratic elements, per vertex
# A segmentation is remeshed so much coarser, for under a third of the cost. Errors grow
# about as the resolution squared and are uncorrelated, so the finer mesh's is this
# fraction of their difference.
_COARSER = 1.5
_OF_COARSER = (1 + _COARSER**4) ** -0.5
_AS_GIVEN = (
    "These hexahedra are taken as the head's true shape. If they were made from finer "
    "voxels, the error of their steps is left out, and is often several times larger."
)


class Comparison(NamedTuple):
    """A Forward's errors, and what was learnt of costs on the way."""

    errors: dict[str, Floats]  # by type of channel, (n_sampled,), as ratios
    floors: dict[str, Floats]  # the part of the errors that no setting lowers
    unknowns: int
    per_unknown: float  # s, for the matrices and the solves of all channels
    per_source: float  # s
    notes: tuple[str, ...]  # what else the errors leave out


class _Type(NamedTuple):
    """The channels of one type."""

    kind: str
    mix: Floats  # (n_sums, n_channels of the kind)


_Gains = list[Floats]  # for each type of channel, (n_sampled, 3, n_sums)


@dataclass(frozen=True, eq=False)
class _Sample:
    """The sampled sources and the sums of channels, to be solved in any head."""

    job: Job
    points: Floats

    @cached_property
    def types(self) -> dict[str, _Type]:
        return {
            name: _Type(kind, sketch(weighting))
            for kind in self.job.sensors
            for name, weighting in weightings(self.job, kind).items()
        }

    def sums(self, job: Job) -> dict[str, SensorSet]:
        return {
            name: Sums(job.sensors[t.kind], t.mix) for name, t in self.types.items()
        }

    def solve(self, job: Job) -> _Gains:
        logger.info(
            f"Comparing with {job.discretization.predicted_size:,} unknowns or so"
        )
        job = replace(job, options=job.options._replace(solver="amg"))
        job = replace(job, sensors=self.sums(job))
        job.system().check_memory(list(job.sensors.values()))
        places = same_places(job.discretization, self.points)
        return list(solve_gains(job, places).values())

    def solve_head(self, head: Head) -> _Gains:
        return self.solve(by_default(self.job, head))


class _Judged(NamedTuple):
    """The Forward that is being judged."""

    gains: _Gains
    indicator: Floats  # (n_vertices,), from `error_indicator`
    grid_error: Floats | None  # from `grid_error`
    unknowns: int
    times: tuple[float, float]  # as in `Comparison`
    correction: Correction | None


class _Errors(NamedTuple):
    """A better lead field, and the independent parts of the Forward's error."""

    exact: _Gains
    reducible: list[_Gains]
    irreducible: tuple[_Gains, ...] = ()
    notes: tuple[str, ...] = ()


def compare(job: Job, places: LocatedPoints, n_sources: int) -> Comparison:
    """Judge the Forward of ``n_sources`` sources by a sample of them."""
    sample = _Sample(light(job), places.positions)
    strategy, types = _strategy(job), list(sample.types.values())
    with stage("The Forward"):
        own = _solve(job, places, types, indicate=strategy is not _of_resolution)
    sample = _Sample(replace(sample.job, known=own.correction), sample.points)
    job = sample.job  # what was computed is let go of
    found = strategy(sample, own, n_sources)

    def relative(*parts: _Gains) -> dict[str, Floats]:
        return {
            name: np.sqrt(sum(norms(part) ** 2 for part in own))
            / (norms(true) + 1e-300)
            for name, true, *own in zip(sample.types, found.exact, *parts, strict=True)
        }

    errors = relative(*found.reducible, *found.irreducible)
    floors = relative(*found.irreducible)
    return Comparison(errors, floors, own.unknowns, *own.times, found.notes)


def _strategy(job: Job) -> Callable[[_Sample, _Judged, int], _Errors]:
    given = head_of(job.given)
    if not given.mesh.shape.simplex:
        return _of_hexahedra
    if given.origin is None:
        return _of_mesh
    # With a cortex, the resolution has three times the error that refining would show.
    own, usual = job.discretization, discretize(given)
    plain = all(getattr(own, name) == getattr(usual, name) for name in METHOD)
    plain &= own.head is given and given.resolved_cells is not None
    plain &= not given.origin.edited and worst_contrast(given).excess <= 1
    return _of_resolution if plain else _of_segmentation


def _of_mesh(sample: _Sample, own: _Judged, n_sources: int) -> _Errors:
    """Compare with a refined mesh of the same head, and the default method."""
    job, given, scale = sample.job, head_of(sample.job.given), 1.0
    with stage("Reference"):
        if given.maps and not job.discretization.head.maps:
            exact = sample.solve_head(given)  # the method gave each cell one tissue
        else:
            finer = _finer(sample, own, n_sources)
            # What a correction leaves of two meshes' errors points different ways.
            if given.resolved_cells is None:
                scale /= 1 - _ALIGNED[finer.order] * _shared(job.discretization, finer)
            exact = sample.solve(with_discretization(job, finer))
    parts = [_differences(own.gains, exact, scale)]
    if own.grid_error is not None:
        rotated = job.rotation.T @ own.grid_error @ job.rotation
        parts.append([rotated @ gain for gain in exact])
    return _Errors(exact, parts)


def _of_hexahedra(sample: _Sample, own: _Judged, n_sources: int) -> _Errors:
    """Compare with the tetrahedra of the same segmentation, if the head has kept it."""
    given = head_of(sample.job.given)
    if given.origin is None or given.origin.edited:
        return _of_mesh(sample, own, n_sources)._replace(notes=(_AS_GIVEN,))
    with stage("Reference"):
        exact = sample.solve_head(remeshed(given, spacing_for_tetrahedra(given)))
    return _Errors(exact, [_differences(own.gains, exact)])


def _of_segmentation(sample: _Sample, own: _Judged, n_sources: int) -> _Errors:
    """Compare with a better mesh of the same maps, and add `_of_voxels`."""
    head = head_of(sample.job.given)
    assert isinstance(origin := head.origin, OriginalSegmentation)
    if worst_contrast(head).excess > 1 and not origin.edited:
        # New conductivities call for walls that no refinement of this mesh would have.
        with stage("Reference"):
            exact = sample.solve_head(remeshed(head, origin.spacing))
        found = _Errors(exact, [_differences(own.gains, exact)])
    else:
        found = _of_mesh(sample, own, n_sources)
    return _of_voxels(sample, found)


def _of_resolution(sample: _Sample, own: _Judged, n_sources: int) -> _Errors:
    """Judge a segmentation's own mesh and the default method by `_of_voxels` alone."""
    return _of_voxels(sample, _Errors(own.gains, []))


def _of_voxels(sample: _Sample, found: _Errors) -> _Errors:
    """Add the error of the resolution, and the irreducible voxelisation error."""
    head = head_of(sample.job.given)
    assert isinstance(origin := head.origin, OriginalSegmentation)
    spacing, plain = _COARSER * origin.spacing, found.exact
    with stage("Coarser head"):
        coarse = sample.solve_head(remeshed(head, spacing))
        if origin.edited:
            plain = sample.solve_head(remeshed(head, origin.spacing))
    found.reducible.append(_differences(coarse, plain, _OF_COARSER))
    if not origin.labelled:
        return found
    with stage("Other voxels"):
        other = sample.solve_head(remeshed(head, spacing, resampled=True))
    return found._replace(irreducible=(_differences(other, coarse),))


def _differences(first: _Gains, second: _Gains, scale: float = 1.0) -> _Gains:
    return [scale * (a - b) for a, b in zip(first, second, strict=True)]


def _solve(
    job: Job, places: LocatedPoints, types: list[_Type], indicate: bool
) -> _Judged:
    """Solve the Forward itself, and if asked find where its mesh is too coarse."""
    start, discretization, system = (
        time.perf_counter(),
        job.discretization,
        job.system(),
    )
    fields = np.zeros((discretization.space.size, len(types), 2, _SUMS), np.float32)
    rng, kinds = np.random.default_rng(0), list(job.sensors)
    few = [rng.normal(size=(_SUMS, len(t.mix))) @ t.mix for t in types]

    def add_to_sums(block: Block, x: Floats) -> None:
        for i, (own, weights) in enumerate(zip(types, few, strict=True)):
            if own.kind == kinds[block.group]:
                used = weights[:, block.columns].T.astype(x.dtype)
                fields[:, i, 0] += x.reshape(len(x), -1)[:, : len(used)] @ used

    matrix = system.transfer(list(job.sensors.values()), on_solution=add_to_sums)
    correction = (matrix := matrix.corrected()).correction
    solved = time.perf_counter()
    solved_gains = by_kind(job, matrix.lead_field(places, job.rotation, job.threads))
    per_source = (time.perf_counter() - solved) / len(places.cells)
    gains: _Gains = [solved_gains[t.kind] @ t.mix.T for t in types]
    times = (solved - start) / len(fields), per_source
    if not indicate:
        return _Judged(gains, np.empty(0), None, len(fields), times, correction)
    moments = _random_moments(np.array([norms(gain) for gain in gains]))
    del matrix

    def of_grid() -> Floats | None:
        if discretization.head.origin or correction is None:
            return None  # a head from a segmentation is meshed anew, with its grid
        return grid_error(correction, places.positions)

    of_sources = partial(system.potentials, places, moments, 1e-3, correction)
    grid, potentials = side_by_side(of_grid, of_sources)
    fields[:, :, 1] = potentials.reshape(len(fields), -1, _SUMS)
    del system, of_sources
    return _Judged(
        gains,
        error_indicator(discretization, fields),
        grid,
        len(fields),
        times,
        correction,
    )


def _random_moments(sizes: Floats) -> Floats:
    """Return random sums of the sources, each over its lead field's size by type."""
    sizes = np.maximum(sizes, 0.1 * np.median(sizes, axis=1, keepdims=True)) + 1e-300
    shape = sizes.shape[1], 3, len(sizes), _SUMS
    moments = np.random.default_rng(0).normal(size=shape)
    moments *= (sizes.min(axis=1, keepdims=True) / sizes).T[:, None, :, None]
    return moments.reshape(3 * len(moments), -1)


def _finer(sample: _Sample, own: _Judged, n_sources: int) -> Discretization:
    """Return the best discretisation that can be afforded."""
    job, head = sample.job, sample.job.discretization.head
    vertices, sums = len(head.mesh.vertices), list(sample.sums(sample.job).values())
    if not head.mesh.shape.simplex:
        return discretize(refined(head, 8))
    for order, nodes in ((2, _NODES), (1, 1.0)):
        least = _LEAST_GROWTH[order] * (
            own.unknowns if job.discretization.continuous else vertices
        )
        reference = System(discretize(head, order=order))
        budget = affordable(job, own.unknowns, n_sources, reference, sums)
        count = round(max(budget, least, _LEAST_SIZE) / nodes) - vertices
        if count >= 0 or head.maps:
            break
    if order > job.discretization.order and count < vertices / 2:
        count = 0  # the higher order is far better than a few more cells
    head = bisect_edges(head, count, own.indicator) if count > 0 else head
    return discretize(head, order=order)


def _shared(discretization: Discretization, finer: Discretization) -> float:
    """Return about how much of the error the reference still has."""
    growth = len(finer.head.mesh.vertices) / len(discretization.head.mesh.vertices)
    return growth ** (-2 / 3) / (4 if finer.order > discretization.order else 1)
