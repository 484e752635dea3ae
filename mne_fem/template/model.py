"""`make_template_model`: a head for a person who has no MRI."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import verbose
from scipy.linalg import block_diag

from .._runtime.arrays import Floats
from .._runtime.inputs import FileName, InfoLike, SourcesLike, Verbose
from .._runtime.log import logger, stage, warn
from ..builders.shells import surface_head
from ..formats import template as files
from ..formats.units import check_edge
from ..forward.channels import read_info
from ..geometry.surface import Surface
from ..head.conductivity import Conductivities, with_conductivity
from ..head.head import Head
from ..head.model import HeadModel, as_model, of_subject
from ..head.provenance import recorded
from ..head.tissue import standard_tissues
from ..meshing.surfaces.compartments import find_compartments
from . import sources
from .digitisation import Digitisation, read_digitisation
from .fitting import fit_affine, head_frame, split
from .landmarks import Skin, circumference, estimate_fiducials, outer_skin
from .layers import center_of, make_layers

TISSUES = standard_tissues("brain", "csf", "skull", "scalp")
_CIRCUMFERENCES = 0.2, 0.7  # m, from a very premature baby's to beyond any adult's
_ALIKE = 0.8, 1.25  # a head that is scaled further is of another age
_LOOSE, _STRAYS, _MISPLACED = (
    5e-3,
    0.25,
    0.02,
)  # m, a fraction, m: a fit worth a warning
_TAPE = 0.05  # by which a tape and a digitiser may disagree
_FITS = {  # for a paper's methods
    "nothing": "at its own size",
    "circumference": "scaled to a head circumference of {circumference:.3f} m",
    "fiducials": "fitted to the three fiducials",
    "points": "fitted by a robust affine transform to {points} digitised points",
}


@dataclass(frozen=True, eq=False)
class _Template:
    """All that does not depend on the person, in the template's "mri" frame."""

    head: Head
    brain: Surface
    scalp: Surface  # as given, with the nose and ears that the mesh rounds off
    skin: Skin
    fiducials: Floats  # (3, 3), m
    sources: dict[str | float, mne.SourceSpaces]  # by spacing, filled on demand


