"""The counterpart of `mne.fit_dipole`."""

from __future__ import annotations

from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import verbose
from numpy.linalg import norm
from numpy.typing import ArrayLike

from .._runtime.arguments import check_number, check_type
from .._runtime.arrays import Array, Floats, format_mm
from .._runtime.inputs import BemLike, FileName, TransLike, Verbose
from .._runtime.log import logger, warn
from ..forward import pipeline
from ..forward.marks import bipolar_names
from ..forward.options import named_options
from ..forward.transfer import Transfer, make_transfer
from ..head.model import HeadModel
from .channels import FitChannels, Rank, check_solved
from .confidence import confidence
from .region import SearchRegion
from .search import choose_axes, fit_moments, search

_MIN_RANK = 6  # a position and a moment


@verbose
def fit_dipole(
    evoked: mne.Evoked,
    cov: mne.Covariance | FileName,
    bem: HeadModel | Transfer | BemLike,
    trans: TransLike = None,
    min_dist: float = 5.0,
    n_jobs: int | None = None,
    pos: ArrayLike | None = None,
    ori: ArrayLike | None = None,
    rank: Rank = None,
    accuracy: str = "normal",
    tol: float = 5e-5,
    verbose: Verbose = None,
    **options: Any,
) -> tuple[mne.Dipole | mne.DipoleFixed, mne.Evoked]:
    """Fit one current dipole at each time point, in a finite element head.

    Whitening, projectors and bad channels are treated as by `mne.fit_dipole`.

    Parameters
    ----------
    evoked : instance of mne.Evoked
        The data. Its good channels are fitted: with a transfer, those that it has.
    cov : instance of mne.Covariance | path-like
        The noise covariance.
    bem : HeadModel | Transfer | mne.bem.ConductorModel | list | path-like
        The head, as for `make_forward_solution`. For several fits, give a transfer
        from `make_transfer`, for the same sensors and head position: it needs no solve.
    trans : mne.Transform | path-like | None
        The transform between head and MRI coordinates. A transfer has its own.
    min_dist : float
        The least distance from the inner skull, in mm. A dipole also stays in the
        model's source tissue.
    n_jobs : int | None
        The number of threads for the solves. None uses every core.
    pos : array, shape (3,) | None
        A fixed position in head coordinates, in m.
    ori : array, shape (3,) | None
        A fixed orientation, as a unit vector in head coordinates. It needs ``pos``.
    rank : None | "info" | "full" | dict
        The rank of the covariance, as in `mne.cov.compute_whitener`.
    accuracy : "normal" | "accurate"
        As in MNE. A finite element head always uses the accurate coil definitions.
    tol : float
        The search ends when its steps are shorter than this, in m.
    verbose : bool | str | int | None
        MNE's logging level.
    **options : dict
        Other arguments of `make_transfer`, such as ``montage`` or ``ignore_ref``.

    Returns
    -------
    dipole : instance of mne.Dipole | mne.DipoleFixed
        The fits, in head coordinates. It is a ``DipoleFixed`` if ``ori`` is given.
    residual : instance of mne.Evoked
        The data minus the dipoles' fields, with the projectors applied.

    Notes
    -----
    Each kind of electrode gets an average reference projector if it has none, so any
    common reference gives the same fit. Bipolar channels are fitted as they are.

    Like MNE, the fit drops an orientation whose field is under a fifth of the strongest
    one's, as the radial one usually is in MEG. Unlike MNE, it keeps that orientation
    where this halves the unexplained power, so that very clean data are not biased.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> transfer = mne_fem.make_transfer(info, trans, model, meg=False)
    >>> field = transfer.gain([0.03, 0.01, 0.07]) @ [0.0, 20e-9, 0.0]
    >>> eeg = mne.pick_info(info, mne.pick_types(info, eeg=True))
    >>> evoked = mne.EvokedArray(field[:, None], eeg)
    >>> cov = mne.make_ad_hoc_cov(eeg)
    >>> dipole, residual = mne_fem.fit_dipole(evoked, cov, transfer)
    >>> np.round(1e3 * dipole.pos[0])  # mm
    array([30., 10., 70.])
    """
    check_type(evoked, "evoked", mne.Evoked)
    if accuracy not in ("normal", "accurate"):
        raise ValueError(f'accuracy must be "normal" or "accurate", got {accuracy!r}.')
    check_number(min_dist, "min_dist", unit="mm")
    check_number(tol, "tol", 1e-12, 1e-2, "m")
    if pos is None and ori is not None:
        raise ValueError("A fixed ori needs a fixed pos.")
    if not isinstance(cov, mne.Covariance):
        cov = mne.read_cov(cov)
    pos = None if pos is None else _check_position(pos)
    ori = None if ori is None else _check_orientation(ori)
    named_options(options)
    if pipeline.is_bare_sphere(bem) and not options:
        logger.info("A sphere without layers has nothing to mesh: using MNE's fit")
        arguments = trans, min_dist, n_jobs, pos, ori, rank, accuracy, tol
        return mne.fit_dipole(evoked, cov, bem, *arguments)
    if isinstance(bem, Transfer):
        check_solved(transfer := bem, trans, options)
    else:
        info = _good(evoked.info)
        transfer = make_transfer(info, trans, bem, n_jobs=n_jobs, **options)
    channels = FitChannels(evoked, cov, transfer, rank)
    region = SearchRegion(transfer, min_dist / 1e3)
    power = (channels.data**2).sum(axis=1)
    if not (nonzero := power > 0).any():
        raise ValueError("The evoked data are all zero, so there is nothing to fit.")
    if not nonzero.all():
        warn(
            f"The field is zero at {np.sum(~nonzero)} time points, which get no dipole."
        )
    data = channels.data[nonzero]

    def spread(values: Array) -> Array:
        """Give the time points that have no field zeros."""
        full = np.zeros((len(nonzero), *values.shape[1:]), values.dtype)
        full[nonzero] = values
        return full

    if pos is None:
        if channels.rank < _MIN_RANK:
            raise ValueError(
                f"The data have rank {channels.rank}, and a moving dipole has 6 "
                "parameters. Use more channels, or give pos."
            )
        rr, n_axes = search(channels.gain, region, data, tol)
        gain = channels.gain(rr)
    else:
        _check_allowed(pos, region)
        rr, gain = np.tile(pos, (len(data), 1)), channels.gain(pos[None])
        if ori is not None:
            return _fit_amplitude(evoked, channels, pos, ori)
        n_axes = choose_axes(fit_moments(gain, data, 3), fit_moments(gain, data, 2))
    fits = fit_moments(gain, data, n_axes)
    amplitudes = norm(fits.moments, axis=1)
    statistics: dict[str, Any] = {}
    if pos is None:
        limits = confidence(channels.gain, region, rr, fits.moments)
        statistics["conf"] = {name: spread(x) for name, x in limits.items()}
        statistics["khi2"] = spread(fits.cost)
        statistics["nfree"] = spread(channels.rank - n_axes)
    dipole = mne.Dipole(
        evoked.times.copy(),
        spread(rr) if pos is None else np.tile(pos, (len(nonzero), 1)),
        spread(amplitudes),
        spread(fits.moments / amplitudes[:, None]),
        spread(100 * (1 - fits.cost / power[nonzero])),
        evoked.comment,
        **statistics,
    )
    logger.info(f"Fitted {len(data)} time points, at best to {dipole.gof.max():.1f} %")
    anywhere = np.where(nonzero[:, None], dipole.pos, rr[0])
    return dipole, channels.residual(anywhere, spread(fits.moments))


