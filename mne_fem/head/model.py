"""The volume conductor."""

from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array, frozen
from ..mesh.mesh import Mesh
from ..mesh.surface import Ball, Surface
from .tissue import Tissue


@dataclass(frozen=True, eq=False, repr=False)
class HeadModel:
    """A meshed head with its conductivities, in MNE's "mri" frame. It is immutable.

    Make one with a ``make_*_model`` function or `read_model`.

    Attributes
    ----------
    tissues : tuple of Tissue
        The compartments.
    subject : str | None
        The FreeSurfer subject, if known.
    """

    _mesh: Mesh  # its labels index `tissues`
    tissues: tuple[Tissue, ...]
    subject: str | None = None
    # The radial direction at each vertex, (n_vertices, 3), unit length. It is
    # present whenever a tissue has a (radial, tangential) conductivity.
    _normals: Array | None = None
    # Cells whose own tensor replaces their tissue's conductivity, (n,), and those
    # tensors, (n, 3, 3), S/m.
    _tensor_cells: Array = field(default_factory=lambda: np.empty(0))
    _tensors: Array = field(default_factory=lambda: np.empty((0, 3, 3)))
    # What `mindist` measures to. Without it, that is the skull's vertices.
    _inner_skull: Surface | Ball | None = None
    # Whether sources outside `_inner_skull` are dropped, as by MNE, and not moved in.
    _like_bem: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "tissues", tuple(self.tissues))
        object.__setattr__(self, "_tensor_cells", frozen(self._tensor_cells, np.int32))
        object.__setattr__(self, "_tensors", frozen(self._tensors))
        if self._normals is not None:
            object.__setattr__(self, "_normals", frozen(self._normals))
