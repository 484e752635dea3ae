"""`make_subject`: a folder that MNE takes for FreeSurfer's."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import mne
from mne.utils import get_subjects_dir, verbose

from .._runtime.inputs import FileName, ImageLike, InfoLike, Verbose
from .._runtime.log import logger
from .._runtime.spelling import argument
from ..builders.unfitted.painting import compile_ahead
from ..formats.images import open_image
from ..formats.talairach import read_talairach, write_talairach
from ..formats.template import is_fsaverage, template_folder
from ..forward.coregistration.caps import CapLike
from .folder import check_replaceable, drafting
from .from_scan import write_scanned
from .from_template import write_fitted


@verbose
def make_subject(
    subject: str,
    subjects_dir: FileName | None,
    *,
    t1: ImageLike | None = None,
    aseg: ImageLike | None = None,
    info: InfoLike | None = None,
    head_circumference: float | None = None,
    montage: CapLike | None = None,
    template: FileName = "fsaverage",
    overwrite: bool = False,
    verbose: Verbose = None,
) -> Path:
    """Write a subject for MNE from a T1, or from a fitted template, with no FreeSurfer.

    The folder has a conformed T1, the labels of the brain, the scalp, BEM surfaces,
    fiducials and a Talairach transform. Its cortex is the template's, carried into this
    head: it gives sources, labels and morphs, but its folds and normals are not the
    person's. `make_subject_model` makes the subject's head.

    Parameters
    ----------
    subject : str
        The name of the new subject.
    subjects_dir : path-like | None
        The folder of subjects, which is made if need be. None is ``SUBJECTS_DIR``.
    t1 : path-like | nibabel image | None
        A T1-weighted MRI of the whole head, as for `segment_head`.
    aseg : path-like | nibabel image | None
        The brain in that T1 with FreeSurfer's label numbers, as from FastSurfer or
        SynthSeg. None finds the brain in the T1.
    info : instance of mne.Info | path-like | None
        With no T1, the recording to whose digitised points the template is fitted, as
        by `make_template_model`. The fit's trans is saved as ``<subject>-trans.fif``.
    head_circumference : float | None
        With no T1, in m. It sets the template's size.
    montage : str | path-like | mne.channels.DigMontage | None
        With ``info``, positions in place of its own, as for `coregister`.
    template : str | path-like
        The template, by its name in ``subjects_dir`` or by its folder. fsaverage is
        fetched if it is not there.
    overwrite : bool
        Whether to replace a subject that this function wrote. Files that were added to
        it are kept. Any other subject, or one whose files were edited, is refused.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    folder : pathlib.Path
        The subject's folder. It is written whole or not at all.

    Examples
    --------
    With a made-up template, to spare the download of fsaverage:

    >>> template = mne_fem.datasets.make_toy_template("subjects")
    >>> folder = mne_fem.make_subject(
    ...     "sub-01", "subjects", head_circumference=0.55, template=template
    ... )
    >>> model = mne_fem.make_subject_model("sub-01", "subjects")
    >>> [tissue.name for tissue in model.tissues]
    ['brain', 'csf', 'skull', 'scalp']
    """
    _check_name(subject)
    source = _check_source(t1, aseg, info, head_circumference)
    if montage is not None and info is None:
        raise ValueError(
            f"A montage places the channels of a recording. Pass {argument('info')}."
        )
    if subjects_dir is None:
        subjects_dir = get_subjects_dir(raise_error=True)
    folder = Path(subjects_dir).expanduser().absolute() / subject
    check_replaceable(folder, overwrite)
    t1 = None if t1 is None else open_image(t1, "the T1")
    aseg = None if aseg is None else open_image(aseg, "the aseg")
    folder.parent.mkdir(parents=True, exist_ok=True)
    template, to_mni = template_folder(template, folder.parent), None
    if template.resolve() == folder.resolve():
        raise ValueError(
            f"{subject!r} cannot be its own template. Choose another name."
        )
    with suppress(FileNotFoundError):
        to_mni = read_talairach(template)

    with drafting(folder, overwrite, source, template.name) as draft:
        if t1 is not None:
            compile_ahead()
            to_template = write_scanned(draft, template, t1, aseg)
        else:
            info = mne.create_info(1, 1.0) if info is None else info
            to_template = write_fitted(
                draft, template, info, montage, head_circumference
            )
        if to_mni is not None:
            write_talairach(draft, to_mni @ to_template)
    logger.info(f"Wrote the subject {folder}.")
    return folder


def _check_name(subject: object) -> None:
    if not isinstance(subject, str):
        raise TypeError(f"subject must be a subject's name, got {subject!r}.")
    if not subject.strip(". ") or any(mark in subject for mark in "/\\\0"):
        raise ValueError(
            f'subject must be a name, such as "sub-01", not a path, got {subject!r}.'
        )
    if is_fsaverage(Path(subject)):
        raise ValueError(f"{subject!r} is FreeSurfer's template. Choose another name.")


def _check_source(t1: object, aseg: object, info: object, tape: object) -> str:
    """Return what the subject is made from, for its record."""
    if t1 is None and aseg is not None:
        raise ValueError(
            f"An aseg needs its T1, in which the skull is found. Pass {argument('t1')}."
        )
    if t1 is None and info is None and tape is None:
        raise ValueError(
            f"Pass {argument('t1')} with the person's MRI. With no MRI, pass "
            f"{argument('info')} or {argument('head_circumference')}, to which the "
            "template is fitted."
        )
    if t1 is not None and not (info is None and tape is None):
        raise ValueError(
            f"Pass {argument('t1')} alone: {argument('info')} and "
            f"{argument('head_circumference')} fit a template to a person who has no "
            "MRI. coregister puts the sensors on the subject's head."
        )
    return "info" if t1 is None else "t1" if aseg is None else "t1 and aseg"
