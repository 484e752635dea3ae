"""What a surface file holds."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from ..._runtime.arrays import Floats


class SurfaceFile(NamedTuple):
    """One surface as it was stored, still unchecked."""

    vertices: ArrayLike  # (n_vertices, 3)
    triangles: ArrayLike  # (n_triangles, 3), from 0
    frame: str | None = None
    # For a surface in scanner RAS, its own way to FreeSurfer's surface RAS, mm.
    to_surface: Floats | None = None
    scale: float | None = None  # the unit of the vertices, m
    conductivity: float | None = None  # directly inside it, S/m
