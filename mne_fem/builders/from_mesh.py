"""A head model from a volume mesh that was made elsewhere."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import compress

import numpy as np
from mne.utils import logger, verbose
from numpy.typing import ArrayLike

from .._runtime.arrays import Floats
from .._runtime.inputs import FileName, MeshLike, Verbose
from ..formats.frames import to_model
from ..formats.meshes.loading import read_mesh
from ..formats.units import check_siemens, unit_scale
from ..geometry.cells import face_pieces, submesh
from ..head.conductivity import check_tensors
from ..head.head import Head
from ..head.model import HeadModel, as_model, of_subject
from ..head.normals import needed_directions
from ..head.provenance import recorded
from ..head.tissue import Conductivity, each, insulators, is_source, with_values
from ..meshing.imported import check_arrays, conforming_mesh
from ..meshing.islands import main_piece
from .presets import Tissues, check_outermost, resolve_tissues


@recorded
@verbose
def make_mesh_model(
    mesh: MeshLike,
    tissues: Tissues,
    *,
    conductivity: Mapping[str, Conductivity] | None = None,
    tensors: ArrayLike | None = None,
    labels: str | None = None,
    unit: str = "auto",
    subject: str | None = None,
    subjects_dir: FileName | None = None,
    verbose: Verbose = None,
) -> HeadModel:
    """Make a head model from a mesh of tetrahedra or of hexahedra.

    Parameters
    ----------
    mesh : path-like | PyVista mesh | meshio mesh | tuple
        A Gmsh (``.msh``), VTK (``.vtk``, ``.vtu``), Medit (``.mesh``), FieldTrip or
        Brainstorm (``.mat``) file, or a SimNIBS ``m2m_*`` folder. Or the
        arrays ``(vertices, cells, labels)`` of shapes (n_vertices, 3), (n_cells, 4, 8
        or 10) and (n_cells,). Surface and line elements are ignored.
    tissues : str | dict
        ``"simnibs"``, ``"spm"``, ``"fieldtrip"``, ``"brainstorm"``, or a dict from each
        label, or its name in the file, to its `Tissue`, or to None to leave those cells
        out. A file's own names and conductivities go before those of a preset.
    conductivity : dict | None
        Values in S/m, by tissue name, that replace those of ``tissues``, and any
        tensors that the file has for those tissues.
    tensors : array, shape (n_cells, 3, 3) | None
        A conductivity in S/m for each volume cell, along the mesh's own axes. Where
        it is all zeros or all NaN, the cell has its tissue's conductivity. The default
        is the file's own, if it has any.
    labels : str | None
        The name of the cell array that holds the labels, if that is not obvious.
    unit : "auto" | "m" | "cm" | "mm"
        The unit of the vertices. ``"auto"`` is the one that the file names, or else is
        told from the size of the head.
    subject : str | None
        The FreeSurfer subject into whose "mri" frame the vertices are converted from
        scanner RAS, which SimNIBS uses. With None, they are taken as they are.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects. The default is ``SUBJECTS_DIR``.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    model : HeadModel
        The head, without loose islands.

    Examples
    --------
    A mesh is usually a file, as in ``make_mesh_model("ernie.msh", "simnibs")``. This
    one is a cube of five tetrahedra, given as arrays:

    >>> vertices = 150 * np.array(list(np.ndindex(2, 2, 2)))
    >>> cells = [[0, 1, 2, 4], [3, 1, 2, 7], [5, 1, 4, 7], [6, 2, 4, 7], [1, 2, 4, 7]]
    >>> tissues = {1: mne_fem.Tissue("brain", 0.33, sources=True)}
    >>> mne_fem.make_mesh_model((vertices, cells, [1] * 5), tissues, unit="mm")
    <HeadModel | 5 tetrahedra, 8 vertices | brain: 0.33 S/m, sources>
    """
    stored = read_mesh(mesh, labels)
    to_mri = to_model(stored.frame, subject, subjects_dir)
    vertices, cells, tags = check_arrays(stored.vertices, stored.cells, stored.labels)
    present, indices = np.unique(tags, return_inverse=True)
    found, numbers = resolve_tissues(
        tissues, present.tolist(), stored.legend, zero_is_air=False
    )
    found = with_values(found, {} if conductivity is None else conductivity)
    uses_file = isinstance(tissues, str) or stored.tensors is not None
    if uses_file and any(t.name not in (conductivity or {}) for t in found):
        names = [tissue.name for tissue in found]
        remedy = f"Call make_mesh_model with conductivity in S/m for each of {names}."
        check_siemens(stored.legend.conductivities.values(), remedy)
    if tensors is None and stored.tensors is None:  # or else they may make it conduct
        # A box of such air around the head would spoil the unit and the outer surface.
        air = insulators(found)
        found = tuple(compress(found, ~air))
        numbers = np.append(np.where(air, -1, np.cumsum(~air) - 1), -1)[numbers]
    rows = np.flatnonzero(numbers[indices] >= 0)  # the user's number for each cell
    used = np.zeros(len(vertices), bool)
    used[cells[rows]] = True
    scale = stored.scale if unit == "auto" else None
    vertices = vertices * (scale or unit_scale(vertices[used], unit, "the mesh"))
    rotation: Floats = np.eye(3)
    if subject is not None:
        rotation = 1e3 * to_mri[:3, :3]
        vertices = vertices @ rotation.T + to_mri[:3, 3]

    solid = conforming_mesh(vertices, cells[rows], numbers[indices[rows]])
    sources = each(found, is_source)[solid.labels]
    keep = main_piece(face_pieces(solid, np.ones(len(rows), bool)), sources)
    if not keep.all():
        solid, rows = submesh(solid, keep)[0], rows[keep]
    cells_at_air, faces = solid.boundary()
    a, b, c, *_ = solid.vertices[solid.face_vertices(cells_at_air, faces).T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1)
    check_outermost(found, solid.labels[cells_at_air], isinstance(tissues, str), areas)
    logger.info(
        f"Read {len(solid.cells)} {solid.shape.name} on {len(solid.vertices)} vertices."
    )

    own = np.empty(0, int)
    values: Floats = np.empty((0, 3, 3))
    if tensors is None and stored.tensors is not None:
        kept = np.array([t.name not in (conductivity or {}) for t in found])
        tensors = stored.tensors * kept[numbers[indices], None, None]
    if tensors is not None:
        values = np.asarray(tensors, float)
        if values.shape != (len(cells), 3, 3):
            raise ValueError(
                f"tensors must have shape ({len(cells)}, 3, 3), one for each volume "
                f"cell, got {values.shape}."
            )
        values = values[rows]
        own = np.flatnonzero(values.any((1, 2)) & ~np.isnan(values).all((1, 2)))
        values = check_tensors(values[own], len(own), "the cells")
        values = rotation @ values @ rotation.T
    normals = needed_directions(solid, found)
    head = Head(solid, found, None, normals, own, values)
    return as_model(of_subject(head, subject, subjects_dir))
