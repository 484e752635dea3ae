"""The steps from a caller's arguments to a transfer matrix."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from mne.utils import logger

from .._runtime.arrays import Array
from .._runtime.memory import check_memory
from .._runtime.threads import count_threads, meanwhile
from ..builders.from_bem import as_head_model, count_layers, read_bem
from ..core.implanted import fit_to_contacts
from ..core.lead_field import TransferMatrix, with_progress
from ..core.problem import Problem, check_options, make_problem
from ..geometry.surface import Ball
from ..sensors.contacts import Contacts
from ..sensors.reciprocity import Job, channel_blocks, make_job, solve_blocks
from ..solvers.pcg import PRECONDITIONERS
from . import mne_private
from .alignment import ON_INSIDE, ONE_LAYER, check_alignment
from .channels import Channels, pick_channels

# Peak bytes per unknown: for the mesh and the matrices, and for each thread's vectors.
_SYSTEM_BYTES, _THREAD_BYTES = 900, 700


class Options(NamedTuple):
    """The arguments that `make_forward_solution` and `make_transfer` share."""

    meg: bool = True
    eeg: bool = True
    ignore_ref: bool = False
    n_jobs: int | None = None
    on_inside: str = "raise"
    source_model: Any = "auto"
    method: Any = "cg"
    order: int | None = None
    solver: str = "amg"


class Setup(NamedTuple):
    """A checked job, before the expensive part."""

    problem: Problem
    channels: Channels
    to_model: Array  # (4, 4), from head coordinates


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Log how long a step takes. The record carries ``stage`` and ``seconds``."""
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    logger.info(f"{name}: {seconds:.2f} s", extra=dict(stage=name, seconds=seconds))


def is_mne_sphere(bem: Any) -> bool:
    """Tell whether this is one of MNE's spheres, which are in head coordinates."""
    return isinstance(bem, Mapping) and bool(bem.get("is_sphere"))


def check(options: Options) -> None:
    """Refuse options that are wrong whatever the head."""
    check_options(options.source_model, options.method, options.order, options.solver)
    count_threads(options.n_jobs)
    if options.on_inside not in ON_INSIDE:
        raise ValueError(
            f"on_inside must be one of {list(ON_INSIDE)}, got {options.on_inside!r}."
        )


def set_up(info: Any, trans: Any, bem: Any, options: Options) -> Setup:
    """Mesh the head and check the sensors against it."""
    check(options)
    to_model = mne_private.head_to_mri(trans)
    if not np.isfinite(to_model).all():
        raise ValueError("trans is not finite. Redo the coregistration.")
    to_model = np.eye(4) if is_mne_sphere(bem) else to_model
    channels = pick_channels(
        info,
        trans,
        to_model,
        meg=options.meg,
        eeg=options.eeg,
        ignore_ref=options.ignore_ref,
    )
    bem = read_bem(bem)
    layers = count_layers(bem)
    if layers == 1 and "eeg" in channels.sensors and not is_mne_sphere(bem):
        raise RuntimeError(ONE_LAYER)
    with stage("Head model"):
        model = as_head_model(bem)
    with stage("Elements"):
        threads = count_threads(options.n_jobs)
        problem = make_problem(
            model, options.source_model, options.method, options.order, threads
        )
        _check_memory(problem, channels)
        from_mri = layers is not None or model.subject is not None
        needs_trans = (
            trans is None and from_mri and not isinstance(model._inner_skull, Ball)
        )
        check_alignment(problem, channels, options.on_inside, needs_trans)
        if isinstance(contacts := channels.sensors.get("implanted"), Contacts):
            problem, channels.sensors["implanted"] = fit_to_contacts(problem, contacts)
            _check_memory(problem, channels)
    return Setup(problem, channels, to_model)


def _check_memory(problem: Problem, channels: Channels) -> None:
    model = problem.model
    mesh, blocks = model._mesh, len(channel_blocks(list(channels.sensors.values())))
    unknowns = mesh.cells.size if problem.method != "cg" else len(mesh.vertices)
    unknowns *= problem.order**3
    kept = np.array([t.sources for t in model.tissues])[mesh.labels].mean()
    kept = 2.5 if problem.source_model._singular else min(1.5 * kept, 1)
    each = (
        _SYSTEM_BYTES
        + _THREAD_BYTES * min(problem.threads, blocks)
        + 128 * blocks * kept
    )
    edges = np.diff(
        mesh.vertices[mesh.cells[:: len(mesh.cells) // 1000 + 1, :2]], axis=1
    )
    check_memory(
        unknowns,
        each,
        job=f"A solve for {unknowns:,} unknowns on {problem.threads} threads",
        resolution=1e3 * float(np.median(np.linalg.norm(edges, axis=2))),
    )


def _make_job(setup: Setup) -> Job:
    problem, sensors = setup.problem, setup.channels.sensors
    reach = problem.loader.reach
    if any(group.singular for group in sensors.values()):
        reach = reach | problem.nodal_loader.reach
    return make_job(
        problem.space,
        list(sensors.values()),
        sources=problem.sources.mask,
        reach=reach,
        singular=problem.source_model._singular,
        tolerance=problem.tolerance,
        threads=problem.threads,
    )


def solve(setup: Setup, options: Options) -> TransferMatrix:
    """Do one solve per channel."""
    problem, sensors = setup.problem, list(setup.channels.sensors.values())
    space, threads = problem.space, problem.threads
    shape = space.geometry.mesh.shape.name
    logger.info(
        f"{space.size:,} unknowns on {len(space.dofs):,} {shape} "
        f"of order {problem.order}, {sum(map(len, sensors))} channels, "
        f"{problem.source_model._name} sources"
    )
    space.couplings  # noqa: B018 (found once, since both threads below need them)
    with stage("Matrices"), meanwhile(lambda: _make_job(setup), threads) as sensing:
        system = PRECONDITIONERS[options.solver](
            space.stiffness(threads), space.prolongations()
        )
    job = sensing.result()
    with stage("Solves"):
        results = solve_blocks(job, system, options.n_jobs)
        count = len(channel_blocks(sensors))
        blocks, iterations = zip(*with_progress(results, count, "Solving"), strict=True)
    logger.info(
        f"The solver took at most {max(iterations)} iterations",
        extra=dict(iterations=iterations, unknowns=space.size),
    )
    return TransferMatrix(problem, sensors, job.rows, blocks)
