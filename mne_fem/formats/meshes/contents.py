"""What a mesh file holds."""

from typing import NamedTuple

from numpy.typing import ArrayLike

from ..._runtime.arrays import Floats
from ..images import Frame
from ..legend import Legend


class MeshFile(NamedTuple):
    """A volume mesh as it was stored, still unchecked."""

    vertices: ArrayLike  # (n_vertices, 3)
    cells: ArrayLike  # (n_cells, 4, 8 or 10)
    labels: ArrayLike  # (n_cells,)
    legend: Legend = Legend()
    scale: float | None = None  # the unit of the vertices, m
    frame: Frame | str | None = None
    tensors: Floats | None = None  # (n_cells, 3, 3), S/m; zero where a cell has none
    preset: str = "fieldtrip"  # the preset to use when the file is passed as ``bem``
