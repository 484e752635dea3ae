"""An error bar for a Forward."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._runtime.arguments import check_integer
from ..._runtime.arrays import Floats, Ints, frozen
from ..._runtime.inputs import BemLike, InfoLike, SourcesLike, TransLike, Verbose
from ..._runtime.log import log_level, logger
from ..._runtime.tables import Rows, Table
from ..._runtime.threads import thread_budget
from ...forward.pipeline import is_bare_sphere
from ...forward.solution import make_forward_solution
from ...forward.sources import source_positions
from ...head.model import HeadModel
from ..jobs import light, make_forward_job
from .advice import Adviser, ErrorAdvice, check_target
from .reference import compare

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCOPE = (
    "This is the error of the mesh, the source model and the solver. It leaves out "
    "those of the segmentation, the conductivities and the coregistration."
)
_VIEWS = ("From above", 0, 1), ("From the right", 1, 2), ("From behind", 0, 2)


@dataclass(frozen=True, eq=False, repr=False)
class ErrorEstimate(Table):
    """What `estimate_error` found. It is immutable. Print it for a table.

    A source's error is the norm of the difference over its three orientations and the
    good channels of one type, relative to the true norm. EEG is average-referenced, and
    gradiometers are multiplied by 0.02 m.

    Attributes
    ----------
    rr : array, shape (n_sampled, 3)
        The sampled sources, in head coordinates, in m.
    picks : array, shape (n_sampled,)
        Their numbers among the Forward's sources.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> estimate = mne_fem.estimate_error(info, trans, src, model, meg=False)
    >>> worst = estimate.rr[estimate.errors["eeg"].argmax()]
    """

    rr: Floats
    picks: Ints
    _errors: dict[str, Floats]
    _notes: tuple[str, ...]
    _adviser: Adviser | None

    @property
    def errors(self) -> dict[str, Floats]:
        """Each sampled source's error in percent, by type: "meg", "eeg", "seeg", ..."""
        return dict(self._errors)

    @property
    def median(self) -> dict[str, float]:
        """The median error in percent, by type of channel."""
        return {name: float(np.median(e)) for name, e in self._errors.items()}

    @property
    def p95(self) -> dict[str, float]:
        """The 95th percentile of the error in percent, by type of channel."""
        return {name: float(np.percentile(e, 95)) for name, e in self._errors.items()}

    def _remarks(self) -> Sequence[str]:
        return self._notes

    def _rows(self) -> Rows:
        rows = [[f"Error of {len(self.rr)} sources, %", "median", "95th", "largest"]]
        for name, errors in self._errors.items():
            figures = self.median[name], self.p95[name], errors.max()
            rows.append([name, *(f"{float(f'{value:.2g}'):g}" for value in figures)])
        return rows

    def advise(
        self, error: float, *, statistic: str = "p95", verbose: Verbose = None
    ) -> ErrorAdvice:
        """Find the settings that reach an error, and what they will cost.

        If the method was not the default one, this first estimates that one's error.

        Parameters
        ----------
        error : float
            The most that any type of channel may have, in percent.
        statistic : "p95" | "median"
            The figure that is meant.
        verbose : bool | str | int | None
            The level of MNE's logger.

        Returns
        -------
        advice : ErrorAdvice
            Pass its ``model`` and ``options`` to `make_forward_solution`.

        Examples
        --------
        >>> info, trans, src, model = mne_fem.datasets.load_example()
        >>> estimate = mne_fem.estimate_error(info, trans, src, model, meg=False)
        >>> advice = estimate.advise(estimate.p95["eeg"] / 2)
        >>> advice.refine > 1
        True
        """
        check_target(error, statistic)
        if self._adviser is None:
            raise ValueError("A sphere without layers has a formula, and no settings.")
        with log_level(verbose), thread_budget(self._adviser.job.options.n_jobs):
            return self._adviser.advise(error, statistic)

    def plot(self, *, show: bool = True) -> Figure:
        """Draw the sampled sources from three sides, coloured by their error.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        instance of matplotlib.figure.Figure
            One row for each type of channel. The worst sources are drawn on top.

        Examples
        --------
        >>> info, trans, src, model = mne_fem.datasets.load_example()
        >>> estimate = mne_fem.estimate_error(info, trans, src, model, meg=False)
        >>> figure = estimate.plot(show=False)
        """
        import matplotlib.pyplot as plt
        from matplotlib.colors import LogNorm
        from mne.viz.utils import plt_show

        count = len(self._errors)
        figure, panels = plt.subplots(
            count, 3, figsize=(10, 3 * count), squeeze=False, layout="constrained"
        )
        for row, (name, errors) in zip(panels, self._errors.items(), strict=True):
            order, top = errors.argsort(), max(errors.max(), 1e-3)
            least = float(np.clip(errors.min(), top / 300, top / 10))
            scale = LogNorm(least, top)
            for axes, (title, a, b) in zip(row, _VIEWS, strict=True):
                x, y = 1e3 * self.rr[order][:, [a, b]].T
                colors = errors[order].clip(least)
                dots = axes.scatter(x, y, 18, colors, norm=scale, cmap="inferno_r")
                axes.set(title=title, xlabel=f"{'xyz'[a]} (mm)", aspect="equal")
                axes.set_ylabel(f"{'xyz'[b]} (mm)")
            figure.colorbar(dots, ax=row, label=f"{name.upper()} error (%)")
        plt_show(show)
        return figure


