"""The steps from a caller's arguments to a checked job."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from .._runtime import warmup
from .._runtime.inputs import (
    BemLike,
    InfoLike,
    TransLike,
)
from .._runtime.log import collecting_warnings, stage
from .._runtime.threads import thread_budget
from ..builders.from_bem import as_head_model, count_layers, read_bem
from ..core.discretization import Discretization, discretize
from ..core.system import System
from ..geometry.surface import Ball
from ..head.head import head_of
from ..head.model import HeadModel
from ..solvers.fused import sweep_down
from . import mne_private
from .alignment import check_alignment, one_layer_error
from .channels import Channels, pick_channels
from .coregistration.guard import on_template
from .electrodes.connect import Leads, connect
from .electrodes.group import find_arrays
from .job import Job
from .marks import read_info
from .options import Options, check


def is_mne_sphere(bem: object) -> bool:
    """Tell whether this is one of MNE's spheres, which are in head coordinates."""
    return isinstance(bem, Mapping) and bool(bem.get("is_sphere"))


def is_bare_sphere(bem: object) -> bool:
    """Tell whether this is MNE's sphere without layers, with nothing to mesh."""
    return isinstance(bem, Mapping) and is_mne_sphere(bem) and not bem["layers"]


def read_run(
    info: InfoLike, trans: TransLike, bem: HeadModel | BemLike, options: Options
) -> Channels:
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
    return pick_channels(
        info,
        trans,
        to_model,
        meg=options.meg,
        eeg=options.eeg,
        ignore_ref=options.ignore_ref,
        montage=montage,
        wired=bool(options.electrodes),
    )


def _discretized(
    bem: HeadModel | BemLike, runs: Sequence[Channels], options: Options
) -> tuple[HeadModel, Discretization]:
    """Mesh the head and check the sensors against it."""
    bem = read_bem(bem)
    layers, sphere = count_layers(bem), is_mne_sphere(bem)
    if layers == 1 and not sphere and any("eeg" in r.names for r in runs):
        raise one_layer_error()
    warmup.start("mne_fem.core.warmup", sweep_down)
    with stage("Head model"):
        model = as_head_model(bem, options.n_jobs)
        head = head_of(model)
    with stage("Elements"):
        discretization = discretize(
            head, options.source_model, options.method, options.order
        )
        system = System(discretization, options.solver, options.n_jobs)
        system.check_memory([*runs[0].sensors.values()])
        from_mri = layers is not None or head.subject is not None
        from_mri &= not isinstance(head.inner_skull, Ball)
        for channels in runs:
            needs_trans = from_mri and not channels.has_trans
            check_alignment(
                discretization, channels, options.on_inside, needs_trans, sphere
            )
    return model, discretization


def set_up(
    info: InfoLike, trans: TransLike, bem: HeadModel | BemLike, options: Options
) -> Job:
    """Check a job, and fit the head to its electrodes."""
    return set_up_runs([(info, trans)], bem, options)[0]


def set_up_runs(
    recordings: Sequence[tuple[InfoLike, TransLike]],
    bem: HeadModel | BemLike,
    options: Options,
    leads_of: Callable[[Sequence[Channels]], Leads] = lambda runs: runs[0].leads,
) -> tuple[Job, list[Channels]]:
    """Set up one job for several runs, with the first's coils and all leads."""
    with thread_budget(options.n_jobs), collecting_warnings() as messages:
        runs = [read_run(info, trans, bem, options) for info, trans in recordings]
        contacts = [contact for run in runs for contact in run.wiring.contacts]
        arrays = find_arrays(options.electrodes, contacts, runs[0].to_model[:3, :3])
        model, discretization = _discretized(bem, runs, options)
        discretization, electrodes = connect(discretization, leads_of(runs), arrays)
    sensors = runs[0].sensors | electrodes
    job = Job(
        model,
        _given_as(bem),
        discretization,
        runs[0],
        sensors,
        options,
        messages,
        recordings[0],
    )
    job.system().check_memory([*sensors.values()])
    return job, runs


def _given_as(bem: HeadModel | BemLike) -> str | None:
    if isinstance(bem, str | os.PathLike):
        return Path(bem).name
    if isinstance(bem, HeadModel):
        return None
    return "sphere" if is_mne_sphere(bem) else "BEM"
