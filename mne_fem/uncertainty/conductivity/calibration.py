"""A tissue's conductivity from the response of one focal source.

As in Aydin et al. (2014) and Schrader et al. (2020), MEG fixes the source's place and
strength, and EEG then fixes the conductivity. Here both are fitted at once, each
weighted by its noise, which also gives an interval.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np
from numpy.linalg import norm

from ..._runtime.arguments import check_number, check_type
from ..._runtime.arrays import Floats, frozen, unit_vectors
from ..._runtime.inputs import BemLike, FileName, TransLike, Verbose
from ..._runtime.log import log_level, logger, warn
from ..._runtime.tables import Summary
from ...dipole.channels import FitChannels, Rank
from ...dipole.region import SearchRegion
from ...dipole.search import Gain
from ...forward.job import Job
from ...forward.transfer import Transfer
from ...head.head import head_of
from ...head.model import HeadModel, as_model
from ..jobs import corrected, make_forward_job, scaled, spanning
from ..scaling import check_range, conductivity_of, scaled_head
from .misfit import Profile, first_guesses, trace_profile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANGE_FACTOR = 8.0  # the default range goes this factor either way
_MIN_RANK = 12
_MAX_INTERVAL_RATIO = 3.0  # between the ends of an interval that gives a value
_MAX_MISFIT = 0.05  # of the signal's power, unexplained beyond the noise
_MIN_CHI2 = 50.0  # that the dipole must explain: the best one in pure noise has less
# The least change of the signal for a factor of e in the conductivity, with the dipole
# fitted anew. A model's own error is as large.
_MIN_SENSITIVITY = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class ConductivityFit(Summary):
    """What `fit_conductivity` found. It is immutable.

    Attributes
    ----------
    tissue : str
        The tissue that was fitted.
    conductivity : float
        Its value in S/m, or NaN if there are `doubts`.
    interval : tuple of float
        The 95 % confidence interval, in S/m, given the other tissues' conductivities.
        An end that the data do not fix is 0 or infinite. Both are if the misfit cannot
        be trusted, whatever the shape of its `curve`.
    doubts : tuple of str
        Why the data cannot tell the conductivity. It is empty if they can.
    dipole : mne.Dipole
        The source at the best conductivity, in head coordinates.
    model : HeadModel | None
        The calibrated head, or None if there are `doubts`.
    curve : array, shape (n_points, 2)
        Conductivities across the range, in S/m, and the best dipole's chi-squared.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> info = mne.pick_info(info, range(2, 370, 9))
    >>> gain = mne_fem.make_transfer(info, trans, model).gain([-0.04, 0.01, 0.08])
    >>> evoked = mne.EvokedArray(gain @ [[0], [3e-8], [0]], info, nave=100)
    >>> start = model.with_conductivity({"skull": 0.015})
    >>> fit = mne_fem.fit_conductivity(evoked, mne.make_ad_hoc_cov(info), trans, start)
    >>> fit.interval[0] < 0.006 < fit.interval[1], fit.doubts
    (True, ())
    """

    tissue: str
    conductivity: float
    interval: tuple[float, float]
    doubts: tuple[str, ...]
    dipole: mne.Dipole
    model: HeadModel | None
    curve: Floats
    _solved: Floats  # the points of the curve that were not interpolated
    _level: float | None  # chi-squared at the interval's ends, if it has any

    def _summary(self) -> dict[str, str]:
        value = "not determined" if self.doubts else f"{self.conductivity:.3g} S/m"
        return {
            "Conductivity": f"{self.tissue}: {value}",
            "Interval": _in_words(self.interval),
            "Dipole": f"the dipole at {1e3 * self.dipole.times[0]:.1f} ms explains "
            f"{self.dipole.gof[0]:.1f} %",
        }

    def _remarks(self) -> list[str]:
        return [f"Doubt: {doubt}" for doubt in self.doubts]

    def plot(self, *, show: bool = True) -> Figure:
        """Draw the misfit against the conductivity.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        instance of matplotlib.figure.Figure
            Chi-squared above its minimum, with the interval.

        Examples
        --------
        >>> info, trans, src, model = mne_fem.datasets.load_example()
        >>> info = mne.pick_info(info, range(2, 370, 9))
        >>> gain = mne_fem.make_transfer(info, trans, model).gain([-0.04, 0.01, 0.08])
        >>> evoked = mne.EvokedArray(gain @ [[0], [3e-8], [0]], info, nave=100)
        >>> start = model.with_conductivity({"skull": 0.015})
        >>> cov = mne.make_ad_hoc_cov(info)
        >>> fit = mne_fem.fit_conductivity(evoked, cov, trans, start)
        >>> figure = fit.plot(show=False)
        """
        import matplotlib.pyplot as plt
        from mne.viz.utils import plt_show

        figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
        (values, costs), least = self.curve.T, self.curve[:, 1].min()
        axes.plot(values, costs - least)
        axes.plot(self._solved[:, 0], self._solved[:, 1] - least, "C0o", label="solved")
        if self._level is None:
            figure.supxlabel(fill(self.doubts[0], 70), size="small", parse_math=False)
        else:
            level = self._level - least
            axes.axhline(level, color="C3", linestyle="--", label="95 % level")
        ends = np.clip(self.interval, values[0], values[-1])
        axes.axvspan(*ends, color="C3", alpha=0.2, label=_in_words(self.interval))
        axes.set_yscale("symlog", linthresh=10)
        axes.set(xscale="log", xlabel="Conductivity (S/m)", ylim=(0, None))
        axes.set_ylabel("Chi-squared above its minimum")
        axes.set_title(self._summary()["Conductivity"], parse_math=False)
        axes.legend()
        plt_show(show)
        return figure


def _in_words(interval: tuple[float, float]) -> str:
    low, high = interval
    if high == np.inf:
        return f"95 % interval from {low:.3g} S/m up" if low else "no value is excluded"
    return f"95 % interval {f'{low:.3g}' if low else 'up'} to {high:.3g} S/m"


def fit_conductivity(
    evoked: mne.Evoked,
    cov: mne.Covariance | FileName,
    trans: TransLike,
    model: HeadModel | BemLike,
    *,
    tissue: str = "skull",
    bounds: tuple[float, float] | None = None,
    time: float | None = None,
    min_dist: float = 5.0,
    rank: Rank = None,
    verbose: Verbose = None,
    **options: Any,
) -> ConductivityFit:
    """Calibrate a tissue's conductivity on the MEG and EEG of one focal source.

    Where the data cannot tell, it warns, and the result has ``doubts`` and no value.

    Parameters
    ----------
    evoked : mne.Evoked
        The response, such as the somatosensory one at 20 ms. Its good channels are
        fitted, with its projectors, as by `fit_dipole`.
    cov : mne.Covariance | path-like
        The noise covariance of single trials. It is divided by ``evoked.nave``.
    trans : mne.Transform | path-like | None
        The transform between head and MRI coordinates.
    model : HeadModel | mne.bem.ConductorModel | list | path-like
        The head: anything that `make_forward_solution` takes as ``bem``.
    tissue : str
        The tissue's name. An anisotropic one is scaled as a whole, and a shell's
        values are its radial ones.
    bounds : tuple of float | None
        The range to search, in S/m. None goes from an eighth of the model's value to
        eight times it.
    time : float | None
        The time of the sample to fit, in s. None takes the strongest.
    min_dist : float
        The dipole's least distance from the inner skull, in mm.
    rank : None | "info" | "full" | dict
        The rank of the covariance, as in `mne.cov.compute_whitener`.
    verbose : bool | str | int | None
        The level of MNE's logger.
    **options : dict
        Any argument of `make_transfer`, such as ``ignore_ref=True``.

    Returns
    -------
    fit : ConductivityFit
        The value, its interval, the dipole, the misfit curve and the calibrated model.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> info = mne.pick_info(info, range(2, 370, 9))
    >>> gain = mne_fem.make_transfer(info, trans, model).gain([-0.04, 0.01, 0.08])
    >>> evoked = mne.EvokedArray(gain @ [[0], [3e-8], [0]], info, nave=100)
    >>> start = model.with_conductivity({"skull": 0.015})
    >>> fit = mne_fem.fit_conductivity(evoked, mne.make_ad_hoc_cov(info), trans, start)
    >>> round(fit.conductivity, 4)
    0.006
    """
    check_type(evoked, "evoked", mne.Evoked)
    check_number(min_dist, "min_dist", unit="mm")
    if bounds is not None:
        bounds = check_range(bounds, "bounds")
    with log_level(verbose):
        if time is not None:
            evoked = _at(evoked, time)
        if not isinstance(cov, mne.Covariance):
            cov = mne.read_cov(cov)
        job = make_forward_job(evoked.info, trans, model, options)
        own = conductivity_of(job.discretization.head, tissue)
        limits = np.log(bounds or (own / _RANGE_FACTOR, own * _RANGE_FACTOR))
        job = corrected(spanning(job, {tissue: np.exp(limits) / own}))
        measured = measure(evoked, cov, rank, solver(job, tissue), limits, min_dist)
        points = measured.region.guesses()
        fields = measured.gain_at(measured.middle)(points)
        profile = trace_profile(
            measured.gain_at,
            limits,
            measured.region,
            first_guesses(points, fields, measured.data),
            measured.data,
            measured.noise,
        )
        fit = _report(profile, measured, job.given, tissue)
        if fit.doubts:
            reasons = " ".join(fit.doubts)
            warn(f"The conductivity of {tissue} is not determined. {reasons}")
        logger.info(repr(fit))
        return fit


def _at(evoked: mne.Evoked, time: float) -> mne.Evoked:
    """Return the sample nearest to a time."""
    (first, last), half = evoked.times[[0, -1]], 0.5 / evoked.info["sfreq"]
    check_number(time, "time", first - half, last + half, "in seconds")
    nearest = evoked.times[np.abs(evoked.times - time).argmin()]
    return evoked.copy().crop(nearest, nearest, verbose="error")


def solver(job: Job, tissue: str) -> Callable[[float], Transfer]:
    """Return the function that solves for the logarithm of a tissue's conductivity."""
    own = conductivity_of(job.discretization.head, tissue)

    def transfer_at(x: float) -> Transfer:
        logger.info(f"Solving for {tissue} of {np.exp(x):.3g} S/m")
        with log_level("warning"):
            near = scaled(job, {tissue: np.exp(x) / own})
            return Transfer(near.model, near.solve())

    return transfer_at