def estimate_error(
    info: InfoLike,
    trans: TransLike,
    src: SourcesLike,
    model: HeadModel | BemLike,
    meg: bool = True,
    eeg: bool = True,
    *,
    mindist: float = 0.0,
    n_sources: int = 300,
    verbose: Verbose = None,
    **options: Any,
) -> ErrorEstimate:
    """Estimate the numerical error of the Forward that these arguments give.

    It covers the mesh, the source model and the solver. It leaves out the segmentation,
    the conductivities and the coregistration, whose errors are usually larger.

    Parameters
    ----------
    info, trans, src : object
        As for `make_forward_solution`.
    model : HeadModel | mne.bem.ConductorModel | list | path-like
        The head: anything that `make_forward_solution` takes as ``bem``.
    meg, eeg, mindist : object
        As for `make_forward_solution`.
    n_sources : int
        How many sources are sampled, at random but always the same. The mesh is refined
        around each, so with thousands the estimate is less sure.
    verbose : bool | str | int | None
        The level of MNE's logger.
    **options : dict
        Any other argument of `make_forward_solution`, such as ``order=1``.

    Returns
    -------
    estimate : ErrorEstimate
        The errors in percent, with a picture, and advice on lowering them.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> estimate = mne_fem.estimate_error(info, trans, src, model, meg=False)
    >>> estimate.median["eeg"] < estimate.p95["eeg"] < 5
    True
    """
    check_integer(n_sources, "n_sources", 1, 100_000)
    options = dict(options, meg=meg, eeg=eeg)
    with log_level(verbose), thread_budget(options.get("n_jobs")):
        if is_bare_sphere(model):
            fwd = make_forward_solution(
                info, trans, src, model, mindist=mindist, **options
            )
            picks = _sample(fwd["nsource"], n_sources)
            errors = {"meg": frozen(np.zeros(len(picks)))}
            notes = "A sphere without layers is solved by its formula.", _SCOPE
            return ErrorEstimate(
                frozen(fwd["source_rr"][picks]), picks, errors, notes, None
            )
        job = make_forward_job(info, trans, model, options, mindist)
        sources = job.place(src, mindist)
        total = len(sources.places.cells)
        picks = _sample(total, n_sources)
        rr, places = source_positions(sources.src)[picks], sources.places.take(picks)
        del sources
        # The comparison gets the only reference to the elements, so it can free them.
        held, job = [job], light(job)
        found = compare(held.pop(), places, total)
        estimate = ErrorEstimate(
            frozen(rr),
            picks,
            {name: frozen(100 * errors) for name, errors in found.errors.items()},
            (*found.notes, _SCOPE),
            Adviser(job, places.positions, total, found),
        )
        logger.info(repr(estimate))
        return estimate


def _sample(total: int, count: int) -> Ints:
    return frozen(np.sort(np.random.default_rng(0).permutation(total)[:count]), int)
