"""The solved part of a forward problem, from which any lead field is cheap."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats
from .._runtime.inputs import (
    BemLike,
    FileName,
    InfoLike,
    SourcesLike,
    TransLike,
    Verbose,
)
from .._runtime.log import collecting_warnings, log_level
from .._runtime.tables import Summary
from .._runtime.threads import count_threads, thread_budget
from ..core.method import DiscontinuousGalerkin
from ..head.model import HeadModel, as_model
from ..source_models.protocol import SourceModel
from ..source_models.table import traits
from . import pipeline
from .electrodes.group import GroupsLike
from .electrodes.wiring import MontageLike
from .options import Options
from .provenance.record import amend
from .solved import Solved
from .sources import check_mindist, place_source_spaces
from .transfer_file import read_solved, write_solved


@dataclass(frozen=True, eq=False, repr=False)
class Transfer(Summary):
    """The solutions for one head and one set of channels. It is immutable.

    Make one with `make_transfer` or `read_transfer`.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> transfer = mne_fem.make_transfer(info, trans, model, meg=False)
    >>> len(transfer.ch_names)
    64
    """

    _model: HeadModel
    _solved: Solved

    @property
    def model(self) -> HeadModel:
        """The head."""
        return self._model

    @property
    def ch_names(self) -> list[str]:
        """The channels in the order of the rows: MEG, EEG, then implanted contacts."""
        return list(self._solved.names)

    @property
    def info(self) -> mne.Info:
        """A copy of the channels' description, as a Forward has it."""
        return self._solved.info.copy()

    @property
    def trans(self) -> mne.Transform:
        """The transform from head to MRI coordinates."""
        return invert_transform(self._solved.info["mri_head_t"])

    def _summary(self) -> dict[str, str]:
        discretization = self._solved.matrix.discretization
        types, counts = np.unique(
            self._solved.info.get_channel_types(), return_counts=True
        )
        method = "cg" if discretization.continuous else "dg"
        shape = discretization.head.mesh.shape.name
        size = sum(block.nbytes for block in self._solved.matrix.blocks)
        return {
            "Channels": ", ".join(
                f"{n} {t}" for t, n in zip(types, counts, strict=True)
            ),
            "Tissues": ", ".join(tissue.name for tissue in self.model.tissues),
            "Method": f"{method}, {shape} of order {discretization.order}",
            "Source model": traits(discretization.source_model).name,
            "Size": f"{size / 1e6:.1f} MB",
        }

    def gain(self, rr: ArrayLike, *, n_jobs: int | None = None) -> Floats:
        """Compute the lead field at points.

        Parameters
        ----------
        rr : array, shape (n_points, 3) | shape (3,)
            Positions in the source tissue, in head coordinates, in m.
        n_jobs : int | None
            The number of threads. None uses every core.

        Returns
        -------
        gain : array, shape (n_channels, 3 * n_points)
            The channels' values, in SI units, for dipoles of 1 A m along x, y and z at
            each point in turn.

        Examples
        --------
        >>> info, trans, src, model = mne_fem.datasets.load_example()
        >>> transfer = mne_fem.make_transfer(info, trans, model, meg=False)
        >>> gain = transfer.gain([0.03, 0.0, 0.07])
        >>> gain.shape
        (64, 3)
        >>> volts = gain @ [0.0, 20e-9, 0.0]  # of 20 nA m, pointing to the nose
        """
        points = np.atleast_2d(np.asarray(rr, float))
        if points.shape[1:] != (3,) or not np.isfinite(points).all():
            raise ValueError(
                "rr must hold finite positions and have the shape (n_points, 3), got "
                f"the shape {points.shape}."
            )
        # Counting the cores takes longer than a single point does.
        with thread_budget(n_jobs) if n_jobs is not None else nullcontext():
            sources = self._solved.matrix.discretization.sources
            places = sources.place_all(
                apply_trans(self._solved.to_model, points), points
            )
            many = len(points) > sources.assembler.chunk
            return self._solved.gain(places, count_threads(None) if many else 1)

    def make_forward(
        self,
        src: SourcesLike,
        *,
        mindist: float = 0.0,
        n_jobs: int | None = None,
        verbose: Verbose = None,
    ) -> mne.Forward:
        """Compute the forward solution for a source space.

        Parameters
        ----------
        src : path-like | mne.SourceSpaces
            The source space.
        mindist : float
            The least distance of a source to the inner skull, in mm.
        n_jobs : int | None
            The number of threads. None uses every core.
        verbose : bool | str | int | None
            The level of MNE's logger.

        Returns
        -------
        fwd : mne.Forward
            The same as from `make_forward_solution`.

        Examples
        --------
        >>> info, trans, src, model = mne_fem.datasets.load_example()
        >>> transfer = mne_fem.make_transfer(info, trans, model, meg=False)
        >>> fwd = transfer.make_forward(src, mindist=5.0)
        >>> fwd["sol"]["data"].shape == (64, 3 * fwd["nsource"])
        True
        """
        with (
            log_level(verbose),
            thread_budget(n_jobs),
            collecting_warnings() as messages,
        ):
            check_mindist(mindist)
            sources = place_source_spaces(
                self._solved.matrix.discretization,
                src,
                self._solved.info["mri_head_t"],
                self._solved.to_model,
                mindist,
            )
            forward = self._solved.forward(sources, count_threads(n_jobs))
            return amend(forward, messages, mindist_mm=mindist)

    def save(self, fname: FileName, overwrite: bool = False) -> None:
        """Write to an HDF5 file that `read_transfer` opens.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-transfer.h5``.
        overwrite : bool
            Whether to replace an existing file.

        Examples
        --------
        >>> info, trans, src, model = mne_fem.datasets.load_example()
        >>> transfer = mne_fem.make_transfer(info, trans, model, meg=False)
        >>> transfer.save("head-transfer.h5")
        >>> mne_fem.read_transfer("head-transfer.h5").ch_names == transfer.ch_names
        True
        """
        write_solved(self._solved, fname, overwrite)


