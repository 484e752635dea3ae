"""A hexahedral head model from a segmentation."""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path

import numpy as np
from mne.utils import logger, verbose, warn
from scipy import ndimage

from .._runtime.arrays import Floats, Ints
from .._runtime.inputs import FileName, ImageLike, Verbose
from .._runtime.memory import check_memory
from ..formats.frames import to_model
from ..formats.segmentation import read_segmentation
from ..formats.units import check_resolution
from ..head.head import Head
from ..head.model import HeadModel, as_model
from ..head.normals import needed_directions
from ..head.tissue import (
    Conductivity,
    Tissue,
    each,
    is_intracranial,
    is_scalp,
    is_skull,
    mean_conductivity,
    with_values,
)
from ..meshing.islands import main_piece
from ..meshing.voxels.grid import AIR, INTRACRANIAL, SKULL, Grid, interfaces, make_grid
from ..meshing.voxels.hexahedra import mesh_grid
from ..meshing.voxels.leaks import restore_skull, seal_skull
from ..meshing.voxels.orientation import standard_view
from .presets import Tissues, check_outermost, resolve_tissues


@verbose
def make_volume_model(
    image: ImageLike | Sequence[ImageLike],
    tissues: Tissues,
    *,
    conductivity: Mapping[str, Conductivity] | None = None,
    resolution: float = 2.0,
    node_shift: float | str = "fit",
    seal_leaks: bool = True,
    subject: str | None = None,
    subjects_dir: FileName | None = None,
    verbose: Verbose = None,
) -> HeadModel:
    """Make a head model of hexahedra from a segmentation.

    Parameters
    ----------
    image : path-like | nibabel image | list
        A volume of labels (NIfTI or MGZ), in which 0 is air. Or probability maps, as
        a list or a 4D image, such as SPM's ``c1`` to ``c5``: the first is label 1.
        Or a FieldTrip segmentation (``.mat``).
    tissues : str | dict
        ``"simnibs"``, ``"charm"``, ``"spm"``, ``"fieldtrip"``, or a dict from each
        label, or its name in the file, to its `Tissue`, or to None for air.
    conductivity : dict | None
        Values in S/m, by tissue name, that replace those of ``tissues``. They do not
        change the mesh.
    resolution : float
        The edge of a cell, in mm.
    node_shift : "fit" | float
        How interfaces are smoothed. ``"fit"`` moves their nodes to where the voxels
        put them, and keeps each tissue's volume. A number from 0 (plain cubes) to
        below 0.5 is the shift of Wolters et al. (2007). No element is ever inverted.
    seal_leaks : bool
        Whether to add skull where the tissues on its two sides share only a vertex
        or an edge. Openings, where they share a face, stay open.
    subject : str | None
        The FreeSurfer subject into whose "mri" frame the image's scanner RAS is
        converted. With None, the image's own coordinates are the model's.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects. The default is ``SUBJECTS_DIR``.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    model : HeadModel
        The head, without loose islands. Air inside it is left as cavities.

    Examples
    --------
    A made-up segmentation of 4 mm voxels, with 1 for scalp, 2 for skull, 3 for brain:

    >>> import nibabel
    >>> radius = 4 * np.linalg.norm(np.indices((49, 49, 49)) - 24, axis=0)
    >>> labels = np.digitize(radius, [90, 80, 70]).astype(np.uint8)
    >>> image = nibabel.Nifti1Image(labels, np.diag([4, 4, 4, 1]))
    >>> model = mne_fem.make_volume_model(image, "fieldtrip", resolution=4)
    >>> [tissue.name for tissue in model.tissues]
    ['scalp', 'skull', 'brain']
    """
    check_resolution(resolution)
    _check_node_shift(node_shift)
    indices, labels, affine, frame, legend = read_segmentation(image)
    to_mri = to_model(frame, subject, subjects_dir)
    if subject is None:
        _warn_if_freesurfer(image)
    found, numbers = resolve_tissues(tissues, labels, legend, zero_is_air=True)
    final = with_values(found, {} if conductivity is None else conductivity)
    voxels, affine = standard_view((numbers + 1)[indices], affine)
    del indices

    sigmas = np.append(0, each(found, mean_conductivity))
    grid = make_grid(voxels, _groups(found), sigmas, _steps(voxels, affine, resolution))
    if SKULL in grid.groups:
        if restored := restore_skull(grid, voxels):
            logger.info(f"Kept {restored} cells as skull where it is thinner than one.")
        if seal_leaks:
            n_leaks, n_cells = seal_skull(grid)
            logger.info(f"Sealed {n_leaks} skull leaks with {n_cells} cells.")
    else:
        _warn_if_unnamed_skull(found)
    _drop_islands(grid, found, resolution)
    sides = grid.labels.ravel()[np.hstack([*map(np.stack, interfaces(grid.labels))])]
    exposed = sides.max(axis=0)[sides.min(axis=0) == 0] - 1
    check_outermost(found, exposed, isinstance(tissues, str))

    mesh = mesh_grid(grid, node_shift, to_mri @ affine)
    head = Head(mesh, final, subject, needed_directions(mesh, final))
    logger.info(
        f"Made {len(mesh.cells)} hexahedra with {len(mesh.vertices)} vertices. The "
        f"scalp meets the CSF or brain at {count_leaks(head)} of them."
    )
    return as_model(head)