def _good(info: mne.Info) -> mne.Info:
    """Drop the bad channels, which may lack positions, unless pairs may need them."""
    if bipolar_names(info):
        return info
    references = mne.pick_types(info, ref_meg=True, exclude=[])
    good = mne.pick_channels(info.ch_names, [], exclude=info["bads"])
    return mne.pick_info(info, np.union1d(good, references).astype(int), verbose=False)


def _check_position(value: ArrayLike) -> Floats:
    pos = np.array(value, float)
    if pos.shape != (3,) or not np.isfinite(pos).all():
        raise ValueError(f"pos must be three numbers in m, got {value!r}.")
    return pos


def _check_allowed(pos: Floats, region: SearchRegion) -> None:
    if (slack := region.slack(pos[None])[0]) < 0:
        raise ValueError(
            f"pos, at {format_mm(pos)}, is {-1e3 * slack:.1f} mm outside the source "
            "tissue or too near the skull. Give head coordinates in m, or lower "
            "min_dist."
        )


def _check_orientation(value: ArrayLike) -> Floats:
    ori = np.array(value, float)
    if ori.shape != (3,) or not np.isclose(norm(ori), 1):
        raise ValueError(f"ori must be a unit vector of three numbers, got {value!r}.")
    return ori


def _fit_amplitude(
    evoked: mne.Evoked, channels: FitChannels, pos: Floats, ori: Floats
) -> tuple[mne.DipoleFixed, mne.Evoked]:
    field = ori @ channels.gain(pos[None])[0]
    amplitudes = channels.data @ field / (field @ field)
    power = (channels.data**2).sum(axis=1).clip(1e-300)
    gof = 100 * amplitudes**2 * (field @ field) / power
    sfreq = evoked.info["sfreq"]
    info = mne.create_info(["dip 01", "goodness"], sfreq, ["dipole", "gof"])
    info["chs"][0]["loc"][:] = np.concatenate([pos, ori, np.zeros(6)])
    for channel in info["chs"]:  # MNE gives the goodness of fit this unit too
        channel["unit"] = FIFF.FIFF_UNIT_AM
    info["chs"][0]["coil_type"] = FIFF.FIFFV_COIL_DIPOLE
    dipole = mne.DipoleFixed(
        info,
        np.array([amplitudes, gof]),
        evoked.times.copy(),
        evoked.nave,
        FIFF.FIFFV_ASPECT_AVERAGE,
        comment=evoked.comment,
    )
    rr = np.tile(pos, (len(amplitudes), 1))
    return dipole, channels.residual(rr, np.outer(amplitudes, ori))
