"""A head's outer skin, its four landmarks, and its circumference."""

from typing import NamedTuple

import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import ConvexHull

from .._runtime.arrays import Floats, unit_vectors
from .._runtime.log import logger
from ..checks.rays import cast, reach
from ..formats.template import fsaverage_scalp
from ..geometry.surface import Surface
from ..meshing.tetrahedra.spheres import unit_sphere
from .digitisation import is_spherical
from .fitting import fit_affine, head_frame

_RAYS = 6000  # 4 mm apart on an adult
_PINNA = 8e-3  # m: a flap that is thinner is an ear, and not the wall of a sinus
# The inion lies above the plane of nasion and ears, as seen from between the ears: by
# 4 degrees in MNE's fsaverage_1005, 12 in SimNIBS's ernie and 14 in Colin27.
_INION = np.radians(10)
_MISFIT = 0.03  # of the radius: a real head is 1 to 2 % from the fitted fsaverage
_ABOVE_NECK = -0.5  # the upward part of the rays that meet a part of every head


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


def estimate_fiducials(skin: Skin) -> Floats:
    """Fit fsaverage's scalp to a head in RAS axes, and take over its fiducials."""
    points, center = skin.surface.vertices, skin.center
    if is_spherical(points):
        frame = np.eye(4)
        frame[:3, 3] = center
        return fiducials_on_axes(skin, frame)
    scalp, own = fsaverage_scalp()
    theirs = outer_skin(scalp, np.array([0, -0.02, 0.01]))  # its cranium's centre
    upper = unit_vectors(points - center)[:, 2] > 0
    radii = [
        np.median(np.linalg.norm(s.surface.vertices[upper] - s.center, axis=1))
        for s in (skin, theirs)
    ]
    start = np.diag([radii[0] / radii[1]] * 3 + [1.0])
    start[:3, 3] = center - apply_trans(start, theirs.center)
    points = points[unit_vectors(points - center)[:, 2] > _ABOVE_NECK][::4]
    fit = fit_affine(scalp, own, points, np.full((3, 3), np.nan), start)
    logger.info(
        "Estimated the fiducials by fitting fsaverage's scalp, which lies "
        f"{1e3 * fit.distances.mean():.1f} mm from this one on average."
    )
    if fit.distances.mean() > _MISFIT * radii[0]:
        raise ValueError(
            "Cannot estimate the fiducials: the head is not like fsaverage, with x to "
            "the right, y to the front and z up. Give its fiducials."
        )
    return skin.surface.nearest(apply_trans(fit.affine, own)).points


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