def _check_node_shift(node_shift: object) -> None:
    number = isinstance(node_shift, Real) and 0 <= float(node_shift) < 0.5
    if not (number or (isinstance(node_shift, str) and node_shift == "fit")):
        raise ValueError(
            'node_shift must be "fit", or a number from 0 to below 0.5, got '
            f"{node_shift!r}."
        )


def _warn_if_freesurfer(image: ImageLike | Sequence[ImageLike]) -> None:
    if isinstance(image, str | os.PathLike):
        folder = Path(image).absolute().parent
        if folder.name == "mri" and Path(image).suffix == ".mgz":
            warn(
                "The model will be in scanner RAS, which is not the frame of this "
                "subject's surfaces, source spaces and trans. To convert it, pass "
                f"subject={folder.parent.name!r}."
            )


def _warn_if_unnamed_skull(tissues: Sequence[Tissue]) -> None:
    lowest = min(tissues, key=lambda tissue: mean_conductivity(tissue))
    brain = min(mean_conductivity(tissue) for tissue in tissues if tissue.sources)
    if mean_conductivity(lowest) < brain / 10:
        warn(
            f"If {lowest.name!r} is the skull, put 'skull' or 'bone' in its name. "
            "Otherwise it is not kept free of holes and leaks."
        )


def _steps(voxels: Ints, affine: Floats, resolution: float) -> Floats:
    """Return a cell's size in voxels, having checked that so many cells will fit."""
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    if (voxels.shape * sizes).max() < resolution:
        raise ValueError(
            f"The head is {(voxels.shape * sizes).max():.3g} mm long, less than a cell "
            f"of {resolution:g} mm. Check that the image's affine is in mm."
        )
    steps = resolution / sizes
    n_cells = np.count_nonzero(voxels) / steps.prod()
    job = f"A forward solution on {n_cells:,.0f} cells of {resolution:g} mm"
    check_memory(n_cells, job=job, resolution=resolution)
    # Cells that are whole voxels stay so, although headers round their sizes.
    whole = np.rint(steps)
    return np.where(np.abs(steps - whole) < 0.01 * steps, whole, steps.round(4))


def _drop_islands(grid: Grid, tissues: Sequence[Tissue], resolution: float) -> None:
    head = grid.labels > 0
    labels = grid.labels[head]
    sources = np.array([False] + [tissue.sources for tissue in tissues])[labels]
    if not sources.any():
        raise ValueError(
            f"No cell of {resolution:g} mm is mostly source tissue. Use a finer "
            "resolution, and check which label has sources=True."
        )
    grid.labels[head] = labels * main_piece(ndimage.label(head)[0][head], sources)


def _groups(tissues: Sequence[Tissue]) -> Ints:
    """Return the group of air and then of each tissue."""
    groups = [
        SKULL if is_skull(tissue) else INTRACRANIAL if is_intracranial(tissue) else i
        for i, tissue in enumerate(tissues, INTRACRANIAL + 1)
    ]
    return np.array([AIR, *groups], np.int16)


def count_leaks(head: Head) -> int:
    """Count the vertices that belong both to the scalp and to the CSF or brain."""
    mesh = head.mesh
    touched = np.zeros((2, len(mesh.vertices)), bool)
    sides = np.array([(is_scalp(t), is_intracranial(t)) for t in head.tissues]).T
    for vertices, side in zip(touched, sides, strict=True):
        vertices[mesh.cells[side[mesh.labels]]] = True
    return int(touched.all(axis=0).sum())
