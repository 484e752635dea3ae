"""The solved part of a forward problem, from which any lead field is cheap."""

import os
from dataclasses import dataclass
from numbers import Real
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform
from mne.utils import use_log_level
from numpy.typing import ArrayLike

from .._runtime.arrays import Array
from .._runtime.tables import html_table
from .._runtime.threads import count_threads
from ..core.lead_field import TransferMatrix
from ..core.problem import DiscontinuousGalerkin
from ..head.model import HeadModel
from ..source_models.protocol import SourceModel
from . import mne_private, pipeline
from .sources import (
    Sources,
    place_dipoles,
    place_source_spaces,
    source_positions,
)


@dataclass(frozen=True, eq=False, repr=False)
class Transfer:
    """The solutions for one head and one set of channels. It is immutable.

    Make one with `make_transfer` or `read_transfer`.
    """

    _matrix: TransferMatrix
    _info: mne.Info  # as in a Forward
    _names: tuple[str, ...]  # in row order
    _to_model: Array  # (4, 4), from head coordinates

    @property
    def model(self) -> HeadModel:
        """The head."""
        return self._matrix.problem.model

    @property
    def ch_names(self) -> list[str]:
        """The channels in the order of the rows: MEG, EEG, then implanted contacts."""
        return list(self._names)

    @property
    def info(self) -> mne.Info:
        """A copy of the channels' description, as a Forward has it."""
        return self._info.copy()

    @property
    def trans(self) -> mne.Transform:
        """The transform from head to MRI coordinates."""
        return invert_transform(self._info["mri_head_t"])

    def _summary(self) -> dict[str, str]:
        problem = self._matrix.problem
        types, counts = np.unique(self._info.get_channel_types(), return_counts=True)
        method = "cg" if problem.method == "cg" else "dg"
        shape = self.model._mesh.shape.name
        size = sum(block.nbytes for block in self._matrix.blocks)
        return {
            "Channels": ", ".join(
                f"{n} {t}" for t, n in zip(types, counts, strict=True)
            ),
            "Tissues": ", ".join(tissue.name for tissue in self.model.tissues),
            "Method": f"{method}, {shape} of order {problem.order}",
            "Source model": problem.source_model._name,
            "Size": f"{size / 1e6:.1f} MB",
        }

    def __repr__(self) -> str:
        return f"<Transfer | {' | '.join(self._summary().values())}>"

    def _repr_html_(self) -> str:
        return html_table([("Transfer", ""), *self._summary().items()])

    def gain(self, rr: ArrayLike, *, n_jobs: int | None = None) -> Array:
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
        """
        points = np.atleast_2d(np.asarray(rr, float))
        if points.shape[1:] != (3,) or not np.isfinite(points).all():
            raise ValueError(
                "rr must hold finite positions and have the shape (n_points, 3), got "
                f"the shape {points.shape}."
            )
        problem = self._matrix.problem
        places = place_dipoles(problem, apply_trans(self._to_model, points), points)
        threads = count_threads(n_jobs) if len(points) > problem.loader.chunk else 1
        return self._matrix.lead_field(places, self._to_model[:3, :3], threads)

    def make_forward(
        self,
        src: Any,
        *,
        mindist: float = 0.0,
        n_jobs: int | None = None,
        verbose: bool | str | int | None = None,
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
        """
        with use_log_level(verbose):
            check_mindist(mindist)
            sources = place_source_spaces(
                self._matrix.problem,
                src,
                self._info["mri_head_t"],
                self._to_model,
                mindist,
            )
            return self._forward(sources, count_threads(n_jobs))

    def save(self, fname: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write to an HDF5 file that `read_transfer` opens.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-transfer.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        from .transfer_file import write_transfer

        write_transfer(self, fname, overwrite)

    def _forward(self, sources: Sources, threads: int) -> mne.Forward:
        with pipeline.stage("Lead field"):
            rotation, info = self._to_model[:3, :3], self.info
            gain = self._matrix.lead_field(sources.places, rotation, threads)
            forward = mne_private.new_forward(gain, self.ch_names, threads)
        positions = source_positions(sources.src)
        forward.update(
            nchan=len(self._names),
            nsource=len(positions),
            info=info,
            src=sources.src,
            source_nn=np.tile(np.eye(3), (len(positions), 1)),
            source_rr=positions,
            surf_ori=False,
            mri_head_t=info["mri_head_t"].copy(),
        )
        return forward


def check_mindist(mindist: Any) -> None:
    """Refuse what is not a distance."""
    if not isinstance(mindist, Real) or not 0 <= float(mindist) < np.inf:
        raise ValueError(f"mindist must be zero or more, in mm, got {mindist!r}.")


def solved(setup: pipeline.Setup, options: pipeline.Options) -> Transfer:
    """Do the expensive part of a job."""
    channels = setup.channels
    names = tuple(name for kind in channels.sensors for name in channels.names[kind])
    return Transfer(
        pipeline.solve(setup, options), channels.info, names, setup.to_model
    )


def make_transfer(
    info: Any,
    trans: Any,
    model: Any,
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
    verbose: bool | str | int | None = None,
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
    source_model, method, order, solver, verbose : object
        Likewise.

    Returns
    -------
    transfer : Transfer
        It gives the lead field of any source space or point.
    """
    options = pipeline.Options(
        meg, eeg, ignore_ref, n_jobs, on_inside, source_model, method, order, solver
    )
    with use_log_level(verbose):
        return solved(pipeline.set_up(info, trans, model, options), options)
