"""The steps from a caller's arguments to a checked job, and its solution."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from .._runtime.arrays import Floats
from .._runtime.inputs import (
    BemLike,
    InfoLike,
    TransLike,
)
from .._runtime.log import collecting_warnings, stage
from .._runtime.memory import release_memory
from .._runtime.threads import count_threads, thread_budget
from ..builders.from_bem import as_head_model, count_layers, read_bem
from ..core import warmup
from ..core.cortex.correction import Correction
from ..core.discretization import Discretization, discretize
from ..core.electrodes.sized import ElectrodeArray
from ..core.few_sources import are_few, solve_dipoles
from ..core.method import DiscontinuousGalerkin, check_options
from ..core.system import System
from ..geometry.surface import Ball
from ..head.head import head_of
from ..head.model import HeadModel, as_model
from ..source_models.protocol import SourceModel
from ..spaces.surface import LocatedPoints
from . import mne_private
from .alignment import ON_INSIDE, ONE_LAYER, check_alignment
from .channels import Channels, pick_channels
from .coregistration.guard import alignment_record, on_template
from .electrodes.connect import connect
from .electrodes.group import GroupsLike, as_groups, find_arrays
from .electrodes.wiring import MontageLike
from .marks import read_info
from .provenance.record import Record, solve_record, with_warnings
from .solved import Solved, as_forward
from .sources import PlacedSources


class Options(NamedTuple):
    """The arguments that `make_forward_solution` and `make_transfer` share."""

    meg: bool = True
    eeg: bool = True
    ignore_ref: bool = False
    n_jobs: int | None = None
    on_inside: str = "raise"
    source_model: str | SourceModel = "auto"
    method: str | DiscontinuousGalerkin = "cg"
    order: int | None = None
    solver: str = "amg"
    montage: MontageLike = None
    electrodes: GroupsLike = None


class Run(NamedTuple):
    """One recording."""

    channels: Channels
    has_trans: bool
    to_model: Floats  # (4, 4), from head coordinates


class Setup(NamedTuple):
    """A checked job, before the expensive part."""

    model: HeadModel  # the discretised head, with its public face
    discretization: Discretization
    channels: Channels
    to_model: Floats  # (4, 4), from head coordinates
    given: HeadModel  # before it was fitted to the electrodes
    bem: str | None  # from `given_as`
    warnings: Sequence[str]


def is_mne_sphere(bem: object) -> bool:
    """Tell whether this is one of MNE's spheres, which are in head coordinates."""
    return isinstance(bem, Mapping) and bool(bem.get("is_sphere"))


def is_bare_sphere(bem: object) -> bool:
    """Tell whether it is such a sphere without layers, which has nothing to mesh."""
    return isinstance(bem, Mapping) and is_mne_sphere(bem) and not bem["layers"]


def check(options: Options) -> None:
    """Refuse options that are wrong whatever the head."""
    check_options(options.source_model, options.method, options.order, options.solver)
    count_threads(options.n_jobs)
    as_groups(options.electrodes)
    if options.on_inside not in ON_INSIDE:
        raise ValueError(
            f"on_inside must be one of {list(ON_INSIDE)}, got {options.on_inside!r}."
        )


def named_options(options: Mapping[str, Any]) -> Options:
    """Gather options that were passed by name, and refuse unknown ones."""
    if unknown := sorted(options.keys() - set(Options._fields)):
        raise TypeError(
            f"Unknown option {unknown[0]!r}. The options are those of make_transfer: "
            f"{', '.join(Options._fields)}."
        )
    return Options(**options)


def read_run(
    info: InfoLike, trans: TransLike, bem: HeadModel | BemLike, options: Options
) -> Run:
    """Read a recording's channels into the model's frame."""
    check(options)
    to_model = mne_private.head_to_mri(trans)
    if not np.isfinite(to_model).all():
        raise ValueError("trans is not finite. Redo the coregistration.")
    to_model = np.eye(4) if is_mne_sphere(bem) else to_model
    montage = options.montage
    if isinstance(bem, HeadModel) and options.eeg and trans is not None:
        placed = on_template(read_info(info), trans, head_of(bem), montage)
        info, trans, montage = placed or (info, trans, montage)
    channels = pick_channels(
        info,
        trans,
        to_model,
        meg=options.meg,
        eeg=options.eeg,
        ignore_ref=options.ignore_ref,
        montage=montage,
        wired=bool(options.electrodes),
    )
    return Run(channels, trans is not None, to_model)


def arrays_of(runs: Sequence[Run], options: Options) -> list[ElectrodeArray]:
    """Return the electrodes that have a size."""
    contacts = [contact for run in runs for contact in run.channels.wiring.contacts]
    return find_arrays(options.electrodes, contacts, runs[0].to_model[:3, :3])


