"""Volume source spaces in a head model's own tissues."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import get_subjects_dir, logger

from .._runtime.arguments import check_number
from .._runtime.arrays import Floats, Ints
from .._runtime.inputs import BemLike, FileName, ImageLike, Verbose
from .._runtime.log import log_level
from .._runtime.memory import check_memory
from ..builders.from_bem import as_head_model
from ..builders.overlays import scanner_to_model
from ..core.discretization import Discretization, discretize
from ..formats.images import CONFORMED_NAMES, read_image
from ..formats.units import MM_TO_METRES
from ..geometry.surface import Ball
from ..head.head import Head, head_of
from ..head.model import HeadModel
from ..head.tissue import find_tissues, is_intracranial
from . import mne_private
from .pipeline import is_mne_sphere
from .sources import check_mindist

_BYTES_PER_POINT = 600  # of the whole box: its arrays, and the search for its cells


def setup_volume_source_space(
    model: HeadModel | BemLike,
    pos: float = 5.0,
    *,
    tissues: str | Sequence[str] | None = None,
    mindist: float = 5.0,
    mri: ImageLike | None = None,
    subject: str | None = None,
    subjects_dir: FileName | None = None,
    add_interpolator: bool = True,
    verbose: Verbose = None,
) -> mne.SourceSpaces:
    """Make a grid of sources in the source tissue of a head model.

    Parameters
    ----------
    model : HeadModel | mne.bem.ConductorModel | list | path-like
        The head: anything that `make_forward_solution` takes as ``bem``.
    pos : float
        The grid's spacing, in mm. As in MNE, the grid passes through the origin.
    tissues : str | list of str | None
        The tissues to fill. None means those that have ``sources=True``.
    mindist : float
        The least distance of a source to the inner skull, in mm.
    mri : path-like | nibabel image | None
        The image on whose voxels ``mri_resolution=True`` exports an estimate. None is
        the subject's ``T1.mgz``, if there is one.
    subject : str | None
        The FreeSurfer subject in whose frame the model is. None is the model's own.
    subjects_dir : path-like | None
        The folder that holds the subject.
    add_interpolator : bool
        Whether to add the matrix that ``mri_resolution=True`` needs. It is large.
    verbose : bool | str | int | None
        The level of MNE's logger.

    Returns
    -------
    src : mne.SourceSpaces
        One volume. Estimates on it export to NIfTI in the scanner's coordinates. Where
        those are unknown, as for a BEM without its subject's MRI, it is a discrete
        source space, as from MNE.

    Examples
    --------
    >>> model = mne_fem.make_sphere_model([0.08, 0.09], [0.33, 0.01], resolution=20)
    >>> src = mne_fem.setup_volume_source_space(model, pos=20.0)
    >>> src.kind, src[0]["nuse"]
    ('volume', 251)
    """
    check_number(pos, "pos", 0.1, unit="mm")
    check_mindist(mindist)
    with log_level(verbose):
        head = head_of(as_head_model(model))
        wanted = _source_tissues(head, tissues)
        subject = head.subject if subject is None else subject
        home = head.subjects_dir if subject == head.subject else None
        if subjects_dir is None and home and any(home.glob(f"{subject}/mri/*.mgz")):
            subjects_dir = home
        mri = _subjects_image(subject, subjects_dir) if mri is None else mri
        if mri is not None:
            values, affine = read_image(mri, "mri")
            to_model = scanner_to_model(head, subject, subjects_dir, mri)

        corners = head.mesh.vertices[head.mesh.cells[head.cranial_cells]].reshape(-1, 3)
        step = 1e-3 * float(pos)
        first = np.floor(corners.min(axis=0) / step) - 1
        shape = (np.ceil(corners.max(axis=0) / step) + 2 - first).astype(int)
        job, count = f"A grid of {pos:g} mm", np.prod(shape, dtype=float)
        check_memory(count, _BYTES_PER_POINT, job=job, remedy="Raise pos")
        points = step * (first + np.indices(shape).reshape(3, -1, order="F").T)
        discretization = discretize(
            head, order=None if head.mesh.curved_edges.size else 1
        )
        used = np.isin(_tissues_at(discretization, points), wanted)
        if mindist > 0 and used.any():
            used[used] = (
                discretization.sources.clearance(points[used]) >= 1e-3 * mindist
            )
        names = [head.tissues[i].name for i in wanted]
        if not used.any():
            raise ValueError(
                f"No point of a {pos:g} mm grid lies in {names} and {mindist:g} mm "
                "from the skull. Lower pos or mindist."
            )
        logger.info(f"{used.sum():,} sources lie in {', '.join(names)}")

        normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
        src = mne.setup_volume_source_space(
            pos=dict(rr=points, nn=normals), verbose="error"
        )
        src[0]["subject_his_id"] = subject or None
        mne_private.restrict_source_space(src[0], used)
        if is_mne_sphere(model):
            src[0]["coord_frame"] = FIFF.FIFFV_COORD_HEAD
        grid = np.diag([step, step, step, 1.0])
        grid[:3, 3] = step * first
        if mri is not None:
            to_scanner = MM_TO_METRES @ np.linalg.inv(to_model)
            voxels = to_model @ affine, values.shape[:3]
            _make_volume(src, (grid, shape), voxels, to_scanner)
            if add_interpolator:
                mne_private.add_interpolator(src)
        elif (
            subject is False
            or subject is None
            and (not head.like_bem or isinstance(head.inner_skull, Ball))
        ):
            _make_volume(src, (grid, shape), (grid, shape), np.eye(4))
        else:
            logger.info(
                "The source space is discrete. To export to NIfTI, pass subject and "
                "subjects_dir, which tell where the head was in the scanner"
            )
    return src


def _tissues_at(discretization: Discretization, points: Floats) -> Ints:
    """Return the number of the tissue that each point is in, or -1 outside the head."""
    cells = discretization.space.head.locate(points).cells
    return np.where(cells < 0, -1, discretization.head.labels_at(cells, points))


def _source_tissues(head: Head, names: str | Sequence[str] | None) -> list[int]:
    if names is None:
        names = [tissue.name for tissue in head.tissues if tissue.sources]
    found = find_tissues(head.tissues, names)
    barred = [t.name for t in head.tissues if not (t.sources or is_intracranial(t))]
    if not found or any(head.tissues[i].name in barred for i in found):
        raise ValueError(
            f"Cannot put sources in {names!r}: the tissues {barred} hold none, and a "
            "Forward would drop them. Make the model with Tissue(..., sources=True)."
        )
    return found


def _subjects_image(subject: str | None, subjects_dir: FileName | None) -> Path | None:
    if not subject or (folder := get_subjects_dir(subjects_dir)) is None:
        return None
    names = CONFORMED_NAMES
    paths = (Path(folder) / subject / "mri" / name for name in names)
    found = next((path for path in paths if path.is_file()), None)
    if found is None and subjects_dir is not None:
        raise FileNotFoundError(
            f"{Path(folder) / subject / 'mri'} holds none of {', '.join(names)}. Check "
            "subject and subjects_dir, or leave out subjects_dir to do without an MRI."
        )
    return found


def _make_volume(
    src: mne.SourceSpaces,
    grid: tuple[Floats, Sequence[int] | Ints],
    voxels: tuple[Floats, Sequence[int] | Ints],
    to_scanner: Floats,
) -> None:
    """Make a volume of points. Grid and voxels are each an affine and a shape."""
    width, *others = map(int, voxels[1])
    src[0].update(
        type="vol",
        shape=tuple(map(int, grid[1])),
        src_mri_t=mne.Transform("mri_voxel", "mri", grid[0]),
        vox_mri_t=mne.Transform("mri_voxel", "mri", voxels[0]),
        mri_ras_t=mne.Transform("mri", "ras", to_scanner),
        mri_width=width,
        # MNE's export swaps these two, and scrambles the image unless they are equal.
        mri_height=max(others),
        mri_depth=max(others),
    )