class Measured(NamedTuple):
    """One sample of a response, whitened, and the lead fields that go with it."""

    time: float  # s
    data: Floats  # (rank,)
    noise: Floats  # (rank, rank), the data's covariance, which is nearly the identity
    electrodes: bool  # whether any is fitted
    region: SearchRegion
    gain_at: Callable[[float], Gain]  # given the conductivity's logarithm
    middle: float  # the logarithm that is solved for already


def measure(
    evoked: mne.Evoked,
    cov: mne.Covariance,
    rank: Rank,
    transfer_at: Callable[[float], Transfer],
    limits: Floats,
    min_dist: float,
) -> Measured:
    """Whiten a response, and take its strongest sample."""
    middle, root = float(limits.mean()), np.sqrt(evoked.nave)
    first = [transfer_at(middle)]
    every = root * FitChannels(evoked, cov, first[0], rank).data
    if not every.any():
        raise ValueError("The evoked data are all zero, so there is nothing to fit.")
    if every.shape[1] < _MIN_RANK:
        raise ValueError(
            f"The data have rank {every.shape[1]}, and a dipole with a conductivity "
            f"needs at least {_MIN_RANK} to be fitted and tested. Use more channels."
        )
    peak = norm(every, axis=1).argmax()
    sample = _at(evoked, evoked.times[peak])
    with log_level("error"):
        patterns = FitChannels(_noise_patterns(sample, cov), cov, first[0], rank).data
    fitted = set(first[0].ch_names) - set(evoked.info["bads"])
    electrodes = set(evoked.info.get_channel_types(list(fitted))) - {"mag", "grad"}
    region = SearchRegion(first[0], min_dist / 1e3)

    @lru_cache(1)
    def gain_at(x: float) -> Gain:
        transfer = first.pop() if first and np.isclose(x, middle) else transfer_at(x)
        with log_level("error"):
            channels = FitChannels(sample, cov, transfer, rank)
        return lambda rr: root * channels.gain(rr)

    time, noise = float(sample.times[0]), patterns.T @ patterns
    return Measured(time, every[peak], noise, bool(electrodes), region, gain_at, middle)


