"""Head models in HDF5 files. docs/reference/files.rst has the format."""

import os
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..formats.hdf5 import (
    FileName,
    member,
    read_array,
    read_json,
    reading,
    write_array,
    write_json,
    writing,
)
from ..geometry.mesh import Mesh
from ..geometry.shapes import SHAPES
from ..geometry.surface import Ball, Surface
from ..geometry.tissue_map import TissueMap
from .frames import SubjectFrames
from .head import Head
from .origin import OriginalSegmentation
from .partial_volumes import PartialVolumes
from .tissue import Tissue, is_shell, role_of
from .unfitted import UnfittedHead

if TYPE_CHECKING:
    from h5py import Group

_KIND, _VERSION = "head model", 3
_MESH_ARRAYS = ("vertices", "cells", "labels", "curved_edges", "curved_points")
_OLD_ROLES = {
    "skull": ("skull", "bone"),
    "scalp": ("scalp", "skin"),
    "csf": ("csf", "ventric", "cerebrospinal"),
    "brain": ("brain", "grey", "gray", "white", "cereb"),
}


def read_head(fname: FileName) -> Head:
    """Read a file that holds a head alone."""
    with reading(fname, _KIND, _VERSION) as root:
        return head_from_group(root, fname)


def write_head(fname: FileName, head: Head, overwrite: bool) -> None:
    """Write a head model to a file of its own."""
    with writing(fname, _KIND, _VERSION, overwrite) as root:
        head_to_group(root, head, fname)


def head_to_group(group: "Group", head: Head, fname: FileName) -> None:
    """Write a head model into an empty HDF5 group of this file."""
    description = {
        "tissues": [asdict(tissue) for tissue in head.tissues],
        "subject": head.subject,
        "subjects_dir": _relative(head.subjects_dir, fname),
        "like_bem": bool(head.like_bem),
        "folded": head.folded,
        "provenance": head.provenance,
    }
    write_json(group, "description", description)
    for name in _MESH_ARRAYS:
        write_array(group, name, getattr(head.mesh, name))
    write_array(group, "tensor_cells", head.tensor_cells)
    write_array(group, "tensors", head.tensors)
    if head.normals is not None:
        write_array(group, "normals", head.normals)
    if isinstance(head, UnfittedHead):
        _write_partial_volumes(group.create_group("layers"), head.partial_volumes)
        write_array(group, "tensor_tissues", head.tensor_owners.astype(np.int32))
    if head.origin is not None:
        _write_origin(group.create_group("origin"), head.origin)
    for name, affine in head.frames._asdict().items():
        if affine is not None:
            write_array(group, name, affine)
    skull = head.inner_skull
    if isinstance(skull, Ball):
        write_array(group, "inner_sphere", np.append(skull.center, skull.radius))
    elif skull is not None:
        surface = group.create_group("inner_skull")
        write_array(surface, "vertices", skull.vertices)
        write_array(surface, "triangles", skull.triangles)
        write_json(surface, "name", skull.name)


def head_from_group(group: "Group", fname: FileName) -> Head:
    """Read a head model, checking all that compiled code would take on trust."""
    description = read_json(group, "description")
    tissues = tuple(map(_read_tissue, description["tissues"]))
    subject = description["subject"]
    mesh = _read_mesh(group, len(tissues))
    cells = read_array(group, "tensor_cells", np.int32, (None,), len(mesh.cells))
    normals = None
    if "normals" in group or any(is_shell(t) for t in tissues):
        normals = read_array(group, "normals", np.float64, mesh.vertices.shape)
    head = Head(
        mesh,
        tissues,
        None if subject is None else str(subject),
        normals=normals,
        tensor_cells=cells,
        tensors=read_array(group, "tensors", np.float64, (len(cells), 3, 3)),
        inner_skull=_read_inner_skull(group),
        like_bem=bool(description["like_bem"]),
        provenance=dict(description.get("provenance", {})),
        frames=SubjectFrames(
            *(
                read_array(group, name, np.float64, (4, 4)) if name in group else None
                for name in SubjectFrames._fields
            )
        ),
    )
    if (relative := description.get("subjects_dir")) and subject:
        root = (_folder(fname) / relative).resolve()
        head = replace(head, subjects_dir=root if (root / subject).is_dir() else None)
    if "layers" in group:
        owners = read_array(
            group, "tensor_tissues", np.int32, cells.shape, len(tissues)
        )
        partial_volumes = _read_partial_volumes(
            member(group, "layers"), mesh, len(tissues)
        )
        head = replace(UnfittedHead.of(head, partial_volumes), tensor_tissues=owners)
    if "origin" in group:
        head = replace(head, origin=_read_origin(member(group, "origin")))
    return head


def _folder(fname: FileName) -> Path:
    return Path(fname).expanduser().resolve().parent


