"""Many runs or head positions in one head.

They share the mesh, the matrix and the preconditioner. Every distinct electrode channel
is solved once, and only the coils are solved again.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats
from .._runtime.inputs import BemLike, FileName, InfoLike, TransLike, Verbose
from .._runtime.log import collecting_warnings, log_level
from .._runtime.threads import thread_budget
from ..core.cortex.correction import solve_correction
from ..core.lead_field import TransferMatrix
from ..head.head import head_of
from ..head.model import HeadModel
from ..sensors.coils import Coils
from ..sensors.sensor_set import SensorSet
from . import pipeline
from .alignment import check_coils
from .channels import Channels
from .coregistration.guard import alignment_record
from .electrodes.connect import Leads
from .electrodes.wiring import Lead
from .job import Job
from .marks import read_info
from .options import named_options
from .solved import Solved
from .transfer import Transfer


def make_transfers(
    info: InfoLike | Sequence[InfoLike],
    trans: TransLike | Sequence[TransLike],
    model: HeadModel | BemLike,
    *,
    head_pos: ArrayLike | FileName | None = None,
    verbose: Verbose = None,
    **options: Any,
) -> Iterator[Transfer]:
    """Solve for many runs or head positions, and do what they share only once.

    Parameters
    ----------
    info : list of (mne.Info | path-like) | mne.Info | path-like
        The channels of each run. They may differ. With ``head_pos``, give one run.
    trans : mne.Transform | path-like | None | list
        The transform between head and MRI coordinates, or one for each run.
    model : HeadModel | mne.bem.ConductorModel | list | path-like
        The head: anything that `make_forward_solution` takes as ``bem``.
    head_pos : array, shape (n_positions, 10) | path-like | None
        Head positions as from `mne.chpi.read_head_pos`, or their file. Each takes the
        place of ``info["dev_head_t"]``.
    verbose : bool | str | int | None
        The level of MNE's logger.
    **options : dict
        Other arguments of `make_transfer`, by name.

    Returns
    -------
    transfers : iterator of Transfer
        One for each run or position. All are checked at once, but each is solved only
        when it is asked for, so that they need not be in memory together.

    Examples
    --------
    >>> info, trans, src, bem = mne_fem.datasets.load_fsaverage(spacing=20)
    >>> runs = [info, mne.pick_info(info, mne.pick_types(info, eeg=True)[:32])]
    >>> for transfer in mne_fem.make_transfers(runs, trans, bem, meg=False):
    ...     print(transfer.make_forward(src)["nchan"])
    64
    32
    """
    chosen = named_options(options)
    infos: list[Any] = list(info) if isinstance(info, list | tuple) else [info]
    frames = list(trans) if isinstance(trans, list | tuple) else [trans] * len(infos)
    if not infos or len(frames) != len(infos):
        raise ValueError(
            "Give one run or more, and one trans or one for each. Got "
            f"{len(infos)} runs and {len(frames)} transforms."
        )
    with log_level(verbose), thread_budget(chosen.n_jobs):
        if head_pos is not None:
            poses = _read_poses(head_pos)
            infos = [_at_pose(infos, poses[0], chosen.meg)]
        recordings = [*zip(infos, frames, strict=True)]
        job, runs = pipeline.set_up_runs(recordings, model, chosen, _distinct_leads)
        if head_pos is None:
            return _solve_each(job, _distinct_leads(runs), runs, verbose)
        (run,), own = runs, job.discretization
        with collecting_warnings() as messages:
            for i, pose in enumerate(poses[1:], 1):
                centers = apply_trans(_move(run, pose), run.coil_centers)
                where = f"row {i} of head_pos"
                check_coils(own, run.names["meg"], centers, chosen.on_inside, where)
    job = replace(job, warnings=[*job.warnings, *messages])
    moved = (_moved(run, pose) for pose in poses)
    return _solve_each(job, _distinct_leads(runs), moved, verbose)


def _read_poses(head_pos: ArrayLike | FileName) -> Floats:
    """Return the affines from the device to the head, (n, 4, 4)."""
    if isinstance(head_pos, str | os.PathLike):
        head_pos = mne.chpi.read_head_pos(head_pos)
    rows = np.atleast_2d(np.asarray(head_pos, float))
    if rows.shape[1:] != (10,) or not len(rows):
        raise ValueError(
            "head_pos must have the shape (n_positions, 10), as from "
            f"mne.chpi.read_head_pos, got {rows.shape}."
        )
    sound = (np.linalg.norm(rows[:, 1:4], axis=1) < 1 + 1e-4) & (
        np.linalg.norm(rows[:, 4:7], axis=1) < 1
    )
    if not sound.all():
        raise ValueError(
            f"Row {sound.argmin()} of head_pos does not hold a time, a quaternion and "
            "a translation in m. Drop it."
        )
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, 3], poses[:, :3, :3], _ = mne.chpi.head_pos_to_trans_rot_t(rows)
    return poses


def _at_pose(infos: Sequence[InfoLike], pose: Floats, meg: bool) -> mne.Info:
    info = read_info(infos[0]).copy()
    if len(infos) > 1 or not meg or not len(mne.pick_types(info, True, exclude=[])):
        raise ValueError(
            "head_pos moves the MEG sensors of one run. Give one info that has such "
            "sensors, and leave meg=True."
        )
    info["dev_head_t"] = mne.Transform("meg", "head", pose)
    return info


def _move(run: Channels, pose: Floats) -> Floats:
    """Return the affine that takes a run's coils to a pose, in the model's frame."""
    before = run.to_model @ run.info["dev_head_t"]["trans"]
    return run.to_model @ pose @ np.linalg.inv(before)


def _moved(run: Channels, pose: Floats) -> Channels:
    move, info = _move(run, pose), run.info.copy()
    info["dev_head_t"] = mne.Transform("meg", "head", pose)
    coils = run.sensors["meg"]
    assert isinstance(coils, Coils)
    normals = apply_trans(move, coils.normals, move=False)
    sensors = Coils(coils.counts, apply_trans(move, coils.points), normals)
    centers = apply_trans(move, run.coil_centers)
    return run._replace(info=info, sensors={"meg": sensors}, coil_centers=centers)


def _ends(lead: Lead) -> object:
    """Return what makes a lead the same in another run, whatever it is named there."""
    return lead.anode.position, lead.cathode and lead.cathode.position


def _distinct_leads(runs: Sequence[Channels]) -> Leads:
    found: dict[str, dict[object, Lead]] = {}
    for channels in runs:
        for kind, leads in channels.leads.items():
            for lead in leads:
                found.setdefault(kind, {}).setdefault(_ends(lead), lead)
    return {kind: [*leads.values()] for kind, leads in found.items()}


def _solve_each(
    job: Job, leads: Leads, runs: Iterable[Channels], verbose: Verbose
) -> Iterator[Transfer]:
    """Solve the job's electrodes, which have these leads, and then each run's coils."""
    system, own, record = job.system(), job.discretization, job.record()
    with log_level(verbose), thread_budget(job.threads):
        correction = solve_correction(own.head, own.space)

    def solve(sensors: SensorSet) -> TransferMatrix:
        with log_level(verbose), thread_budget(job.threads):
            return replace(system.transfer([sensors]), correction=correction)

    shared, model = {kind: solve(job.sensors[kind]) for kind in leads}, job.model
    for run in runs:
        parts = [solve(coils) for coils in run.sensors.values()]
        for kind, wanted in run.leads.items():
            numbers = {_ends(lead): i for i, lead in enumerate(leads[kind])}
            parts.append(
                shared[kind].only(np.array([numbers[_ends(x)] for x in wanted]))
            )
        names = tuple(name for group in run.names.values() for name in group)
        fit = alignment_record(run.alignment, run.electrodes, head_of(model))
        matrix, provenance = (
            TransferMatrix.join(parts),
            {**record, "coregistration": fit},
        )
        yield Transfer(model, Solved(matrix, run.info, names, run.to_model, provenance))
