"""`check_anatomy`: a head's measures, and the doubts that they raise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._runtime.arrays import Floats, frozen
from .._runtime.log import logger, warn
from .._runtime.spelling import either
from .._runtime.tables import Table, text_table
from ..head.head import Head, ModelBase, head_of
from .morphometry import CSF, VAULT, measure_vault, roles_of, tissue_volumes
from .ranges import find_doubts, why_unjudged

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Anatomy(Table):
    """The measures of a head, from `check_anatomy`. Print it for a table.

    Attributes
    ----------
    volumes : dict
        Each tissue's volume by name, in m³.
    intracranial_volume : float
        The volume of brain and CSF, in m³.
    csf_fraction : float | None
        The part of that which is CSF, or None for a head without CSF.
    points : ndarray, shape (n_points, 3)
        Places on the skin over the cranial vault, in m, in the model's frame.
    skull_thickness : ndarray, shape (n_points,)
        The bone under each of them, in m.
    scalp_thickness : ndarray, shape (n_points,)
        The soft tissue between skull and skin there, in m.
    doubts : tuple of str
        A sentence for each measure outside the human range. Empty if there is none.
    unjudged : str | None
        Why human ranges were not applied, as for a sphere or a small animal.

    Examples
    --------
    >>> radii, conductivity = [0.08, 0.085, 0.09], [0.3, 0.006, 0.3]
    >>> model = mne_fem.make_sphere_model(radii, conductivity, resolution=15)
    >>> anatomy = mne_fem.check_anatomy(model)
    >>> print(f"{1e3 * anatomy.skull_thickness.mean():.1f} mm. {anatomy.unjudged}")
    5.0 mm. Its cranium is a sphere or an ellipsoid.
    """

    volumes: Mapping[str, float]
    intracranial_volume: float
    csf_fraction: float | None
    points: Floats
    skull_thickness: Floats
    scalp_thickness: Floats
    doubts: tuple[str, ...]
    unjudged: str | None
    _directions: Floats
    _axes: Floats

    def __repr__(self) -> str:
        count = len(self.doubts)
        verdict = f"{count or 'no'} doubt{'s' * (count != 1)}"
        verdict = "not judged" if self.unjudged else verdict
        volume = _millilitres(self.intracranial_volume)
        return f"<Anatomy | cranium of {volume}, {verdict}>"

    def __str__(self) -> str:
        return "\n".join([text_table(self._rows()), "", *self._remarks()])

    def _layers(self) -> dict[str, Floats]:
        layers = {"Skull": self.skull_thickness, "Scalp": self.scalp_thickness}
        return {name: 1e3 * values for name, values in layers.items() if values.any()}

    def _rows(self) -> list[tuple[str, str]]:
        rows = [(name, _millilitres(volume)) for name, volume in self.volumes.items()]
        rows.append(("Cranium", _millilitres(self.intracranial_volume)))
        if self.csf_fraction is not None:
            rows.append(("CSF in the cranium", f"{self.csf_fraction:.0%}"))
        for name, values in self._layers().items():
            spread = "{:.1f} ({:.1f} to {:.1f}) mm"
            spread = spread.format(*np.percentile(values, [50, 10, 90]))
            rows.append((f"{name}, median (10th to 90th percentile)", spread))
        return [("Anatomy", "Measure"), *rows]

    def _remarks(self) -> list[str]:
        if self.unjudged:
            return [f"The head was not compared with human ranges. {self.unjudged}"]
        return [f"Doubt: {doubt}" for doubt in self.doubts] or ["No doubts."]

    def plot(self, *, show: bool = True) -> Figure:
        """Map the thickness of skull and scalp, seen from above the vertex.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The two maps, on one scale. A layer that the head lacks is left blank.

        Examples
        --------
        >>> *_, model = mne_fem.datasets.load_example()
        >>> figure = mne_fem.check_anatomy(model).plot(show=False)
        """
        import matplotlib.pyplot as plt
        from mne.viz.utils import plt_show

        figure, axes = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
        x, y, z = self._axes @ self._directions.T
        flat = np.array([x, y]) / np.sinc(np.arccos(z) / np.pi) / VAULT  # equidistant
        layers, picture = self._layers(), None
        top = max((np.percentile(own, 99) for own in layers.values()), default=0)
        for panel, name in zip(axes, ("Skull", "Scalp"), strict=True):
            panel.set(aspect="equal", xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
            panel.set_axis_off()
            if (values := layers.get(name)) is None:
                panel.set_title(f"No {name.lower()}")
                continue
            panel.set_title(f"{name}: median {np.median(values):.1f} mm")
            picture = panel.tripcolor(
                *flat, values, shading="gouraud", vmin=0, vmax=np.ceil(top)
            )
            for label, axis in zip(("+x", "+y", "+z"), self._axes.T, strict=True):
                if abs(axis[2]) < 0.7:  # the model's axes that lie about level
                    place = 1.09 * axis[:2] / np.hypot(*axis[:2])
                    panel.text(*place, label, ha="center", va="center")
        if picture is not None:
            figure.colorbar(picture, ax=axes, label="Thickness, mm", shrink=0.8)
        plt_show(show, fig=figure)
        return figure


def _millilitres(volume: float) -> str:
    return f"{1e6 * volume:.0f} ml" if volume >= 1e-5 else f"{1e6 * volume:.2g} ml"


def check_anatomy(model: ModelBase) -> Anatomy:
    """Measure a head's tissues, and compare them with the ranges of human anatomy.

    A head can be solved accurately and still be the wrong head. This finds gross
    faults, such as a watershed's skull. It cannot show that a head is the person's.

    Parameters
    ----------
    model : HeadModel
        Any head. The ``role`` of each `Tissue` says what is brain, CSF and skull.

    Returns
    -------
    anatomy : Anatomy
        Volumes, maps of the thickness of skull and scalp, and doubts in words.

    Examples
    --------
    >>> scalp, outer_skull, inner_skull = mne_fem.datasets.load_fsaverage()[3]
    >>> surfaces = [inner_skull, outer_skull, scalp]
    >>> model = mne_fem.make_surface_model(surfaces, [0.3, 0.006, 0.3])
    >>> print(*mne_fem.check_anatomy(model).doubts)
    The cranium holds 21... ml, and an adult's about 1400: the inner skull is loose, ...
    """
    return anatomy_of(head_of(model))


def anatomy_of(head: Head) -> Anatomy:
    """Measure and judge a head."""
    found = tissue_volumes(head)
    sizes, center = found
    roles, volumes = roles_of(head), dict[str, float]()
    for tissue, size in zip(head.tissues, sizes.tolist(), strict=True):
        volumes[tissue.name] = volumes.get(tissue.name, 0) + size
    cranium, fluid = float(sizes[roles <= CSF].sum()), float(sizes[roles == CSF].sum())
    csf = fluid / cranium if fluid else None
    vault = None if center is None else measure_vault(head, center)
    unjudged, none = why_unjudged(cranium, vault), np.empty((0, 3))
    return Anatomy(
        volumes,
        cranium,
        csf,
        frozen(vault.points if vault else none),
        frozen(vault.skull if vault else []),
        frozen(vault.scalp if vault else []),
        tuple(find_doubts(cranium, csf, vault) if vault and not unjudged else ()),
        unjudged,
        vault.directions if vault else none,
        vault.axes if vault else np.eye(3),
    )


def report_doubts(head: Head, remedy: str, *, warning: bool = True) -> tuple[str, ...]:
    """Warn of a new head's doubts, or log them, with a sentence on the remedy."""
    if doubts := anatomy_of(head).doubts:
        message = " ".join(["The head's anatomy is doubtful.", *doubts, remedy])
        (warn if warning else logger.info)(
            message + f" See {either('mne_fem.check_anatomy', '`mne-fem check`')}."
        )
    return doubts
