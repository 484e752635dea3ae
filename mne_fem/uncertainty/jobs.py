"""A forward job varied: for other conductivities, meshes or channels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from mne.utils import use_log_level

from .._runtime.arrays import Floats
from .._runtime.inputs import BemLike, InfoLike, TransLike
from ..builders.unfitted.remeshing import with_needed_walls
from ..core.cortex.correction import solve_correction
from ..core.discretization import Discretization
from ..core.electrodes.implanted import contacts_in
from ..forward import pipeline
from ..forward.job import Job
from ..forward.options import Options, named_options
from ..forward.sources import check_mindist
from ..head.contrast import Spans
from ..head.head import Head, head_of
from ..head.model import HeadModel, as_model
from ..sensors.contacts import Contacts
from ..sensors.derived import Derived
from ..sensors.sensor_set import SensorSet
from ..spaces.surface import LocatedPoints
from .scaling import scaled_head

METHOD = ("source_model", "method", "order")  # the options that decide the error


def make_forward_job(
    info: InfoLike,
    trans: TransLike,
    model: HeadModel | BemLike,
    options: Mapping[str, Any],
    mindist: float = 0.0,
) -> Job:
    """Check the arguments of `make_forward_solution`, and mesh the head."""
    chosen = named_options(options)
    info = info.copy() if isinstance(info, mne.Info) else info
    check_mindist(mindist)
    return pipeline.set_up(info, trans, model, chosen)


def with_discretization(job: Job, discretization: Discretization) -> Job:
    """Return the job for another head that has the same outline."""
    if discretization.electrodes is not (sized := job.discretization.electrodes):
        discretization = replace(discretization, electrodes=sized)
    sensors = {k: _in_head(group, discretization) for k, group in job.sensors.items()}
    return replace(job, discretization=discretization, sensors=sensors)


def by_default(job: Job, head: Head) -> Job:
    """Return the job for any head, with the default method."""
    usual = {name: getattr(Options(), name) for name in METHOD}
    return _for_head(job, head, job.options._replace(**usual))


def spanning(job: Job, spans: Spans) -> Job:
    """Return the job on a mesh that holds for these factors on conductivities."""
    given = head_of(job.given)
    head = with_needed_walls(given, given, spans)
    return job if head is given else _for_head(job, head, job.options)


def _for_head(job: Job, head: Head, options: Options) -> Job:
    # The sensors were checked against the head that was given.
    with use_log_level("error"):
        quiet = options._replace(on_inside="ignore")
        other = pipeline.set_up(*job.recording, as_model(head), quiet)
    return replace(other, options=options, known=job.known)


def scaled(job: Job, factors: Mapping[str, float]) -> Job:
    """Return the job with tissues' conductivities multiplied, on the same mesh."""
    head = scaled_head(job.discretization.head, factors, keep_sources=True)
    if head.tissues == job.discretization.head.tissues:
        return job
    own = job.discretization
    return with_discretization(job, replace(own, head=head, like=own.like or own))


def corrected(job: Job) -> Job:
    """Return the job with its cortex's correction, for the jobs that follow from it."""
    own = job.discretization
    return replace(job, known=solve_correction(own.head, own.space, job.known))


def light(job: Job) -> Job:
    """Return the job without what its discretisation has computed and kept."""
    return replace(job, discretization=replace(job.discretization))


def solve_gains(
    job: Job, places: LocatedPoints, rtol_factor: float = 1.0
) -> dict[str, Floats]:
    """Solve, and return each kind's lead field, (n_points, 3, n_channels).

    ``rtol_factor`` multiplies the tolerance for electrodes. Coils see mostly the
    primary current, so the solver's error counts far less for them.
    """
    sensors, system = list(job.sensors.values()), job.system()
    rtols = [
        rtol if group.magnetic else rtol_factor * rtol
        for group, rtol in zip(sensors, system.rtols(sensors), strict=True)
    ]
    system.check_memory(sensors)
    matrix = system.transfer(sensors, rtols)
    del system
    matrix = matrix.corrected(job.known)
    return by_kind(job, matrix.lead_field(places, job.rotation, job.threads))


def by_kind(job: Job, gain: Floats) -> dict[str, Floats]:
    """Return a Forward's matrix by kind, (n_points, 3, n_channels)."""
    ends = np.cumsum([len(group) for group in job.sensors.values()])
    parts = np.split(gain.T.reshape(-1, 3, ends[-1]), ends[:-1], axis=2)
    return dict(zip(job.sensors, parts, strict=True))


def _in_head(group: SensorSet, discretization: Discretization) -> SensorSet:
    """Return sensors with their contacts' images found anew."""
    if isinstance(group, Derived):
        return replace(
            group, parts=tuple(_in_head(p, discretization) for p in group.parts)
        )
    if isinstance(group, Contacts):
        return contacts_in(discretization, group.positions)[0]
    return group


def same_places(discretization: Discretization, points: Floats) -> LocatedPoints:
    """Find in another mesh points that have been placed, and so must not move again."""
    places = discretization.sources.cells.locate(points)
    if (lost := places.cells < 0).any():
        places.put(lost, discretization.sources.place(points[lost])[0])
    return places