@recorded
@verbose
def make_template_model(
    info: InfoLike,
    *,
    subject: str = "fsaverage",
    subjects_dir: FileName | None = None,
    head_circumference: float | None = None,
    spacing: str | float | None = None,
    src: SourcesLike | None = None,
    conductivity: Conductivities | None = None,
    resolution: float | None = None,
    verbose: Verbose = None,
) -> tuple[HeadModel, mne.Transform, mne.SourceSpaces]:
    """Fit a template head, with its sources, to a person who has no MRI.

    The head has brain, CSF, skull and scalp. It is stretched to the fiducials,
    electrodes and head shape in ``info``, and stray points are ignored. A standard
    montage says nothing of the person, and is not fitted: put its electrodes on the
    scalp with `place_montage`. The template is meshed once in a process.

    Parameters
    ----------
    info : instance of mne.Info | path-like
        The recording. It is not changed, and need not have positions.
    subject : str
        The template. fsaverage is fetched if it is not in ``subjects_dir``. Any other
        subject needs ``mri/aseg.mgz`` and a scalp in ``bem``, as those of
        ``mne.datasets.fetch_infant_template`` have.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects. The default is ``SUBJECTS_DIR``.
    head_circumference : float | None
        In m, such as 0.56. It scales the template if nothing was digitised. With
        neither, the template stays as it is.
    spacing : str | float | None
        The sources: a subdivision of the cortex, such as ``"oct6"``, or a grid's
        spacing in mm. The default is ``"ico5"`` for fsaverage, and else ``"oct6"``.
    src : instance of mne.SourceSpaces | path-like | None
        A source space of the template, in place of ``spacing``.
    conductivity : list | dict | None
        In S/m, from the inside out, or a dict of those to change: brain (0.33), csf
        (1.79), skull (0.01) and scalp (0.43).
    resolution : float | None
        The length of edges on the template's brain in mm, about 7 for an adult.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    model : HeadModel
        The stretched template.
    trans : instance of mne.Transform
        The rigid transform from the head frame to the model's.
    src : instance of mne.SourceSpaces
        The template's sources, stretched alike. Their subject and vertex numbers are
        the same for everyone, and a Forward with ``mindist=0`` keeps them all.

    Examples
    --------
    With a made-up template, to spare the download of fsaverage:

    >>> subject = mne_fem.datasets.make_toy_template("subjects")
    >>> info = mne.create_info(["Fz", "Cz", "Pz", "T7", "T8"], 250.0, "eeg")
    >>> model, trans, src = mne_fem.make_template_model(
    ...     info, subject=subject, subjects_dir="subjects", head_circumference=0.55,
    ...     spacing=20, resolution=15,
    ... )
    >>> [tissue.name for tissue in model.tissues]
    ['brain', 'csf', 'skull', 'scalp']
    """
    digitised, edge = read_digitisation(read_info(info)), check_edge(resolution)
    _check_circumference(head_circumference)
    if src is not None and spacing is not None:
        raise ValueError("Give spacing or src, and not both.")
    spacing = sources.check_spacing(spacing, Path(str(subject)))
    folder = files.find_template(subject, subjects_dir)
    template = _prepare(folder, edge, files.stamps(folder))
    if src is not None:
        src = sources.given_sources(src, folder)
        src = sources.keep_inside(src, template.brain)
    elif (src := template.sources.get(spacing)) is None:
        with stage("Template's sources"):
            src = sources.make_sources(folder, spacing, template.brain)
        src = template.sources[spacing] = sources.keep_inside(src, template.brain)
    rigid, stretch, fit = _fit(template, digitised, head_circumference)

    head, skull = template.head, template.head.inner_skull
    assert isinstance(skull, Surface)
    head = replace(
        head,
        mesh=replace(head.mesh, vertices=head.mesh.vertices @ stretch),
        inner_skull=replace(skull, vertices=skull.vertices @ stretch),
        provenance={"fit": _FITS[fit["to"]].format(**fit), "template": fit},
    )
    head = of_subject(head, folder.name, folder.parent, np.array(fit["affine"]))
    if conductivity is not None:
        head = with_conductivity(head, conductivity)
    trans = mne.Transform("head", "mri", np.linalg.inv(rigid))
    return as_model(head), trans, sources.stretched(src, stretch)


def _check_circumference(value: object) -> None:
    low, high = _CIRCUMFERENCES
    if not (value is None or isinstance(value, Real) and low <= float(value) <= high):
        raise ValueError(
            f"head_circumference must be from {low} to {high}, in m, such as 0.56 for "
            f"56 cm, got {value!r}."
        )


@lru_cache(maxsize=4)
def _prepare(folder: Path, edge: float | None, stamps: object) -> _Template:
    """Mesh a template. ``stamps`` makes a change to its files miss the cache."""
    with stage("Template's head"):
        scalp, fiducials = files.read_scalp(folder)
        brain = files.read_brain(folder)
        skin = outer_skin(scalp, center_of(brain))
        if fiducials is None:
            fiducials = estimate_fiducials(skin)
        layers = make_layers(brain, scalp, fiducials, edge)
        head = surface_head(find_compartments(layers), TISSUES, edge, folder.name)
    return _Template(head, layers[0], scalp, skin, fiducials, {})