def _relative(folder: Path | None, fname: FileName) -> str | None:
    """Return the way from a file to a folder of the same project, such as /data/study.

    It holds when the project moves, and does not tell where the project lies.
    """
    with suppress(ValueError):  # on Windows, they may be on different drives
        if folder is not None:
            ends = folder.resolve(), _folder(fname)
            if len(Path(os.path.commonpath(ends)).parts) > 2:
                return Path(os.path.relpath(*ends)).as_posix()
    return None


def _read_tissue(fields: dict[str, Any]) -> Tissue:
    tissue = Tissue(**fields)
    if "role" in fields:
        return tissue
    # Up to format 2 any part of the name gave the role, and the mesh was made for that.
    name = tissue.name.lower()
    found = (r for r, parts in _OLD_ROLES.items() if any(p in name for p in parts))
    role = next(found, "brain" if tissue.sources or name in ("gm", "wm") else "other")
    return tissue if role == role_of(tissue) else replace(tissue, role=role)


def _read_mesh(group: "Group", n_tissues: int) -> Mesh:
    vertices = read_array(group, "vertices", np.float64, (None, 3))
    cells = read_array(group, "cells", np.int32, (None, None), len(vertices))
    if not len(cells) or cells.shape[1] not in SHAPES:
        raise ValueError(f"cells has shape {cells.shape}")
    labels = read_array(group, "labels", np.int32, (len(cells),), n_tissues)
    edges = read_array(group, "curved_edges", np.int32, (None, 2), len(vertices))
    points = read_array(group, "curved_points", np.float64, (len(edges), 3))
    return Mesh(vertices, cells, labels, edges, points)


def _write_partial_volumes(group: "Group", partial_volumes: PartialVolumes) -> None:
    write_json(
        group,
        "description",
        {"maps": len(partial_volumes.maps), "resolved": partial_volumes.resolved},
    )
    write_array(group, "families", partial_volumes.map_index)
    for i, tissues in enumerate(partial_volumes.maps):
        _write_map(group.create_group(str(i)), tissues)


def _write_map(group: "Group", tissues: TissueMap) -> None:
    for name in ("voxels", "palette", "affine"):
        write_array(group, name, getattr(tissues, name))


def _read_map(group: "Group", n_tissues: int) -> TissueMap:
    palette = read_array(group, "palette", np.float64, (None, n_tissues))
    voxels = read_array(group, "voxels", np.uint16, (None,) * 3, len(palette))
    affine = read_array(group, "affine", np.float64, (4, 4))
    tissues = TissueMap(voxels, palette, affine)
    sound = tissues.steps.min() > 1e-5 and np.linalg.det(affine) and voxels.size
    if not sound or palette.min() < 0 or not palette.any():
        raise ValueError(f"the tissue map {group.name} is not sound")
    return tissues


def _write_origin(group: "Group", origin: OriginalSegmentation) -> None:
    description = {
        "tissues": [asdict(tissue) for tissue in origin.tissues],
        "spacing": origin.spacing,
        "labelled": origin.labelled,
        "edited": origin.edited,
    }
    write_json(group, "description", description)
    _write_map(group, origin.whole)


def _read_origin(group: "Group") -> OriginalSegmentation:
    description = read_json(group, "description")
    tissues = tuple(map(_read_tissue, description["tissues"]))
    if not 0 < (spacing := float(description["spacing"])) < 1:
        raise ValueError(f"its resolution is {spacing} m")
    whole = _read_map(group, len(tissues))
    return OriginalSegmentation(
        whole, tissues, spacing, *(bool(description[k]) for k in ("labelled", "edited"))
    )


def _read_partial_volumes(group: "Group", mesh: Mesh, n_tissues: int) -> PartialVolumes:
    description, maps = read_json(group, "description"), []
    for i in range(description["maps"]):
        maps.append(_read_map(member(group, str(i)), n_tissues))
    map_index = read_array(group, "families", np.int8, (len(mesh.cells),))
    if not (maps and mesh.shape.simplex and map_index.max() < len(maps)):
        raise ValueError("its cells do not match its tissue maps")
    return PartialVolumes(tuple(maps), map_index, bool(description["resolved"]))


def _read_inner_skull(group: "Group") -> Surface | Ball | None:
    if "inner_sphere" in group:
        sphere = read_array(group, "inner_sphere", np.float64, (4,))
        return Ball(sphere[:3], float(sphere[3]))
    if "inner_skull" not in group:
        return None
    surface = member(group, "inner_skull")
    vertices = read_array(surface, "vertices", np.float64, (None, 3))
    triangles = read_array(surface, "triangles", np.int32, (None, 3), len(vertices))
    return Surface(vertices, triangles, str(read_json(surface, "name")))
