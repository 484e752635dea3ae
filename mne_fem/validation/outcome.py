"""The outcome of a validation in spheres, as a table and as box plots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._runtime.arrays import Floats
from .._runtime.tables import Rows, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLES = {
    "eeg_exact": "EEG against the exact series",
    "meg_exact": "MEG against Sarvas's formula",
    "eeg_mne": "EEG against MNE's sphere",
    "meg_mne": "MEG against MNE's sphere",
}
_ORIENTATIONS = ("radial", "tangential")


@dataclass(frozen=True, eq=False, repr=False)
class SphereValidation(Table):
    """What `validate_sphere` found. Print it for a table.

    Each attribute has the keys "eeg_exact", "meg_exact", "eeg_mne" and "meg_mne".

    Attributes
    ----------
    eccentricities : dict
        Arrays of shape (n_depths,): the sources' radii over the brain's.
    errors : dict
        Relative errors as ratios, of shape (n_depths, n_dipoles, 2): for radial and
        for tangential dipoles. A radial dipole has no magnetic field, so its MEG error
        is relative to the field of the tangential dipole in the same place.
    tolerances : dict
        The largest error that passes.

    Examples
    --------
    >>> result = mne_fem.validation.validate_sphere(
    ...     resolution=30, eccentricities=[0.5], n_dipoles=5
    ... )
    >>> result.errors["eeg_exact"].shape
    (1, 5, 2)
    """

    eccentricities: dict[str, Floats]
    errors: dict[str, Floats]
    tolerances: dict[str, float]

    @property
    def passed(self) -> bool:
        """Whether every error is within its tolerance."""
        return all(
            (errors <= self.tolerances[check]).all()
            for check, errors in self.errors.items()
        )

    def _rows(self) -> Rows:
        header = "Relative error, %|eccentricity|radial: median|max|tangential: median"
        rows = [[*header.split("|"), "max", "limit", ""]]
        for check, errors in self.errors.items():
            title, limit = TITLES[check], self.tolerances[check]
            for place, found in zip(self.eccentricities[check], errors, strict=True):
                figures = np.percentile(100 * found, [50, 100], axis=0).T.ravel()
                cells = [f"{value:.3f}" for value in (place, *figures)]
                verdict = "ok" if (found <= limit).all() else "FAILED"
                rows.append([title, *cells, f"{100 * limit:g}", verdict])
                title = ""
        return rows

    def plot(self, *, show: bool = True) -> Figure:
        """Draw box plots of error against eccentricity, with whiskers to the extremes.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        instance of matplotlib.figure.Figure
            One panel per check.

        Examples
        --------
        >>> result = mne_fem.validation.validate_sphere(
        ...     resolution=30, eccentricities=[0.5], n_dipoles=5
        ... )
        >>> result.plot(show=False).savefig("errors.png")
        """
        import matplotlib.pyplot as plt
        from mne.viz.utils import plt_show

        figure, panels = plt.subplots(
            2, 2, figsize=(10, 6.5), sharey=True, layout="constrained"
        )
        for axes, (check, errors) in zip(panels.flat, self.errors.items(), strict=True):
            places = np.arange(len(errors))
            for side, name in enumerate(_ORIENTATIONS):
                axes.boxplot(
                    100 * errors[..., side].T,
                    positions=places + 0.36 * side - 0.18,
                    widths=0.3,
                    whis=(0, 100),
                    patch_artist=True,
                    boxprops={"facecolor": f"C{side}"},
                    medianprops={"color": "black"},
                )["boxes"][0].set_label(name)
            limit = 100 * self.tolerances[check]
            axes.axhline(limit, color="C3", linestyle="--", label="tolerance")
            axes.set_xticks(places, [f"{e:.3g}" for e in self.eccentricities[check]])
            axes.set(title=TITLES[check], xlabel="Eccentricity", yscale="log")
            axes.grid(axis="y", alpha=0.3)
        for axes in panels[:, 0]:
            axes.set_ylabel("Relative error (%)")
        legend = panels[0, 0].get_legend_handles_labels()
        figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False)
        plt_show(show)
        return figure
