"""GIFTI.

The points come with the space that they are in, and a matrix to a second space.
FreeSurfer calls its surface RAS "unknown", and is known by its ``VolGeom`` metadata.
A matrix to a template's space is never applied, since it would scale the head.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mne.transforms import apply_trans

from ..._runtime.arrays import Floats
from ..frames import SCANNER, SURFACE, scanner_to_surface
from ..text import decode
from .contents import SurfaceFile
from .limits import check_counts

if TYPE_CHECKING:
    from nibabel.gifti import GiftiDataArray

_UNKNOWN, _SCANNER, _ALIGNED = 0, 1, 2  # NIfTI's codes for spaces


def read_gifti(path: Path) -> list[SurfaceFile]:
    """Read a file with one set of points and one of triangles."""
    from nibabel.gifti import GiftiImage

    text = decode(path.read_bytes())
    for tag in re.findall(r"<DataArray\s[^<>]*", text):
        sides = re.findall(r"Dim\d\s*=\s*[\"']\s*(\d+)", tag)
        rows = [int(np.prod([float(side) for side in sides]) / 3)]
        check_counts(*((rows, []) if "POINTSET" in tag else ([], rows)))
    # An editor that saves another encoding leaves the declaration as it was.
    image = GiftiImage.from_bytes(re.sub(r"^\s*(<\?xml[^>]*>)?\s*", "", text).encode())
    found = [image.get_arrays_from_intent(kind) for kind in ("pointset", "triangle")]
    if [len(arrays) for arrays in found] != [1, 1]:
        raise ValueError("it does not hold one set of points and one of triangles")
    return [_placed(found[0][0], SurfaceFile(found[0][0].data, found[1][0].data))]


def _placed(points: "GiftiDataArray", stored: SurfaceFile) -> SurfaceFile:
    system = points.coordsys
    matrix = np.asarray(system.xform, float).reshape(4, 4)
    if not abs(np.linalg.det(matrix[:3, :3])) > 1e-12 or not np.isfinite(matrix).all():
        matrix = np.eye(4)  # some writers fill an unused matrix with zeros
    moves = not np.allclose(matrix, np.eye(4))
    if system.dataspace == _SCANNER:
        to_surface = _from_metadata(points)
        if to_surface is None and moves and system.xformspace == _UNKNOWN:
            rigid = np.allclose(matrix[:3, :3], np.eye(3), atol=1e-3)
            to_surface = matrix if rigid else None
        return stored._replace(frame=SCANNER, to_surface=to_surface)
    if system.dataspace != _UNKNOWN:
        return stored
    if "VolGeomC_R" in points.meta:
        # Programs that move the points to scanner RAS set the centre to zero.
        return stored._replace(frame=SURFACE if _center(points).any() else None)
    if system.xformspace in (_SCANNER, _ALIGNED):
        moved = apply_trans(matrix, points.data)
        return stored._replace(vertices=moved, frame=SCANNER)
    if moves and system.xformspace == _UNKNOWN:
        raise ValueError(
            "it has a matrix between two unknown spaces, which programs apply or not. "
            "Load it with nibabel, and pass (vertices, triangles) in the head's frame"
        )
    return stored


def _center(points: "GiftiDataArray") -> Floats:
    return np.array([float(points.meta.get(f"VolGeomC_{axis}", 0)) for axis in "RAS"])


def _from_metadata(points: "GiftiDataArray") -> Floats | None:
    if not (center := _center(points)).any():
        return None
    cosines = [
        [float(points.meta.get(f"VolGeom{row}_{axis}", 0)) for axis in "RAS"]
        for row in "XYZ"
    ]
    return scanner_to_surface(cosines, center)
