"""A head whose tissues cut through its cells."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._runtime.arrays import Floats, Ints, Mask
from ..geometry.mesh import Mesh
from ..geometry.tissue_map import TissueMap
from .head import Head
from .partial_volumes import PartialVolumes


@dataclass(frozen=True, eq=False, kw_only=True)
class UnfittedHead(Head):
    """Some cells read tissue maps. Their labels name the tissue at their centre."""

    partial_volumes: PartialVolumes
    # A cell can have a tensor for each of its tissues. This says which, (n,).
    tensor_tissues: Ints

    @staticmethod
    def of(head: Head, partial_volumes: PartialVolumes) -> "UnfittedHead":
        """Return a head with these maps."""
        return UnfittedHead(
            **_common(head),
            partial_volumes=partial_volumes,
            tensor_tissues=head.tensor_owners,
        )

    @property
    def maps(self) -> tuple[TissueMap, ...]:
        return self.partial_volumes.maps

    @property
    def folded(self) -> bool:  # type: ignore[override]
        return False

    @property
    def tensor_owners(self) -> Ints:
        return self.tensor_tissues

    @property
    def resolved_cells(self) -> Mask | None:
        volumes = self.partial_volumes
        return volumes.map_index == 0 if volumes.resolved else None

    @cached_property
    def fractions(self) -> Floats:
        """Each tissue's volume fraction of each mixed cell, (n_cells, n_tissues)."""
        return self.partial_volumes.fractions(self.mesh)

    def _intracranial_cells(self) -> Mask:
        # Not those of the spinal canal, which it shares with bone.
        inner = super()._intracranial_cells() & ~self.partial_volumes.mixed
        return inner if (brain := self.resolved_cells) is None else inner | brain

    def cells_with(self, tissues: Sequence[int]) -> Ints:
        held = self.fractions[:, tissues].any(axis=1)
        return np.flatnonzero(held | np.isin(self.mesh.labels, tissues))

    def labels_at(self, cells: Ints, points: Floats) -> Ints:
        return self.partial_volumes.labels_at(self.mesh, cells, points)

    def with_tensor_list(self, cells: Ints, tensors: Floats, owners: Ints) -> Self:
        return replace(self, tensor_cells=cells, tensors=tensors, tensor_tissues=owners)

    def _on_mesh(self, mesh: Mesh, parents: Ints) -> Self:
        index = self.partial_volumes.map_index[parents]
        volumes = replace(self.partial_volumes, map_index=index)
        return replace(self, mesh=volumes.relabel(mesh), partial_volumes=volumes)

    def fitted(self) -> Head:
        own = self.tensor_owners == self.mesh.labels[self.tensor_cells]
        return Head(**_common(self.only_tensors(own)))


def _common(head: Head) -> dict[str, Any]:
    return {field.name: getattr(head, field.name) for field in fields(Head)}
