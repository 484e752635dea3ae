"""A head's outer skin, its four landmarks, and its circumference."""

from functools import cache
from typing import NamedTuple

import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.transform import Rotation

from ..._runtime.arrays import Floats, unit_vectors
from ..._runtime.log import logger
from ...checks.rays import cast, reach
from ...formats.template import fsaverage_scalp
from ...geometry.surface import Surface
from ...meshing.tetrahedra.spheres import unit_sphere
from .digitisation import Digitisation, is_spherical
from .fitting import STRETCHING, as_affine, fit_scalp, head_frame

_RAYS = 6000  # 4 mm apart on an adult
_PINNA = 8e-3  # m: a flap that is thinner is an ear, and not the wall of a sinus
# The inion lies above the plane of nasion and ears, as seen from between the ears: by
# 4 degrees in MNE's fsaverage_1005, 12 in SimNIBS's ernie and 14 in Colin27.
_INION = np.radians(10)
_MISFIT = 0.03  # of the radius: a real head is 1 to 2 % from the fitted fsaverage
_ABOVE_NECK = -0.5  # the upward part of the rays that meet a part of every head
_CLEARLY_BETTER = 0.8  # the ratio of misfits by which one choice of axes wins
_UNLIKE = (
    "Cannot estimate the model's fiducials: its scalp is not like fsaverage's, "
    "whichever of its axes point right, front and up. Give its fiducials."
)


class Skin(NamedTuple):
    """A surface that is star-shaped about a centre."""

    surface: Surface
    center: Floats  # (3,), m

    def along(self, origin: Floats, rays: Floats) -> Floats:
        """Return where rays from an inner point leave it, (n, 3), or NaN."""
        surface, rays = self.surface, unit_vectors(rays)
        lengths = reach(surface.vertices, surface.triangles, origin, rays)
        return origin + lengths[:, None] * rays


def outer_skin(boundary: Surface, center: Floats) -> Skin:
    """Resample a head's boundary, without its air cavities and its pinnae."""
    sphere = unit_sphere(_RAYS)
    hits = cast(boundary.vertices, boundary.triangles, center, sphere.vertices)
    # The tissue that a ray has still to cross after each exit.
    signed = np.cumsum(np.where(hits.outward, 1, -1) * hits.distances)
    ahead = signed[np.searchsorted(hits.rays, hits.rays, "right") - 1] - signed
    exits, radii = hits.outward & (ahead < _PINNA), np.full(_RAYS, np.nan)
    np.fmin.at(radii, hits.rays[exits], hits.distances[exits])
    radii[np.isnan(radii)] = np.nanmedian(radii)  # an open neck
    points = center + radii[:, None] * sphere.vertices
    return Skin(Surface(points, sphere.triangles), center)


def fiducials_on_axes(skin: Skin, to_model: Floats) -> Floats:
    """Return LPA, nasion and RPA where a head frame's axes leave the skin."""
    axes = np.array([[-1, 0, 0], [0, 1, 0], [1, 0, 0]]) @ to_model[:3, :3].T
    return skin.along(to_model[:3, 3], axes)


def find_inion(skin: Skin, fiducials: Floats) -> Floats:
    """Estimate it from the other three. In a sphere it lies in their plane."""
    to_model = np.linalg.inv(head_frame(fiducials))
    rise = 0 if is_spherical(skin.surface.vertices) else _INION
    back = to_model[:3, :3] @ [0, -np.cos(rise), np.sin(rise)]
    return skin.along(fiducials[[0, 2]].mean(axis=0), back[None])[0]


@cache
def _fsaverage_skin() -> Skin:
    return outer_skin(fsaverage_scalp()[0], np.array([0, -0.02, 0.01]))


def estimate_fiducials(skin: Skin, to_ras: Floats | None = None) -> Floats:
    """Fit fsaverage's scalp to a head, and take over its fiducials.

    ``to_ras``, (3, 3), turns the head upright, if its image tells. Otherwise its shape
    must tell which of its axes point right, front and up.
    """
    if is_spherical(skin.surface.vertices):
        return fiducials_on_axes(skin, as_affine(np.eye(3), skin.center))
    misfit, marks = _fit_fsaverage(skin, _find_axes(skin) if to_ras is None else to_ras)
    if misfit > _MISFIT:
        raise ValueError(_UNLIKE)
    logger.info("Estimated the model's fiducials, by fitting fsaverage's scalp to it.")
    return skin.surface.nearest(marks).points


def _find_axes(skin: Skin) -> Floats:
    """Return the turn of a head's axes that gives it radii most like fsaverage's."""
    usual = _fsaverage_skin()
    arms = (usual.surface.vertices - usual.center)[::12]
    arms = arms[unit_vectors(arms)[:, 2] > -0.3]  # scans are cut at any height
    own = skin.surface.vertices - skin.center
    tree, radii = KDTree(unit_vectors(own)), np.linalg.norm(own, axis=1)

    def misfit(turn: Floats) -> float:
        rays = unit_vectors(arms) @ turn
        ratios = np.log(radii[tree.query(rays)[1]] / np.linalg.norm(arms, axis=1))
        terms = np.column_stack([np.ones(len(rays)), rays])  # a size and a shift
        return float(np.abs(ratios - terms @ np.linalg.lstsq(terms, ratios)[0]).mean())

    turns = Rotation.create_group("O").as_matrix().round()
    costs = np.array([*map(misfit, turns)])
    rivals = turns[_CLEARLY_BETTER * costs <= costs.min()]
    if len(rivals) > 1 and 3 not in np.trace(rivals, axis1=1, axis2=2):
        raise ValueError(_UNLIKE)
    return rivals[0] if len(rivals) == 1 else np.eye(3)


def _fit_fsaverage(skin: Skin, to_ras: Floats) -> tuple[float, Floats]:
    """Return the mean misfit as a fraction of the radius, and the fitted fiducials."""
    (scalp, own), usual = fsaverage_scalp(), _fsaverage_skin()
    ours, theirs = (s.surface.vertices - s.center for s in (skin, usual))
    ours = ours @ to_ras.T
    radius, other = (
        np.median(np.linalg.norm(arms[arms[:, 2] > 0], axis=1))
        for arms in (ours, theirs)
    )
    # At fsaverage's size, and with the origin at about the height of the ears.
    ears = np.array([0, 0, usual.center[2] - own[0, 2]])
    points = ours[unit_vectors(ours)[:, 2] > _ABOVE_NECK][::6] * other / radius + ears
    start = as_affine(np.eye(3), ears - usual.center)
    fit = fit_scalp(scalp, own, Digitisation(shape=points), start, STRETCHING)
    marks = (apply_trans(fit.affine, own) - ears) * radius / other
    return float(fit.distances.mean() / other), skin.center + marks @ to_ras


def circumference(skin: Skin, fiducials: Floats) -> float:
    """Return the longest way of a tape round the head above brows and ears, m."""
    to_model = np.linalg.inv(head_frame(fiducials))
    height = apply_trans(head_frame(fiducials), skin.surface.vertices)[:, 2].max()
    angles = np.linspace(0, 2 * np.pi, 180, endpoint=False) + 0.01
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) @ to_model[:3, :2].T
    sections = (
        skin.along(apply_trans(to_model, [0, 0, level * height]), ring)
        for level in np.linspace(0.25, 0.5, 6)
    )
    return max(ConvexHull(points @ to_model[:3, :2]).area for points in sections)
