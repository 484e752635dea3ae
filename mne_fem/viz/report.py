"""A head model's pictures, as a section of an MNE report."""

from __future__ import annotations

from html import escape
from os import PathLike
from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from mne.utils import logger
from numpy.typing import ArrayLike

from .._runtime.arguments import check_type
from .._runtime.inputs import ImageLike, InfoLike, SourcesLike, TransLike
from .._runtime.tables import html_table
from ..checks.anatomy import anatomy_of
from ..forward.provenance.description import describe
from ..geometry.surface import Ball
from ..head.head import head_of
from ..head.model import HeadModel
from ..head.summary import as_html
from ..uncertainty.error.estimate import ErrorEstimate
from .cut import plot_model
from .face import find_face, hide_in_scene, hide_in_slice
from .field import plot_dipole_field
from .grid import check_position
from .opengl import find_opengl
from .quality import plot_quality, quality_rows
from .slices import plot_slices

_FACED = ("Slices", "Cut")  # the pictures that would show the face


def add_to_report(
    report: mne.Report,
    model: HeadModel,
    info: InfoLike | None = None,
    trans: TransLike = None,
    src: SourcesLike | None = None,
    *,
    image: ImageLike | None = None,
    subject: str | bool | None = None,
    subjects_dir: str | PathLike[str] | None = None,
    dipole: tuple[ArrayLike, ArrayLike] | None = None,
    error: ErrorEstimate | None = None,
    forward: mne.Forward | None = None,
    title: str = "Head model",
    face: bool = False,
) -> None:
    """Add a section on a head model to a report.

    It has the tissues, how the head was made, `mne_fem.check_anatomy`, the mesh
    quality, `plot_slices`, and `plot_model` where OpenGL works. If any part fails, the
    report is left as it was.

    Parameters
    ----------
    report : instance of mne.Report
        The report to add to.
    model : instance of HeadModel
        The head.
    info : instance of mne.Info | path-like | None
        The sensors.
    trans : instance of mne.Transform | path-like | None
        Between the head and mri frames. It is needed with ``info``.
    src : instance of mne.SourceSpaces | path-like | None
        The sources.
    image : path-like | nibabel image | None
        An MRI to draw the slices over.
    subject : str | False | None
        The FreeSurfer subject in whose frame the model is, as in `plot_slices`.
    subjects_dir : path-like | None
        The folder that holds the model's subject. The default is the model's, or else
        the report's.
    dipole : tuple | None
        A position and a moment, to add `plot_dipole_field`.
    error : instance of ErrorEstimate | None
        From `mne_fem.estimate_error`, to add its table and its picture.
    forward : instance of mne.Forward | None
        One that was computed in this head, to add `mne_fem.describe` of it. Without it
        the head alone is described.
    title : str
        The section's title, as plain text.
    face : bool
        Whether to show the face. By default, the pictures leave out all that lies in
        front of and below the brain, since reports are shared.

    Examples
    --------
    >>> *_, model = mne_fem.datasets.load_example()
    >>> report = mne.Report(title="Three shells")
    >>> mne_fem.viz.add_to_report(report, model)
    >>> fname = report.save("head.html", open_browser=False)
    """
    check_type(report, "report", mne.Report)
    if error is not None:
        check_type(error, "error", ErrorEstimate, "It comes from estimate_error.")
    head = head_of(model)
    folder = subjects_dir or head.subjects_dir or report.subjects_dir
    hidden = None if face or isinstance(head.inner_skull, Ball) else find_face(head)
    anatomy = anatomy_of(head)
    methods = describe(model if forward is None else forward)
    figures: dict[str, Any] = {}
    try:
        figures["Slices"] = plot_slices(
            model,
            info,
            trans,
            src,
            image=image,
            subject=subject,
            subjects_dir=folder,
            show=False,
        )
        if hidden:
            for axis, level in enumerate(check_position(head, None)):
                hide_in_slice(figures["Slices"].axes[axis], hidden, axis, level)
        if find_opengl():
            plotter = plot_model(model, info, trans, src, show=False)
            if hidden:
                hide_in_scene(plotter, hidden)
            figures["Cut"] = plotter.screenshot()
            plotter.close()
        else:
            logger.info("Leaving out the 3D picture, since OpenGL does not work here.")
        if dipole is not None:
            figures["Dipole field"] = plot_dipole_field(model, *dipole, show=False)
            if hidden:
                for axes in figures["Dipole field"].axes[:2]:
                    hide_in_slice(axes, hidden, 1, np.asarray(dipole[0], float)[1])
        if len(anatomy.points):
            figures["Skull and scalp"] = anatomy.plot(show=False)
        figures["Mesh quality"] = plot_quality(model, show=False)
        if error is not None:
            figures["Where the error is"] = error.plot(show=False)
        tables = as_html(head) + html_table(quality_rows(head))
        # MNE's table of contents undoes escapes, so a title can have no real brackets.
        section = escape(title.replace("<", "‹").replace(">", "›"))
        where = {"section": section, "tags": ("head-model",)}
        report.add_html(tables, "Tissues", **where)
        report.add_html(_paragraphs(methods), "Methods", **where)
        measures = f'<pre style="white-space: pre-wrap">{escape(str(anatomy))}</pre>'
        report.add_html(measures, "Anatomy", **where)
        if error is not None:
            report.add_html(error._repr_html_(), "Numerical error", **where)
        for name, figure in figures.items():
            caption = "The face is hidden." if hidden and name in _FACED else None
            # As PNG, since an SVG would hold what is painted over.
            report.add_figure(
                figure, name, caption=caption, image_format="png", **where
            )
    finally:
        for name in figures.keys() - {"Cut"}:
            plt.close(figures[name])


def _paragraphs(text: str) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in text.splitlines() if line)
