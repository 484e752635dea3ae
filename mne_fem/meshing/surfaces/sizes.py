"""How fine a tetrahedral mesh is, and how large it may be."""

import numpy as np

from ..._runtime.arguments import check_number
from ..._runtime.memory import check_memory
from ...geometry.surface import Surface
from ...geometry.triangles import area, enclosed_volume

MIN_THICKNESS = 1.0  # mm, between repaired surfaces
_EDGES_PER_RADIUS = 11  # the cranium's radius over the default edge length
_BYTES_PER_VERTEX = 20_000  # of a forward solution with quadratic elements


def check_thickness(thickness: object, repair: bool) -> float | None:
    """Return the thickness that a repair leaves, m, or None if none is wanted."""
    millimetres = check_number(thickness, "min_thickness", 0.05, 10, "mm")
    return 1e-3 * millimetres if repair else None


def default_edge(inner_skull: Surface, scalp: Surface) -> float:
    """Return the length of edge that suits a head of this size, m."""
    # The brain decides, since the scalp may take in the neck and shoulders.
    volume = max(enclosed_volume(inner_skull), enclosed_volume(scalp) / 8)
    return float(np.cbrt(volume / (4 / 3 * np.pi))) / _EDGES_PER_RADIUS


def mean_edge(surface: Surface) -> float:
    """Return the side of an equilateral triangle of the mean area, m."""
    return float(np.sqrt(area(surface) / len(surface.triangles) * 4 / np.sqrt(3)))


def check_size(n_vertices: float, edge: float) -> None:
    """Refuse a mesh whose forward solution would not fit in memory."""
    job = f"A forward solution on {n_vertices:,.0f} vertices {1e3 * edge:.2g} mm apart"
    check_memory(n_vertices, _BYTES_PER_VERTEX, job=job, resolution=1e3 * edge)
