"""A head made again from its segmentation, at another resolution."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...head.conductivity import with_needed_directions, with_tensors
from ...head.head import Head
from ...meshing.voxels.subvoxel import partial_volumes
from .voxels import voxel_head


def remade(head: Head, spacing: float) -> Head:
    """Return tetrahedra with the head's conductivities, but without its regions."""
    assert head.origin is not None
    now = {tissue.name: tissue for tissue in head.tissues}
    tissues = [now.get(tissue.name, tissue) for tissue in head.origin.tissues]
    new = voxel_head(partial_volumes(head.origin.whole), tissues, spacing)
    origin = replace(head.origin, spacing=spacing, edited=False)
    new = with_needed_directions(replace(new, subject=head.subject, origin=origin))
    for owner in np.unique(head.tensor_owners).tolist():
        if head.tissues[owner] not in tissues:
            continue
        own, tensor = head.tensor_owners == owner, np.full(len(head.mesh.cells), -1)
        tensor[head.tensor_cells[own]] = np.flatnonzero(own)
        label = tissues.index(head.tissues[owner])
        old, cells = head.cells_with([owner]), new.cells_with([label])
        nearest = KDTree(head.mesh.centers[old]).query(new.mesh.centers[cells])[1]
        has = (picks := tensor[old[nearest]]) >= 0
        new = with_tensors(new, cells[has], head.tensors[picks[has]], label)
    return new