def _fit(
    template: _Template, digitised: Digitisation, tape: float | None
) -> tuple[Floats, Floats, dict[str, Any]]:
    """Return the rigid affine to the head frame, the stretch, and the fit's record."""
    own = template.fiducials
    usual = circumference(template.skin, own)
    if digitised.measured:
        affine, record = _fit_points(template, digitised)
        rigid, stretch = split(affine)
        surface, center = template.skin
        surface = replace(surface, vertices=surface.vertices @ stretch)
        around = circumference(Skin(surface, center @ stretch), own @ stretch)
        if tape is not None and abs(around / tape - 1) > _TAPE:
            warn(
                f"The digitised points, which were used, give a head circumference of "
                f"{around:.3f} m, but head_circumference is {tape:g} m. Check both."
            )
    else:
        around, record = tape or usual, {"to": "circumference" if tape else "nothing"}
        stretch = np.eye(3) * (around / usual)
        rigid = head_frame(own @ stretch)
        cap = (
            "info has a standard montage"
            if digitised.standard
            else "info has no points"
        )
        logger.info(
            f"{cap}, so the template {'is only scaled' if tape else 'stays as it is'}. "
            "place_montage(..., model, trans=trans) puts electrodes on its scalp."
        )
    logger.info(
        "Stretched the template by {:.3f}, {:.3f} and {:.3f}".format(*np.diag(stretch))
        + f" along x, y and z, to a circumference of {100 * around:.1f} cm."
    )
    if not _ALIKE[0] <= around / usual <= _ALIKE[1]:
        warn(
            f"The head measures {100 * around:.0f} cm round, and the template "
            f"{100 * usual:.0f} cm. Skull and brain do not grow in proportion: use a "
            "template of the person's age, as from mne.datasets.fetch_infant_template."
        )
    record |= {"circumference": float(around), "stretch": np.diag(stretch).tolist()}
    record["affine"] = block_diag(stretch, 1).tolist()
    record["landmarks"] = (own @ stretch).tolist()
    return rigid, stretch, record


def _fit_points(
    template: _Template, digitised: Digitisation
) -> tuple[Floats, dict[str, Any]]:
    """Return the affine from the template to the head frame, and the fit's record."""
    points, fiducials, _ = digitised
    frame = head_frame(template.fiducials)
    known = np.vstack([points, fiducials[np.isfinite(fiducials).all(axis=1)]])
    to_template = np.linalg.inv(frame)
    theirs = template.skin.along(to_template[:3, 3], known @ frame[:3, :3])
    lengths = np.linalg.norm(theirs - to_template[:3, 3], axis=1)
    size = np.nanmedian(np.linalg.norm(known, axis=1) / lengths)
    if not 1 / 3 < size < 3:
        raise ValueError(
            f"The points in info make a head {size:.3g} times the template's size. "
            "They must be in metres: check the unit in which the montage was read."
        )
    if len(points) > 4 and np.mean(points[:, 2] < 0) > 0.75:
        raise ValueError(
            "Most points in info lie below the plane of nasion and ears. Check that "
            "LPA and RPA are not swapped, and that the points are in the head frame."
        )
    start = frame @ np.diag([size, size, size, 1])
    start[:3, 3] *= size
    fit = fit_affine(template.scalp, template.fiducials, points, fiducials, start)
    record: dict[str, Any] = {"to": "fiducials", "fiducials": fit.misses.tolist()}
    if len(points):
        distance, strays = float(np.median(fit.distances)), int((~fit.used).sum())
        record |= dict(
            to="points", points=len(points), strays=strays, distance=distance
        )
        message = (
            f"The {len(points)} digitised points lie {1e3 * distance:.1f} mm (median) "
            f"from the fitted scalp. Strays that were ignored: {strays}."
        )
        if distance > _LOOSE or strays > _STRAYS * len(points):
            warn(f"{message} Look at them with info.plot_sensors(kind='3d').")
        else:
            logger.info(message)
    if (worst := fit.misses.max()) > _MISPLACED * max(size, 1):
        warn(
            f"The {('LPA', 'nasion', 'RPA')[fit.misses.argmax()]} of info's head frame "
            f"is {1e3 * worst:.0f} mm from the fitted template's. Check the fiducials."
        )
    return fit.affine, record
