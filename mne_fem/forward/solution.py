"""The drop-in replacement for MNE's forward solution."""

from __future__ import annotations

import mne
from mne.utils import logger

from .._runtime.inputs import (
    BemLike,
    InfoLike,
    SourcesLike,
    TransLike,
    Verbose,
)
from .._runtime.log import collecting_warnings, log_level, stage
from .._runtime.threads import thread_budget
from ..core.method import DiscontinuousGalerkin
from ..head.model import HeadModel
from ..source_models.protocol import SourceModel
from . import pipeline
from .electrodes.group import GroupsLike
from .electrodes.wiring import MontageLike
from .options import Options, check
from .provenance.record import amend, versions, write_record
from .sources import check_mindist


def make_forward_solution(
    info: InfoLike,
    trans: TransLike,
    src: SourcesLike,
    bem: HeadModel | BemLike,
    meg: bool = True,
    eeg: bool = True,
    *,
    mindist: float = 0.0,
    ignore_ref: bool = False,
    n_jobs: int | None = None,
    on_inside: str = "raise",
    source_model: str | SourceModel = "auto",
    method: str | DiscontinuousGalerkin = "cg",
    order: int | None = None,
    solver: str = "amg",
    montage: MontageLike = None,
    electrodes: GroupsLike = None,
    verbose: Verbose = None,
) -> mne.Forward:
    """Compute a forward solution with finite elements.

    Parameters
    ----------
    info : mne.Info | path-like
        The channels, or a FIF file that holds them.
    trans : mne.Transform | path-like | None
        The transform between head and MRI coordinates, or ``"fsaverage"``. None is the
        identity. For a BEM or a subject's model that is an error, unless the EEG
        electrodes then lie on its scalp.
    src : path-like | mne.SourceSpaces
        A surface, volume, discrete or mixed source space.
    bem : HeadModel | mne.bem.ConductorModel | list | path-like
        The head: a `HeadModel` or its file, a ``-bem.fif`` or ``-bem-sol.fif`` file,
        a BEM or sphere model of MNE's, or the list from ``mne.make_bem_model``.
    meg : bool
        Whether to include MEG channels.
    eeg : bool
        Whether to include EEG channels, and sEEG, ECoG and DBS contacts.
    mindist : float
        The least distance of a source to the inner skull, in mm.
    ignore_ref : bool
        Whether to ignore MEG reference channels, which KIT systems need.
    n_jobs : int | None
        The number of threads. None uses every core that the process may use, up to
        ``OMP_NUM_THREADS``. The result does not depend on it.
    on_inside : "raise" | "warn" | "ignore"
        What to do about MEG sensors inside the head.
    source_model : str | object
        ``"auto"``, ``"multipole"``, ``"localized_subtraction"``, ``"subtraction"``,
        ``"projected_subtraction"``, ``"venant"`` or ``"partial_integration"``, or an
        instance of that model's class, such as ``Venant(regularization=1e-5)``.
    method : "cg" | "dg" | DiscontinuousGalerkin
        Continuous or discontinuous Galerkin.
    order : 1 | 2 | None
        The elements' order. None is 2 for ``"cg"`` on tetrahedra, and otherwise 1.
    solver : "amg" | "ic" | "jacobi"
        The preconditioner of the conjugate gradient solver.
    montage : mne.channels.DigMontage | str | None
        The contacts of bipolar channels, where ``info`` no longer has them:
        ``raw.get_montage()`` from before ``mne.set_bipolar_reference``, or the name of
        a standard montage.
    electrodes : ElectrodeGroup | list of ElectrodeGroup | None
        The caps, grids and shafts whose contacts have a size. All others are points.
    verbose : bool | str | int | None
        The level of MNE's logger.

    Returns
    -------
    fwd : mne.Forward
        Free orientations, in head coordinates, as from ``mne.make_forward_solution``.
        Potentials have zero mean over the scalp, unless a channel is bipolar or has a
        reference position.

    See Also
    --------
    make_transfer : Solve once for several source spaces.

    Examples
    --------
    With the arguments of `mne.make_forward_solution`, and no BEM solution:

    >>> info, trans, src, bem = mne_fem.datasets.load_fsaverage(spacing=20)
    >>> fwd = mne_fem.make_forward_solution(info, trans, src, bem, meg=False)
    >>> fwd["sol"]["data"].shape == (64, 3 * fwd["nsource"])
    True
    """
    options = Options(
        meg, eeg, ignore_ref, n_jobs, on_inside, source_model, method, order, solver
    )._replace(montage=montage, electrodes=electrodes)
    with (
        log_level(verbose),
        thread_budget(n_jobs),
        collecting_warnings() as messages,
    ):
        check_mindist(mindist)
        if pipeline.is_bare_sphere(bem):
            check(options)
            if electrodes:
                raise ValueError("A sphere without layers cannot carry electrodes.")
            logger.info(
                "A sphere without layers has nothing to mesh: using its formula"
            )
            shared = dict(mindist=mindist, ignore_ref=ignore_ref, on_inside=on_inside)
            forward = mne.make_forward_solution(
                info, trans, src, bem, meg, eeg, **shared
            )
            write_record(forward, versions() | {"analytic": True})
            return amend(forward, messages, mindist_mm=mindist)
        job = pipeline.set_up(info, trans, bem, options)
        with stage("Source positions"):
            sources = job.place(src, mindist)
        forward = job.forward(sources)
        return amend(forward, messages, mindist_mm=mindist)
