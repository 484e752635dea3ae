"""The volume conductor.

Its methods import the modules that do their work, since those import this one.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mne.utils import verbose

from .._runtime.arrays import Array, frozen
from ..geometry.mesh import Mesh
from ..geometry.surface import Ball, Surface
from .tissue import Tissue


@dataclass(frozen=True, eq=False, repr=False)
class HeadModel:
    """A meshed head with its conductivities, in MNE's "mri" frame. It is immutable.

    Make one with a ``make_*_model`` function or `read_model`.

    Attributes
    ----------
    tissues : tuple of Tissue
        The compartments.
    subject : str | None
        The FreeSurfer subject, if known.
    """

    _mesh: Mesh  # its labels index `tissues`
    tissues: tuple[Tissue, ...]
    subject: str | None = None
    # The radial direction at each vertex, (n_vertices, 3), unit length. It is
    # present whenever a tissue has a (radial, tangential) conductivity.
    _normals: Array | None = None
    # Cells whose own tensor replaces their tissue's conductivity, (n,), and those
    # tensors, (n, 3, 3), S/m.
    _tensor_cells: Array = field(default_factory=lambda: np.empty(0))
    _tensors: Array = field(default_factory=lambda: np.empty((0, 3, 3)))
    # What `mindist` measures to. Without it, that is the skull's vertices.
    _inner_skull: Surface | Ball | None = None
    # Whether sources outside `_inner_skull` are dropped, as by MNE, and not moved in.
    _like_bem: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "tissues", tuple(self.tissues))
        object.__setattr__(self, "_tensor_cells", frozen(self._tensor_cells, np.int32))
        object.__setattr__(self, "_tensors", frozen(self._tensors))
        if self._normals is not None:
            object.__setattr__(self, "_normals", frozen(self._normals))

    def __repr__(self) -> str:
        from .summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .summary import as_html

        return as_html(self)

    def with_conductivity(
        self, conductivity: Mapping[str, Any] | Sequence[Any]
    ) -> "HeadModel":
        """Return a model with the same mesh and other conductivities.

        Parameters
        ----------
        conductivity : dict | list
            New values in S/m by tissue name, or one for each of `tissues` in order.
            A value is a number, a ``(radial, tangential)`` pair, a (3, 3) tensor in
            the model's frame, or a function that takes the centres of the tissue's
            cells, (n, 3) in m, and returns numbers, (n,), or tensors, (n, 3, 3). It
            replaces any tensors that the tissue had.

        Returns
        -------
        model : HeadModel
            The new model.
        """
        from .conductivity import with_conductivity

        return with_conductivity(self, conductivity)

    @verbose
    def with_dti(
        self,
        image: Any,
        order: str,
        *,
        tissue: str | Sequence[str] = "white",
        axes: str | None = None,
        subject: str | None = None,
        subjects_dir: str | os.PathLike[str] | None = None,
        verbose: bool | str | int | None = None,
    ) -> "HeadModel":
        """Return a model whose white matter has the anisotropy of a DTI scan.

        Each cell takes the shape of the diffusion tensor, scaled so that the
        geometric mean of its eigenvalues is the tissue's conductivity.

        Parameters
        ----------
        image : path-like | nibabel image
            Six volumes of diffusion tensors in any unit, registered to the head.
        order : "fsl" | "mrtrix" | "dipy"
            The program whose order of components the image has.
        tissue : str | list of str
            The tissues that become anisotropic.
        axes : "fsl" | "voxel" | "scanner" | None
            The axes that the components refer to. None means the program's own.
        subject : str | None
            The FreeSurfer subject into whose "mri" frame the image's scanner RAS is
            converted. The default is the model's; without one, nothing is converted.
        subjects_dir : path-like | None
            The folder of FreeSurfer subjects. The default is ``SUBJECTS_DIR``.
        verbose : bool | str | int | None
            The level of MNE's logger during the call.

        Returns
        -------
        model : HeadModel
            The new model. The log counts the tensors that had to be repaired.
        """
        from ..formats.images import scanner_to_model
        from .dti import with_dti

        to_model = scanner_to_model(self, subject, subjects_dir)
        return with_dti(self, image, order, tissue, axes, to_model)

    @verbose
    def with_region(
        self,
        region: Any,
        tissue: Tissue | str,
        *,
        within: str | Sequence[str] | None = None,
        resolution: float = 3.0,
        subject: str | None = None,
        subjects_dir: str | os.PathLike[str] | None = None,
        verbose: bool | str | int | None = None,
    ) -> "HeadModel":
        """Return a model in which a region, such as a burr hole, has its own tissue.

        Tetrahedra are refined and cut along the region's boundary. A hexahedron
        belongs to the region if its centre does.

        Parameters
        ----------
        region : callable | nibabel image | path-like | surface
            A function that takes points, (n, 3) in m, and returns True for those
            inside. Or a mask (NIfTI or MGZ), or a closed surface in the model's
            frame, in m or mm.
        tissue : Tissue | str
            What fills the region: a new tissue, or the name of one of `tissues`.
        within : str | list of str | None
            The tissues that may be replaced, such as ``"skull"``. None means all.
        resolution : float
            The longest edge of tetrahedra at the region's boundary, in mm.
        subject : str | None
            For a mask, as in `with_dti`.
        subjects_dir : path-like | None
            The folder of FreeSurfer subjects. The default is ``SUBJECTS_DIR``.
        verbose : bool | str | int | None
            The level of MNE's logger during the call.

        Returns
        -------
        model : HeadModel
            The new model.
        """
        from .regions import as_indicator, with_region

        contains = as_indicator(region, self, subject, subjects_dir)
        return with_region(self, contains, tissue, within, resolution)

    def plot(self, *args: Any, **kwargs: Any) -> Any:
        """Show a cut through the tissues. See `mne_fem.viz.plot_model`."""
        from ..viz import plot_model

        return plot_model(self, *args, **kwargs)

    def save(self, fname: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Save the model for `read_model`. A failed write leaves the old file whole.

        Parameters
        ----------
        fname : path-like
            The HDF5 file to write, such as ``"sample-fem.h5"``.
        overwrite : bool
            Whether to replace a file that exists.
        """
        from .storage import write_model

        write_model(fname, self, overwrite)
