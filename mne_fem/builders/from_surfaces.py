"""A tetrahedral head model from closed surfaces."""

from __future__ import annotations

from collections.abc import Sequence

from mne.utils import verbose

from .._runtime.inputs import FileName, SurfaceLike, Verbose
from ..formats.surfaces.loading import load_surfaces
from ..formats.units import check_edge
from ..head.model import HeadModel, as_model, of_subject
from ..head.provenance import recorded
from ..meshing.surfaces.compartments import find_compartments
from ..meshing.surfaces.sizes import MIN_THICKNESS, check_thickness
from .naming import Layers, as_list, in_bem_order, surface_tissues
from .shells import surface_head
from .unfitted.surfaces import folded_head


@recorded
@verbose
def make_surface_model(
    surfaces: Sequence[SurfaceLike] | SurfaceLike,
    conductivity: Layers,
    *,
    resolution: float | None = None,
    unit: str = "auto",
    repair: bool = False,
    min_thickness: float = MIN_THICKNESS,
    subject: str | None = None,
    subjects_dir: FileName | None = None,
    verbose: Verbose = None,
) -> HeadModel:
    """Make a head model of tetrahedra from closed surfaces.

    Parameters
    ----------
    surfaces : list
        Any number of closed surfaces, nested or side by side, of which one encloses
        the others. Each is a path, a ``(vertices, triangles)`` pair, a surface dict
        of MNE or a ``pyvista.PolyData``. Their coordinates become the "mri" frame.
        Folded ones, such as white and pial surfaces, may touch and cross.
    conductivity : list | dict
        What lies directly inside each surface. Numbers in S/m and ``(radial,
        tangential)`` pairs are listed from the inside out. A list of `Tissue`, or a
        dict from names to conductivities, follows the order of ``surfaces``.
    resolution : float | None
        The length of edges on the surfaces, in mm. The default follows the head's
        size, and is about 7 for an adult. Coarser surfaces are split and keep their
        shape. Much finer ones are remeshed with curved elements. With a folded cortex,
        it is the distance between nodes in the cortex, 1.5 by default.
    unit : "auto" | "m" | "cm" | "mm"
        The unit of the coordinates. ``"auto"`` tells it from the head's size.
    repair : bool
        Whether to mend small holes, duplicate vertices, degenerate triangles and
        self-intersections, and to push surfaces apart. The log says what changed.
        Small folds, which MNE's BEM lets pass, are smoothed out in any case.
    min_thickness : float
        The least distance between surfaces after a repair, in mm.
    subject : str | None
        The FreeSurfer subject into whose "mri" frame those files are converted that
        say they are in scanner RAS. Other surfaces must be in that frame already.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects. The default is ``SUBJECTS_DIR``.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    model : HeadModel
        The head, with one tissue for each surface.

    Examples
    --------
    >>> scalp, outer_skull, inner_skull = mne_fem.datasets.load_fsaverage()[3]
    >>> surfaces = [inner_skull, outer_skull, scalp]
    >>> model = mne_fem.make_surface_model(surfaces, [0.3, 0.006, 0.3])
    >>> [tissue.name for tissue in model.tissues]
    ['brain', 'skull', 'scalp']
    """
    edge = check_edge(resolution)
    thickness = check_thickness(min_thickness, repair)
    loaded = load_surfaces(surfaces, unit, subject, subjects_dir)
    values = as_list(conductivity, len(loaded), "surfaces")
    values = in_bem_order(values, [surface.name for surface in loaded])
    if (head := folded_head(loaded, values, edge, thickness)) is None:
        layout = find_compartments(loaded, thickness, lenient=True)
        head = surface_head(layout, surface_tissues(values, layout.nesting), edge)
    return as_model(of_subject(head, subject, subjects_dir))