def make_transfer(
    info: InfoLike,
    trans: TransLike,
    model: HeadModel | BemLike,
    meg: bool = True,
    eeg: bool = True,
    *,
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
) -> Transfer:
    """Solve once for a head and its channels, before any source is chosen.

    Parameters
    ----------
    info : mne.Info | path-like
        The channels.
    trans : mne.Transform | path-like | None
        The transform between head and MRI coordinates.
    model : HeadModel | mne.bem.ConductorModel | list | path-like
        The head: anything that `make_forward_solution` takes as ``bem``.
    meg, eeg, ignore_ref, n_jobs, on_inside : object
        As for `make_forward_solution`.
    source_model, method, order, solver, montage, electrodes, verbose : object
        Likewise.

    Returns
    -------
    transfer : Transfer
        It gives the lead field of any source space or point.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> transfer = mne_fem.make_transfer(info, trans, model, meg=False)
    >>> fwd = transfer.make_forward(src)
    >>> transfer.gain([0.03, 0.0, 0.07]).shape
    (64, 3)
    """
    options = Options(
        meg, eeg, ignore_ref, n_jobs, on_inside, source_model, method, order, solver
    )._replace(montage=montage, electrodes=electrodes)
    with log_level(verbose):
        job = pipeline.set_up(info, trans, model, options)
        return Transfer(job.model, job.solve())


def read_transfer(fname: FileName) -> Transfer:
    """Read a transfer that `Transfer.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    transfer : Transfer
        It gives the same lead fields as the one that was saved.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> transfer = mne_fem.make_transfer(info, trans, model, meg=False)
    >>> transfer.save("head-transfer.h5")
    >>> again, point = mne_fem.read_transfer("head-transfer.h5"), [0.03, 0.0, 0.07]
    >>> np.allclose(again.gain(point), transfer.gain(point))
    True
    """
    solved = read_solved(fname)
    return Transfer(as_model(solved.matrix.discretization.head), solved)


def solved_of(transfer: Transfer) -> Solved:
    """Return what a user's transfer holds."""
    return transfer._solved
