"""The counterpart of `mne.make_forward_dipole`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._runtime.arrays import Floats
from .._runtime.inputs import BemLike, InfoLike, TransLike, Verbose
from .._runtime.log import log_level, warn
from .._runtime.tables import listing
from .._runtime.threads import count_threads
from ..forward import mne_private, pipeline
from ..forward.marks import read_info
from ..forward.options import named_options
from ..forward.solution import make_forward_solution
from ..forward.sources import PlacedSources
from ..forward.transfer import Transfer, solved_of
from ..head.model import HeadModel
from .channels import check_same_sensors, check_solved

_STEP = 1e-3  # s, of an estimate with one time point


def make_forward_dipole(
    dipole: mne.Dipole | Sequence[mne.Dipole],
    bem: HeadModel | Transfer | BemLike,
    info: InfoLike | None = None,
    trans: TransLike = None,
    n_jobs: int | None = None,
    *,
    verbose: Verbose = None,
    **options: Any,
) -> tuple[mne.Forward, mne.VolSourceEstimate | list[mne.VolSourceEstimate]]:
    """Turn dipoles into a forward solution and a source estimate.

    Parameters
    ----------
    dipole : mne.Dipole | list of mne.Dipole
        The dipoles, in head coordinates.
    bem : HeadModel | Transfer | mne.bem.ConductorModel | list | path-like
        The head, as for `make_forward_solution`, or a transfer, which needs no solve.
    info : mne.Info | path-like | None
        The channels. With a transfer, None means all of its channels.
    trans : mne.Transform | path-like | None
        The transform between head and MRI coordinates. A transfer has its own.
    n_jobs : int | None
        The number of threads. None uses every core.
    verbose : bool | str | int | None
        The level of MNE's logger.
    **options : dict
        Other arguments of `make_transfer`, such as ``on_inside`` or ``montage``.

    Returns
    -------
    fwd : mne.Forward
        One column for each dipole, with its orientation.
    stc : mne.VolSourceEstimate | list of mne.VolSourceEstimate
        Each dipole's amplitude at its time, and zero at the others. If the times are
        unevenly spaced, it is a list with one estimate for each.

    Examples
    --------
    >>> info, trans, _, bem = mne_fem.datasets.load_fsaverage(spacing=20)
    >>> dipole = mne.Dipole([0.1], [[0.03, 0, 0.07]], [20e-9], [[0, 1, 0]], [100])
    >>> fwd, stc = mne_fem.make_forward_dipole(dipole, bem, info, trans, meg=False)
    >>> (fwd["sol"]["data"] @ stc.data).shape
    (64, 1)
    """
    times, positions, orientations, amplitudes = _gather(dipole)
    chosen = named_options(options | dict(n_jobs=n_jobs))
    with log_level(verbose):
        src = mne.setup_volume_source_space(
            pos=dict(rr=positions, nn=orientations), verbose="error"
        )
        src[0]["coord_frame"] = FIFF.FIFFV_COORD_HEAD
        src = mne_private.copy_source_spaces(src)
        if isinstance(bem, Transfer):
            forward = _from_transfer(bem, src, info, trans, n_jobs, options)
        elif pipeline.is_bare_sphere(bem):
            forward = make_forward_solution(info, trans, src, bem, **chosen._asdict())
        else:
            job = pipeline.set_up(info, trans, bem, chosen)
            points = apply_trans(job.channels.to_model, positions)
            sources = PlacedSources(
                src, job.discretization.sources.place_all(points, positions)
            )
            forward = job.forward(sources)
        mne.convert_forward_solution(
            forward, force_fixed=True, copy=False, use_cps=False
        )
        return forward, _estimate(times, amplitudes)


def _gather(dipole: mne.Dipole | Sequence[mne.Dipole]) -> list[Floats]:
    """Return the times, positions, orientations and amplitudes."""
    dipoles = dipole if isinstance(dipole, list | tuple) else [dipole]
    if not dipoles or not all(isinstance(one, mne.Dipole) for one in dipoles):
        raise TypeError(f"dipole must be an mne.Dipole or a list of them: {dipole!r}.")
    arrays = [
        np.concatenate([getattr(one, name) for one in dipoles], dtype=float)
        for name in ("times", "pos", "ori", "amplitude")
    ]
    valid = np.isfinite(np.column_stack(arrays)).all(axis=1) & arrays[2].any(axis=1)
    if not valid.all():
        raise ValueError(
            f"The dipoles {listing(np.flatnonzero(~valid))} are not finite or have no "
            "orientation, as after a fit to a field of zero. Drop them."
        )
    return arrays


def _from_transfer(
    transfer: Transfer,
    src: mne.SourceSpaces,
    info: InfoLike | None,
    trans: TransLike,
    n_jobs: int | None,
    options: dict[str, Any],
) -> mne.Forward:
    check_solved(transfer, trans, options)
    names = transfer.ch_names if info is None else _shared(read_info(info), transfer)
    solved, positions = solved_of(transfer), src[0]["rr"]
    points = apply_trans(solved.to_model, positions)
    sources = PlacedSources(
        src, solved.matrix.discretization.sources.place_all(points, positions)
    )
    forward = solved.forward(sources, count_threads(n_jobs))
    if names == transfer.ch_names:
        return forward
    return mne.pick_channels_forward(forward, names, ordered=True, copy=False)


def _shared(info: mne.Info, transfer: Transfer) -> list[str]:
    """Return the channels in both. Refuse a transfer that lacks some of a type."""
    solved = transfer.info
    names = [name for name in transfer.ch_names if name in info["ch_names"]]
    modelled = set(solved.get_channel_types())
    kinds = zip(info["ch_names"], info.get_channel_types(), strict=True)
    lost = [name for name, kind in kinds if kind in modelled and name not in names]
    if lost or not names:
        raise ValueError(
            f"The transfer lacks the channels {listing(lost or info['ch_names'])}. "
            "Make it from this info, or pass info=None."
        )
    check_same_sensors(info, solved, names, references=True)
    return names


def _estimate(
    times: Floats, amplitudes: Floats
) -> mne.VolSourceEstimate | list[mne.VolSourceEstimate]:
    moments, columns = np.unique(times, return_inverse=True)
    data, vertices = np.zeros((len(times), len(moments))), np.arange(len(times))
    data[vertices, columns] = amplitudes
    steps = np.diff(moments) if len(moments) > 1 else np.array([_STEP])
    if np.allclose(steps, steps[0]):
        return mne.VolSourceEstimate(data, [vertices], moments[0], steps[0])
    warn(
        "The dipoles' times are unevenly spaced, so stc is a list with one estimate "
        "for each time."
    )
    return [
        mne.VolSourceEstimate(column[:, None], [vertices], moment, _STEP)
        for column, moment in zip(data.T, moments, strict=True)
    ]