def _noise_patterns(evoked: mne.Evoked, cov: mne.Covariance) -> mne.Evoked:
    """Return a response whose samples' outer products sum to the covariance."""
    shared = [name for name in cov.ch_names if name in evoked.ch_names]
    picks = [cov.ch_names.index(name) for name in shared]
    matrix = (np.diag(cov.data) if cov["diag"] else cov.data)[np.ix_(picks, picks)]
    scales = np.sqrt(matrix.diagonal().clip(1e-100))
    values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
    data = np.zeros((len(evoked.ch_names), len(shared)))
    data[[evoked.ch_names.index(name) for name in shared]] = (
        scales[:, None] * vectors * np.sqrt(values.clip(0))
    )
    return mne.EvokedArray(data, evoked.info)


def judge(profile: Profile, measured: Measured) -> tuple[list[str], Floats]:
    """Return the doubts about a profile, and the interval that is left, in S/m."""
    data, (low, high) = measured.data, np.exp(profile.interval)
    first, *_, last = np.exp(list(profile.fits))
    fatal = None
    if not measured.electrodes:
        fatal = "MEG alone hardly depends on conductivities. Fit it together with EEG."
    elif data @ data - profile.cost(profile.best) < _MIN_CHI2:
        fatal = "No source stands out from the noise. Average more trials."
    elif profile.excess > _MAX_MISFIT * profile.signal:
        fraction = min(profile.excess / max(profile.signal, profile.excess), 1)
        fatal = (
            f"One dipole fits poorly: beyond the noise, {100 * fraction:.0f} % of the "
            "signal's power is left. Choose a time at which one source is active, and "
            "check trans, the bad channels, cov and evoked.nave."
        )
    elif norm(profile.residuals(profile.best, 1)) < _MIN_SENSITIVITY * norm(data):
        fatal = (
            "Another dipole makes up for a change in this conductivity, so nearly that "
            "the model's own error would decide. Fit MEG and EEG together, and a "
            "tissue that matters to EEG."
        )
    doubts = [fatal] if fatal else []
    at_edge = not 1.001 * first < np.exp(profile.best) < last / 1.001
    if measured.electrodes and at_edge:
        doubts.append(
            f"The best fit is at an edge of the range, {first:.3g} to {last:.3g} S/m. "
            "Widen bounds if such a value is plausible."
        )
    elif not fatal and (low == 0 or high > _MAX_INTERVAL_RATIO * low):
        doubts.append(
            f"The data allow {max(low, first):.3g} to {min(high, last):.3g} S/m, of "
            f"the {first:.3g} to {last:.3g} that were searched. Average more trials, "
            "and fit MEG and EEG together."
        )
    return doubts, np.array([0, np.inf] if fatal else [low, high])


