"""A head whose mesh follows each of its surfaces."""

from collections.abc import Sequence

from .._runtime.log import logger
from .._runtime.threads import count_threads
from ..geometry.surface import Surface
from ..geometry.triangles import join
from ..head.head import Head
from ..head.tissue import Tissue, each, is_intracranial, is_shell
from ..meshing.surfaces.compartments import Compartments
from ..meshing.surfaces.sizes import default_edge
from ..meshing.tetrahedra.shells import mesh_compartments


def surface_head(
    layout: Compartments,
    tissues: Sequence[Tissue],
    edge: float | None = None,
    subject: str | None = None,
    n_jobs: int | None = None,
) -> Head:
    """Mesh checked surfaces, with edges of about ``edge``, m."""
    inner_skull = _inner_skull(layout, tissues)
    edge = edge or default_edge(inner_skull, layout.walls[layout.parents.index(-1)])
    inner = each(tissues, is_intracranial)
    mesh, normals = mesh_compartments(
        layout, inner, each(tissues, is_shell), edge, count_threads(n_jobs)
    )
    logger.info(
        f"Made {len(mesh.cells)} tetrahedra with {len(mesh.vertices)} vertices."
    )
    like_bem = bool(inner.sum() == 1) and len(layout.walls) in (1, 3)
    return Head(
        mesh,
        tuple(tissues),
        subject,
        normals,
        inner_skull=inner_skull,
        like_bem=like_bem,
    )


def _inner_skull(layout: Compartments, tissues: Sequence[Tissue]) -> Surface:
    """Return the outermost walls that have brain or CSF directly inside."""
    inner = [is_intracranial(tissues[label]) for label in layout.labels]

    def enclosed(wall: int) -> bool:
        parent = layout.parents[wall]
        return parent >= 0 and (inner[parent] or enclosed(parent))

    return join([w for i, w in enumerate(layout.walls) if inner[i] and not enclosed(i)])
