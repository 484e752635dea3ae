"""What a model offers to fit sensors to: its skin, its fiducials and its frame."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from mne.transforms import apply_trans
from scipy.linalg import polar

from ..._runtime.arrays import Floats, format_mm, unit_vectors
from ..._runtime.spelling import argument, either
from ...checks.morphometry import tissue_volumes
from ...formats import template as files
from ...formats.images import scanner_to_mri
from ...formats.subject import find_aseg, find_t1
from ...formats.subject_record import read_record
from ...geometry.mesh import Mesh
from ...geometry.surface import Ball, Surface
from ...geometry.triangles import compact
from ...head.head import Head
from ...head.tissue import is_intracranial
from .digitisation import FIDUCIALS, is_spherical
from .landmarks import Skin, estimate_fiducials, outer_skin

_ADULT = 0.15  # m: the mean of the sides of an adult cranium's bounding box
_OFF_SKIN = 0.025  # m: a landmark that is further is in another frame or unit
_BOUNDARIES: WeakKeyDictionary[Mesh, Surface] = WeakKeyDictionary()
_COLLINEAR = "The fiducials lie on one line. Give LPA, nasion and RPA."


@dataclass(frozen=True, eq=False)
class Scalp:
    """A head's outside, in the model's frame. Each part is found on first use."""

    head: Head
    given: Any = None  # the caller's fiducials, in any form that `coregister` takes

    @cached_property
    def surface(self) -> Surface:
        """The mesh's boundary."""
        if (mesh := self.head.mesh) not in _BOUNDARIES:
            faces = mesh.face_vertices(*mesh.boundary())[:, mesh.shape.fans]
            _BOUNDARIES[mesh] = compact(mesh.vertices, faces.reshape(-1, 3), "scalp")
        return _BOUNDARIES[mesh]

    @cached_property
    def is_skin(self) -> bool:
        """Whether the boundary is the skin, and not the inner skull."""
        inner = all(map(is_intracranial, self.head.tissues))
        return not inner or is_spherical(self.surface.vertices)

    @cached_property
    def size(self) -> float:
        """The head's size, as a fraction of an adult's."""
        mesh, inner = self.head.mesh, self.head.in_cells(is_intracranial)
        corners = mesh.vertices[mesh.cells[inner, 0]] if inner.any() else mesh.vertices
        return float(np.ptp(corners, axis=0).mean() / _ADULT)

    @cached_property
    def skin(self) -> Skin:
        """The surface on which arcs are measured."""
        if isinstance(ball := self.head.inner_skull, Ball):
            return outer_skin(self.surface, ball.center)
        if not self.is_skin:
            raise ValueError(
                "The model has no scalp to put a cap on or to fit points to. Use "
                f"three layers, or give {either('trans', '--trans')}."
            )
        center = tissue_volumes(self.head)[1]
        center = self.surface.vertices.mean(axis=0) if center is None else center
        return outer_skin(self.surface, center)

    @property
    def template(self) -> Mapping[str, Any]:
        """What `make_template_model` recorded. It is empty for any other head."""
        return self.head.provenance.get("template", {})

    @cached_property
    def folder(self) -> Path | None:
        """The FreeSurfer subject in whose frame the model is, if it is at hand."""
        root, subject = self.head.subjects_dir, self.head.subject
        return None if self.template or not (root and subject) else root / subject

    @cached_property
    def marked(self) -> Floats | None:
        """The fiducials that someone gave for this head, (3, 3), if any."""
        self._to_ras()
        if self.given is not None:
            points = _read_points(self.given)
            if not np.cross(points[2] - points[0], points[1] - points[0]).any():
                raise ValueError(_COLLINEAR)
            if self.is_skin:
                self.upright(self.on_skin(points, FIDUCIALS))
            return points
        if "landmarks" in self.template:
            return np.array(self.template["landmarks"])
        # Those that make_subject carries over from a template are only an estimate.
        record = self.folder and read_record(self.folder)
        carried = record and record.source != "info" and record.unchanged(self._file)
        return None if carried else self._of_subject()

    @cached_property
    def fiducials(self) -> Floats:
        """LPA, nasion and RPA, (3, 3): the marked ones, or else an estimate."""
        found = self._of_subject() if self.marked is None else self.marked
        return estimate_fiducials(self.skin, self._to_ras()) if found is None else found

    @property
    def _file(self) -> str:
        return files.FIDUCIALS.format(self.head.subject)

    def _of_subject(self) -> Floats | None:
        name = self.folder and self.folder / self._file
        return files.read_fiducials(name) if name and name.is_file() else None

    def _to_ras(self) -> Floats | None:
        """Return the rotation that the subject's MRI gives its frame, if it has one."""
        if not (self.folder and (find_t1(self.folder) or find_aseg(self.folder))):
            return None
        if np.linalg.det(turn := polar(self.from_scanner()[:3, :3])[0].T) < 0:
            raise ValueError(
                f"The MRI of {self.head.subject} is not conformed, and its axes make "
                "FreeSurfer's frame a mirror image, in which no sensor can be placed. "
                "Conform its images, as `mri_convert --conform` does."
            )
        return turn

    def from_scanner(self) -> Floats:
        """Return the affine from the scanner's RAS, in m, to the model's frame."""
        head = self.head
        if head.subject is None and head.like_bem:
            raise ValueError(
                "The electrodes are in the scanner's coordinates, and the model does "
                f"not say whose head it is. Make it with {argument('subject')}."
            )
        affine = scanner_to_mri(head.subject, head.subjects_dir)
        return affine @ np.diag([1e3, 1e3, 1e3, 1])

    def project(self, points: Floats) -> Floats:
        """Return the nearest points of the boundary, (n, 3)."""
        if isinstance(ball := self.head.inner_skull, Ball):  # whose cells are curved
            radius = np.linalg.norm(self.surface.vertices - ball.center, axis=1).max()
            return ball.center + radius * unit_vectors(points - ball.center)
        return self.surface.nearest(points).points

    def heights(self, points: Floats, to_model: Floats) -> Floats:
        """Return how far outside the boundary an affine puts points, (n,), m."""
        points = apply_trans(to_model, points)
        signs = np.where(self.surface.contains(points), -1, 1)
        return signs * np.linalg.norm(points - self.project(points), axis=1)

    def on_skin(self, points: Floats, names: Sequence[str]) -> Floats:
        """Return landmarks as they are, and refuse any that is far from the skin."""
        distances = self.surface.nearest(points).distances
        if distances[worst := int(distances.argmax())] > _OFF_SKIN * self.size:
            raise ValueError(
                f"The {names[worst]} at {format_mm(points[worst])} is "
                f"{1e3 * distances[worst]:.0f} mm from the scalp. Give it in metres, "
                "in the model's frame."
            )
        return points

    def upright(self, marks: Floats) -> Floats:
        """Return fiducials as they are, and refuse them if the head is under them."""
        lpa, nasion, rpa = marks
        normal, width = np.cross(rpa - lpa, nasion - lpa), np.linalg.norm(rpa - lpa)
        if not np.linalg.norm(normal) > 0.1 * width**2:
            raise ValueError(_COLLINEAR)
        below = unit_vectors(normal) @ (lpa - self.skin.center) > 0.05 * width
        if below and not is_spherical(self.skin.surface.vertices):
            raise ValueError(
                "The brain lies under the plane of these fiducials. Check their order, "
                "which is LPA, nasion and RPA, and that left and right are not swapped."
            )
        return marks


def as_points(values: Any, shape: tuple[int, ...], name: str) -> Floats:
    """Return an argument as finite numbers of this shape, or refuse it."""
    try:
        points = np.array(values, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape != shape or not np.isfinite(points).all():
        raise ValueError(f"{name} must be numbers in m, {shape}, got {values!r}.")
    return points


def _read_points(fiducials: Any) -> Floats:
    if isinstance(fiducials, str | os.PathLike):
        return files.read_fiducials(Path(fiducials).expanduser())
    if isinstance(fiducials, Mapping):
        fiducials = [fiducials.get(name) for name in FIDUCIALS]
    elif isinstance(fiducials, list) and all(isinstance(p, Mapping) for p in fiducials):
        fiducials = [p["r"] for p in sorted(fiducials, key=lambda p: p["ident"])]
    return as_points(fiducials, (3, 3), "fiducials (lpa, nasion and rpa)")
