"""What a mesh file holds."""

from typing import NamedTuple

from numpy.typing import ArrayLike


class MeshFile(NamedTuple):
    """A volume mesh as it was stored, still unchecked."""

    vertices: ArrayLike  # (n_vertices, 3)
    cells: ArrayLike  # (n_cells, 4, 8 or 10)
    labels: ArrayLike  # (n_cells,)