def _report(
    profile: Profile, measured: Measured, model: HeadModel, tissue: str
) -> ConductivityFit:
    doubts, (low, high) = judge(profile, measured)
    (position, moment), least = profile.dipole(), profile.cost(profile.best)
    dipole = mne.Dipole(
        np.array([measured.time]),
        position[None],
        np.array([norm(moment)]),
        unit_vectors(moment[None]),
        np.array([100 * (1 - least / (measured.data @ measured.data))]),
        khi2=np.array([least]),
        nfree=np.array([len(measured.data) - 7]),
    )
    value, calibrated, head = np.nan, None, head_of(model)
    if not doubts:
        value = float(np.exp(profile.best))
        factor = value / conductivity_of(head, tissue)
        calibrated = as_model(scaled_head(head, {tissue: factor}))
    nodes = np.array(list(profile.fits))
    marks = [x for x in (profile.best, *profile.interval) if np.isfinite(x)]
    fine = np.unique([*np.linspace(nodes[0], nodes[-1], 401), *marks])
    curve, solved = (
        frozen(np.column_stack([np.exp(x), profile.cost(x)])) for x in (fine, nodes)
    )
    interval = float(low), float(high)
    return ConductivityFit(
        tissue,
        value,
        interval,
        tuple(doubts),
        dipole,
        calibrated,
        curve,
        solved,
        None if interval == (0, np.inf) else profile.level,
    )