def system_of(discretization: Discretization, options: Options) -> System:
    """Return the linear system, with the caller's solver and threads."""
    return System(discretization, options.solver, options.n_jobs)


def checked_discretization(
    bem: HeadModel | BemLike, runs: Sequence[Run], options: Options
) -> tuple[HeadModel, Discretization]:
    """Mesh the head and check the sensors against it."""
    bem = read_bem(bem)
    layers, sphere = count_layers(bem), is_mne_sphere(bem)
    if layers == 1 and not sphere and any("eeg" in r.channels.names for r in runs):
        raise RuntimeError(ONE_LAYER)
    threads = count_threads(options.n_jobs)
    warmup.start(threads)
    with stage("Head model"):
        model = as_head_model(bem, options.n_jobs)
        head = head_of(model)
    with stage("Elements"):
        discretization = discretize(
            head, options.source_model, options.method, options.order
        )
        system_of(discretization, options).check_memory(
            list(runs[0].channels.sensors.values())
        )
        from_mri = layers is not None or head.subject is not None
        from_mri &= not isinstance(head.inner_skull, Ball)
        for channels, has_trans, _ in runs:
            needs_trans = from_mri and not has_trans
            check_alignment(
                discretization, channels, options.on_inside, needs_trans, sphere
            )
    return model, discretization


def set_up(
    info: InfoLike, trans: TransLike, bem: HeadModel | BemLike, options: Options
) -> Setup:
    """Check a job, and fit the head to its electrodes."""
    with thread_budget(options.n_jobs), collecting_warnings() as messages:
        channels, _, to_model = run = read_run(info, trans, bem, options)
        arrays = arrays_of([run], options)
        model, discretization = checked_discretization(bem, [run], options)
        discretization, electrodes = connect(discretization, channels.leads, arrays)
    channels.sensors.update(electrodes)
    system_of(discretization, options).check_memory(list(channels.sensors.values()))
    fitted = (
        model
        if discretization.head is head_of(model)
        else as_model(discretization.head)
    )
    return Setup(
        fitted, discretization, channels, to_model, model, given_as(bem), messages
    )


def given_as(bem: HeadModel | BemLike) -> str | None:
    """Return the name of the file that a head came in, or its kind if it is MNE's."""
    if isinstance(bem, str | os.PathLike):
        return Path(bem).name
    return (
        None
        if isinstance(bem, HeadModel)
        else "sphere"
        if is_mne_sphere(bem)
        else "BEM"
    )


def record_of(setup: Setup, options: Options, reciprocity: bool = True) -> Record:
    """Return the provenance of a job's Forwards."""
    sensors = list(setup.channels.sensors.values())
    rtols = system_of(setup.discretization, options).rtols(sensors)
    record = solve_record(
        setup.discretization,
        solver=options.solver,
        rtol=dict(zip(setup.channels.sensors, rtols, strict=True))
        if reciprocity
        else {},
        reciprocity=reciprocity,
        electrodes=as_groups(options.electrodes),
        ignore_ref=options.ignore_ref,
    )
    record["head"]["given_as"] = setup.bem
    channels, head = setup.channels, head_of(setup.given)
    record["coregistration"] = alignment_record(
        channels.alignment, channels.electrodes, head
    )
    return with_warnings(record, setup.warnings)


def solve(
    setup: Setup,
    options: Options,
    dipoles: LocatedPoints | None = None,
    known: Correction | None = None,
) -> Solved:
    """Do the expensive part of a job, for any sources or only for these."""
    channels = setup.channels
    sensors = list(channels.sensors.values())
    with thread_budget(options.n_jobs):
        matrix = system_of(setup.discretization, options).transfer(
            sensors, dipoles=dipoles
        )
        release_memory()
        # Only now that the matrix is gone, to keep the peak memory low.
        matrix = matrix.corrected(known)
    record = record_of(setup, options)
    return Solved(matrix, channels.info, _names(channels), setup.to_model, record)


def solve_for(setup: Setup, options: Options, sources: PlacedSources) -> mne.Forward:
    """Return the Forward of sources that have been placed, by the cheaper way."""
    system, channels = system_of(setup.discretization, options), setup.channels
    sensors, places = list(channels.sensors.values()), sources.places
    if not are_few(system, sensors, len(places.cells)):
        return solve(setup, options, places).forward(sources, system.threads)
    with thread_budget(options.n_jobs):
        gain = solve_dipoles(system, sensors, places, setup.to_model[:3, :3])
    record = record_of(setup, options, reciprocity=False)
    return as_forward(
        gain, _names(channels), channels.info, sources.src, system.threads, record
    )


def _names(channels: Channels) -> tuple[str, ...]:
    return tuple(name for kind in channels.sensors for name in channels.names[kind])
