"""Putting a brain's tissue map into a head of shells."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._runtime.arrays import Floats
from ..._runtime.log import logger
from ..._runtime.threads import together, with_spare_threads
from ...geometry.mesh import Mesh
from ...geometry.tissue_map import TissueMap
from ...head.head import Head
from ...head.normals import needed_directions
from ...head.partial_volumes import PartialVolumes
from ...head.tissue import Tissue
from ...meshing.cortex.filling import fill_compartment, lattice_for, refine_wall


def immerse(
    make_shells: Callable[[], Head],
    host: Tissue,
    tissues: Sequence[Tissue],
    draw_brain: Callable[[], TissueMap],
    spacing: float,
) -> Head:
    """Fill the compartment of ``host`` with a map of ``tissues``, which lists all."""
    label = tissues.index(host)

    def around() -> tuple[Head, Mesh]:
        shells = make_shells()
        numbers = np.array([tissues.index(tissue) for tissue in shells.tissues])
        mesh = shells.mesh.with_labels(numbers[shells.mesh.labels])
        return shells, refine_wall(mesh, label, spacing)

    def inside() -> tuple[TissueMap, Floats]:
        brain = draw_brain()
        return brain, lattice_for(brain, spacing)

    inner, outer = together(partial(with_spare_threads, inside), around)
    (brain, points), (shells, mesh) = inner, outer
    mesh = fill_compartment(mesh, label, points, spacing)
    partial_volumes = PartialVolumes(
        (brain,), np.where(mesh.labels == label, 0, -1), resolved=True
    )
    mesh = partial_volumes.relabel(mesh)
    logger.info(
        f"With the tissues inside {host.name} there are {len(mesh.cells)} tetrahedra "
        f"and {len(mesh.vertices)} vertices."
    )
    return replace(
        shells,
        mesh=mesh,
        tissues=tuple(tissues),
        normals=needed_directions(mesh, tissues),
        like_bem=False,
        folded=False,
        partial_volumes=partial_volumes,
    )
