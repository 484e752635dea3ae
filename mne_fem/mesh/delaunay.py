"""The Delaunay tetrahedra of given points inside a closed surface."""

import numpy as np

from .._arrays import Array
from .._child import run_script
from .surface import Surface
from .tetgen import _CHILD, _failure, _verify


def connect_points(
    surface: Surface, points: Array, *, improve: bool = False
) -> tuple[Array, Array]:
    """Return vertices and tetrahedra. The surface's vertices, then the points, lead.

    With ``improve``, flips and a few more vertices remove most angles above 150
    degrees. The surface's triangles become faces of the mesh.
    """
    files = {
        "points.npy": np.vstack([surface.vertices, points]),
        "triangles.npy": surface.triangles,
        "seeds.npy": np.empty((0, 5)),
    }
    try:  # TetGen improves a mesh only when it is also asked for a quality
        result = run_script(_CHILD, "pYAJzQ" + "q100o/150" * improve, files)
    except ChildProcessError as error:
        raise _failure(str(error)) from None
    vertices, cells = result["vertices"], result["cells"]
    _verify([surface], vertices, cells, np.zeros(len(cells), np.int32))
    return vertices, cells
