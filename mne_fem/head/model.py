"""`HeadModel`, the public face of a `Head`.

This is the one module that may import from the parts after it, for the methods that
read files, mesh again or draw. Nothing that it imports, imports it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from mne.utils import get_subjects_dir, verbose
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats
from .._runtime.inputs import FileName, ImageLike, MneSurface, TransLike, Verbose
from ..builders.overlays import RegionLike, as_indicator, read_frames, scanner_to_model
from ..builders.unfitted.remeshing import with_needed_walls
from ..formats.tensors import read_tensors
from .bisection import refined
from .conductivity import Conductivities, with_conductivity
from .dti import with_dti
from .head import Head, ModelBase
from .provenance import recorded
from .regions import with_region
from .storage import write_head
from .summary import as_html, as_text
from .tissue import Tissue


@dataclass(frozen=True, eq=False, repr=False)
class HeadModel(ModelBase):
    """A meshed head with its conductivities, in MNE's "mri" frame. It is immutable.

    Make one with a ``make_*_model`` function or `read_model`.

    Attributes
    ----------
    tissues : tuple of Tissue
        The compartments.
    subject : str | None
        The FreeSurfer subject, if known.

    Examples
    --------
    >>> *_, model = mne_fem.datasets.load_example()
    >>> [tissue.name for tissue in model.tissues]
    ['brain', 'skull', 'scalp']
    """

    tissues: tuple[Tissue, ...]
    subject: str | None = None

    def __post_init__(self) -> None:
        head, given = self._head, (tuple(self.tissues), self.subject)
        if given != (head.tissues, head.subject):  # as after `dataclasses.replace`
            head = replace(head, tissues=given[0], subject=given[1])
            head = with_needed_walls(head, self._head)
        object.__setattr__(self, "_head", head)
        object.__setattr__(self, "tissues", head.tissues)

    @property
    def subjects_dir(self) -> Path | None:
        """The folder in which the builder found `subject`, if it did."""
        return self._head.subjects_dir

    def __repr__(self) -> str:
        return as_text(self._head)

    def _repr_html_(self) -> str:
        return as_html(self._head)

    @recorded
    def with_conductivity(self, conductivity: Conductivities) -> HeadModel:
        """Return a model with other conductivities.

        The mesh stays, unless tissues that share its cells come to differ too much.
        Then a segmentation is meshed again, and another head is refused.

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

        Examples
        --------
        >>> *_, model = mne_fem.datasets.load_example()
        >>> layered = model.with_conductivity({"skull": (0.004, 0.04)})
        >>> layered.tissues[1].conductivity, model.tissues[1].conductivity
        ((0.004, 0.04), 0.006)
        """

        head = with_conductivity(self._head, conductivity)
        return as_model(with_needed_walls(head, self._head))

    @recorded
    @verbose
    def with_dti(
        self,
        image: ImageLike,
        order: str,
        *,
        tissue: str | Sequence[str] = "white",
        axes: str | None = None,
        subject: str | Literal[False] | None = None,
        subjects_dir: FileName | None = None,
        verbose: Verbose = None,
    ) -> HeadModel:
        """Return a model whose white matter has the anisotropy of a DTI scan.

        Each cell takes the shape of the diffusion tensor, scaled so that the
        geometric mean of its eigenvalues is the tissue's conductivity.

        Parameters
        ----------
        image : path-like | nibabel image
            Six volumes of diffusion tensors in any unit, registered to the head.
        order : "fsl" | "mrtrix" | "dipy" | "ants" | "nifti"
            The program whose order of components the image has. The last three are
            the NIfTI standard's: the lower triangle, row by row, in 4 or 5 dimensions.
        tissue : str | list of str
            The tissues that become anisotropic.
        axes : "fsl" | "voxel" | "scanner" | None
            The axes that the components refer to. None means the program's own.
        subject : str | False | None
            The FreeSurfer subject into whose "mri" frame the image's scanner RAS is
            converted. The default is the model's. False says that the model is in
            scanner RAS.
        subjects_dir : path-like | None
            The folder of FreeSurfer subjects. The default is the model's.
        verbose : bool | str | int | None
            The level of MNE's logger during the call.

        Returns
        -------
        model : HeadModel
            The new model. The log counts the tensors that had to be repaired.

        Examples
        --------
        A made-up scan of 10 mm voxels, whose fibres all run along x:

        >>> import nibabel
        >>> radii, conductivity = [0.08, 0.085, 0.09], [0.3, 0.006, 0.3]
        >>> model = mne_fem.make_sphere_model(radii, conductivity, resolution=15)
        >>> tensors = np.tile([1.7, 0, 0, 0.3, 0, 0.3], (21, 21, 21, 1))
        >>> affine = nibabel.affines.from_matvec(10 * np.eye(3), [-100, -100, -100])
        >>> image = nibabel.Nifti1Image(tensors, affine)
        >>> model.with_dti(image, "fsl", tissue="brain")
        <HeadModel | ... | brain: ... tensors, sources; skull: 0.006 S/m; ...>
        """

        to_model = scanner_to_model(self._head, subject, subjects_dir, image)
        scan = read_tensors(image, order, axes, to_model)
        return as_model(with_dti(self._head, scan, tissue))

    @recorded
    @verbose
    def with_region(
        self,
        region: RegionLike,
        tissue: Tissue | str,
        *,
        within: str | Sequence[str] | None = None,
        resolution: float = 3.0,
        subject: str | Literal[False] | None = None,
        subjects_dir: FileName | None = None,
        verbose: Verbose = None,
    ) -> HeadModel:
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
        subject : str | False | None
            For a mask, as in `with_dti`.
        subjects_dir : path-like | None
            The folder of FreeSurfer subjects. The default is the model's.
        verbose : bool | str | int | None
            The level of MNE's logger during the call.

        Returns
        -------
        model : HeadModel
            The new model.

        Examples
        --------
        A hole in the top of the skull, 20 mm across:

        >>> radii, conductivity = [0.08, 0.085, 0.09], [0.3, 0.006, 0.3]
        >>> model = mne_fem.make_sphere_model(radii, conductivity, resolution=15)
        >>> def hole(points):
        ...     return np.linalg.norm(points - [0, 0, 0.0825], axis=1) < 0.01
        >>> model = model.with_region(hole, mne_fem.Tissue("hole", 0.3), within="skull")
        >>> [tissue.name for tissue in model.tissues]
        ['brain', 'skull', 'scalp', 'hole']
        """

        contains = as_indicator(region, self._head, subject, subjects_dir)
        return as_model(with_region(self._head, contains, tissue, within, resolution))

    @recorded
    def refined(self, factor: float) -> HeadModel:
        """Return the same head with its cells divided.

        Parameters
        ----------
        factor : float
            How many times as many unknowns it has, and so about how many times the
            time and memory of a solve. 8 halves every edge. Hexahedra take only powers
            of 8.

        Returns
        -------
        model : HeadModel
            The new model. `ErrorEstimate.advise` names the factor for a given error.

        Examples
        --------
        >>> model = mne_fem.make_sphere_model([0.09], [0.3], resolution=30)
        >>> finer = model.refined(2)
        """

        return as_model(refined(self._head, factor))

    def to_mni(self, points: ArrayLike, trans: TransLike = None) -> Floats:
        """Return the MNI coordinates of points in this head, in mm as MNE gives them.

        They are in MNI305, by the subject's Talairach transform, which a saved model
        keeps. A template's stretch to the person is undone first.

        Parameters
        ----------
        points : array, shape (3,) or (n, 3)
            In m, in the model's "mri" frame. With ``trans`` they are in the head
            frame, as a dipole's ``pos`` and a Forward's ``source_rr`` are.
        trans : instance of mne.Transform | path-like | None
            Between the head and mri frames.

        Returns
        -------
        coordinates : array, shape (3,) or (n, 3)
            In mm.

        Examples
        --------
        >>> template = mne_fem.datasets.make_toy_template("subjects")
        >>> model, trans, src = mne_fem.make_template_model(
        ...     mne.create_info(1, 250.0), subject=template, subjects_dir="subjects",
        ...     head_circumference=0.52, spacing="oct2", resolution=20,
        ... )
        >>> print(model.to_mni([0, 0, 0.045]).round(-1))
        [ 0.  0. 50.]
        """

        from ..forward.mni import to_mni

        return to_mni(self._head, points, trans)

    def bem_surfaces(self) -> list[MneSurface]:
        """Return the skin, outer skull and inner skull, for MNE's functions of a BEM.

        Closed shells, such as a template's, are followed as they are. Any other skull
        is smoothed and closed, as by `make_bem_model`.

        Returns
        -------
        surfaces : list of dict
            As from `mne.make_bem_model`, with 5120 triangles each, and the model's
            conductivities of brain, skull and scalp. A brain alone gives one surface.

        Examples
        --------
        >>> radii, conductivity = [0.08, 0.085, 0.09], [0.3, 0.006, 0.3]
        >>> model = mne_fem.make_sphere_model(radii, conductivity, resolution=15)
        >>> [(surface["ntri"], surface["sigma"]) for surface in model.bem_surfaces()]
        [(5120, 0.3), (5120, 0.006), (5120, 0.3)]
        """

        from ..builders.to_bem import head_bem  # which loads all that segments a T1

        return head_bem(self._head)

    def plot(self, *args: Any, **kwargs: Any) -> Any:
        """Show a cut through the tissues. See `mne_fem.viz.plot_model`.

        Examples
        --------
        >>> *_, model = mne_fem.datasets.load_example()
        >>> plotter = model.plot(plane="axial", show=False)
        >>> picture = plotter.screenshot("head.png")
        >>> plotter.close()
        """

        from ..viz.cut import plot_model  # PyVista is slow to load

        return plot_model(self, *args, **kwargs)

    def save(self, fname: FileName, overwrite: bool = False) -> None:
        """Save the model for `read_model`. A failed write leaves the old file whole.

        Parameters
        ----------
        fname : path-like
            The HDF5 file to write, such as ``"sample-fem.h5"``.
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> *_, model = mne_fem.datasets.load_example()
        >>> model.save("head-fem.h5")
        >>> mne_fem.read_model("head-fem.h5").tissues == model.tissues
        True
        """

        write_head(fname, self._head, overwrite)


def as_model(head: Head) -> HeadModel:
    """Give a head its public face."""
    return HeadModel(head, head.tissues, head.subject)


def of_subject(
    head: Head,
    subject: str | None,
    subjects_dir: FileName | None,
    stretch: Floats | None = None,
) -> Head:
    """Return the head as that of a FreeSurfer subject, whose folder it remembers.

    ``stretch`` is the affine, in m, by which a template was fitted to the person.
    """
    root = None if subject is None else get_subjects_dir(subjects_dir)
    if root is None or not (folder := Path(root, str(subject)).absolute()).is_dir():
        return replace(head, subject=subject, subjects_dir=None)
    frames = head.frames  # which may hold a stretch that the folder does not know
    if stretch is not None or subject != head.subject or frames.from_scanner is None:
        frames = read_frames(folder, stretch)
    return replace(head, subject=subject, subjects_dir=folder.parent, frames=frames)
