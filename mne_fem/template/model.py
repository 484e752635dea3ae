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

from .._runtime.inputs import FileName, InfoLike, SourcesLike, Verbose
from .._runtime.log import stage
from .._runtime.spelling import either
from ..builders.shells import surface_head
from ..formats import template as files
from ..formats.units import check_edge
from ..forward.coregistration.caps import CapLike
from ..forward.coregistration.digitisation import Digitisation
from ..forward.coregistration.fitting import STRETCHING, split
from ..forward.coregistration.frames import Framed, Target, establish
from ..forward.coregistration.landmarks import estimate_fiducials, outer_skin
from ..forward.coregistration.locating import IN_OWN_IMAGE, rigid_part
from ..forward.coregistration.result import Coregistration
from ..forward.coregistration.sensors import gather
from ..forward.marks import read_info
from ..geometry.surface import Surface
from ..head.conductivity import Conductivities, with_conductivity
from ..head.head import Head
from ..head.model import HeadModel, as_model, of_subject
from ..head.provenance import recorded
from ..head.tissue import standard_tissues
from ..meshing.surfaces.compartments import find_compartments
from . import sources
from .layers import center_of, make_layers
from .sizing import ADULT, Shape, fit_template

TISSUES = standard_tissues("brain", "csf", "skull", "scalp")
_CIRCUMFERENCES = 0.2, 0.7  # m, from a very premature baby's to beyond any adult's
_FITS = {  # for a paper's methods
    "nothing": "at its own size",
    "average": "scaled to an average adult's head circumference, {circumference:.2f} m",
    "circumference": "scaled to a head circumference of {circumference:.3f} m",
    "fiducials": "scaled to the three fiducials",
    "points": "fitted by a robust affine transform to {points} digitised points",
}


@dataclass(frozen=True, eq=False)
class _Template:
    """All that does not depend on the person, in the template's "mri" frame."""

    head: Head
    brain: Surface
    shape: Shape
    sources: dict[str | float, mne.SourceSpaces]  # by spacing, filled on demand


@recorded
@verbose
def make_template_model(
    info: InfoLike,
    *,
    subject: str = "fsaverage",
    subjects_dir: FileName | None = None,
    head_circumference: float | None = None,
    montage: CapLike | None = None,
    spacing: str | float | None = None,
    src: SourcesLike | None = None,
    conductivity: Conductivities | None = None,
    resolution: float | None = None,
    verbose: Verbose = None,
) -> tuple[HeadModel, mne.Transform, mne.SourceSpaces]:
    """Fit a template head, with its sources, to a person who has no MRI.

    The head has brain, CSF, skull and scalp. It is stretched to the fiducials,
    electrodes and head shape in ``info``, and stray points are ignored. A standard
    montage says nothing of the person, and is not fitted: a Forward puts it on this
    scalp, as `coregister` does. The template is meshed once in a process.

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
        In m, such as 0.56. It sets the template's size. Without it the digitised
        points do, and with neither fsaverage gets an average adult's 0.56.
    montage : str | path-like | list of str | mne.channels.DigMontage | None
        Positions in place of those in ``info``. Give the same to `coregister`.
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
    info, edge = read_info(info), check_edge(resolution)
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
    trans, fit = _fit(template.shape, info, montage, head_circumference)
    stretch = np.array(fit["affine"])[:3, :3]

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
    return as_model(head), trans, sources.stretched(src, stretch)


def _check_circumference(value: object) -> None:
    low, high = _CIRCUMFERENCES
    if not (value is None or isinstance(value, Real) and low <= float(value) <= high):
        name = either("head_circumference", "The head circumference")
        raise ValueError(
            f"{name} must be from {low} to {high}, in m, such as 0.56 for "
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
    return _Template(head, layers[0], Shape(scalp, skin, fiducials), {})


def _fit(
    shape: Shape, info: mne.Info, montage: CapLike | None, tape: float | None
) -> tuple[mne.Transform, dict[str, Any]]:
    """Return the trans of the stretched template, and the fit's record."""

    def framed(found: Digitisation) -> Framed:
        if found.frame in ("ras", "mri") and found.fiducials is None and found.contacts:
            raise ValueError(IN_OWN_IMAGE)
        target = Target(shape.scalp, shape.fiducials, STRETCHING)
        return establish(found, shape.circumference() / ADULT, lambda: target)

    found, frame, _ = framed(gather(info, montage, framed).measured)
    affine, record = fit_template(shape, found, tape)
    to_model = np.linalg.inv(split(affine)[0])
    # The info stays as it is, so its trans takes over a turn of its frame.
    if montage is None and np.linalg.det(frame) > 0:
        to_model = to_model @ rigid_part(frame)
    method = "scalp" if "points" in record else "fiducials"
    method = "axes" if found.fiducials is None and method != "scalp" else method
    return Coregistration.of(to_model, method, False, {}), record
