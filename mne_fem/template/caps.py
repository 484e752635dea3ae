"""`place_montage`: a cap on a scalp."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
from mne.channels import DigMontage
from mne.transforms import apply_trans
from mne.utils import verbose
from numpy.typing import ArrayLike
from scipy.interpolate import RBFInterpolator

from .._runtime.arrays import Floats, format_mm, unit_vectors
from .._runtime.inputs import TransLike, Verbose
from .._runtime.log import logger
from .._runtime.tables import listing
from ..checks.morphometry import tissue_volumes
from ..formats.template import read_fiducials
from ..forward.mne_private import head_to_mri
from ..geometry.surface import Ball, Surface
from ..geometry.triangles import compact
from ..head.head import Head, ModelBase, head_of
from ..head.tissue import is_intracranial
from ..meshing.tetrahedra.spheres import unit_sphere
from .arcs import names_of, ten_five
from .digitisation import fit_sphere, is_spherical
from .fitting import head_frame
from .landmarks import (
    Skin,
    estimate_fiducials,
    fiducials_on_axes,
    find_inion,
    outer_skin,
)

_FIDUCIALS = ("lpa", "nasion", "rpa")
_OFF_SKIN = 0.02  # m: a landmark that is further is in another frame or unit
_SMOOTHING = 0.1  # of a cap's surface, whose electrodes lie a millimetre or so off it
_ANCHORS = 12  # named electrodes that suffice to carry the others along


@verbose
def place_montage(
    montage: str | Sequence[str] | DigMontage,
    model: ModelBase,
    *,
    trans: TransLike = None,
    fiducials: Any = None,
    inion: ArrayLike | None = None,
    verbose: Verbose = None,
) -> DigMontage:
    """Put a cap on a model's scalp, for a recording without digitised electrodes.

    Names of the 10-20, 10-10 and 10-05 systems are placed by the system's arcs between
    nasion, inion and ears. Any other cap is warped so that its own landmarks, and the
    arcs between them, fall on the head's.

    Parameters
    ----------
    montage : str | list of str | instance of mne.channels.DigMontage
        ``"10-20"``, ``"10-10"``, ``"10-05"``, the name of a montage of MNE's such as
        ``"biosemi128"``, a list of 10-05 names, or a montage with its fiducials.
    model : HeadModel
        Any head with a scalp.
    trans : instance of mne.Transform | path-like | None
        From the head frame to the model's, as from `make_template_model`. Without
        ``fiducials``, they are where the head frame's axes leave the scalp.
    fiducials : dict | array-like, shape (3, 3) | list | path-like | None
        LPA, nasion and RPA in the model's frame, in m: in that order, or by the keys
        "lpa", "nasion" and "rpa", or as MNE's ``-fiducials.fif`` has them. With neither
        this nor ``trans``, they are estimated from the scalp's shape in RAS axes.
    inion : array-like, shape (3,) | None
        In the model's frame, in m. The default is estimated from the fiducials.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    montage : instance of mne.channels.DigMontage
        For ``set_montage``. With ``trans`` it is in the head frame. Without, it is in
        the "mri" frame, and ``mne.channels.compute_native_head_t(montage)`` is the
        ``trans`` that goes with it.

    Examples
    --------
    >>> model = mne_fem.make_sphere_model([0.09], [0.3], resolution=20)
    >>> montage = mne_fem.place_montage(["Cz", "C3", "C4"], model)
    >>> x, y, z = montage.get_positions()["ch_pos"]["C3"]
    >>> print(f"x = {x:.3f}, z = {z:.3f}")
    x = -0.053, z = 0.073
    """
    cap, head = _read_cap(montage), head_of(model)
    to_model = None if trans is None else head_to_mri(trans)
    given = None if fiducials is None else _read_points(fiducials)
    boundary, skin = _scalp(head)
    if given is not None:
        marks = _on_skin(skin, given, _FIDUCIALS)
    elif to_model is None:
        marks = estimate_fiducials(skin)
    elif skin.surface.contains(to_model[None, :3, 3])[0]:
        marks = fiducials_on_axes(skin, to_model)
    else:
        raise ValueError(
            "trans puts the point between the ears outside the model. Check that it "
            "is this head's, or give the fiducials."
        )
    _check_upright(skin, marks)
    if inion is None:
        back = find_inion(skin, marks)
    else:
        back = _on_skin(skin, _as_points(inion, (3,), "inion")[None], ["inion"])[0]
    points = _place(cap, ten_five(skin, marks, back))

    points = np.vstack([marks, boundary.nearest(points).points])
    if isinstance(ball := head.inner_skull, Ball):  # whose cells are curved
        radius = np.linalg.norm(boundary.vertices - ball.center, axis=1).max()
        points = ball.center + radius * unit_vectors(points - ball.center)
    if to_model is not None:
        points = apply_trans(np.linalg.inv(to_model), points)
    return mne.channels.make_dig_montage(
        dict(zip(cap["ch_pos"], points[3:], strict=True)),
        **dict(zip(_FIDUCIALS, points[:3], strict=True)),
        coord_frame="mri" if to_model is None else "head",
    )


def _read_cap(montage: object) -> dict[str, Any]:
    """Return a montage's positions as MNE lists them, with NaN for bare names."""
    if isinstance(montage, str):
        montage = names_of(montage) or mne.channels.make_standard_montage(montage)
    if isinstance(montage, DigMontage):
        cap = dict(montage.get_positions())
    elif isinstance(montage, list | tuple) and all(isinstance(n, str) for n in montage):
        cap = {"ch_pos": dict.fromkeys(montage, np.full(3, np.nan))}
    else:
        raise TypeError(
            "montage must be a montage's name, a list of 10-05 names or a DigMontage, "
            f"such as raw.get_montage(), got {type(montage).__name__}."
        )
    if not cap["ch_pos"]:
        raise ValueError("The montage has no electrodes.")
    return cap


def _as_points(values: Any, shape: tuple[int, ...], name: str) -> Floats:
    try:
        points = np.array(values, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape != shape or not np.isfinite(points).all():
        raise ValueError(f"{name} must be numbers in m, {shape}, got {values!r}.")
    return points


def _read_points(fiducials: Any) -> Floats:
    if isinstance(fiducials, str | os.PathLike):
        return read_fiducials(fiducials)
    if isinstance(fiducials, Mapping):
        fiducials = [fiducials.get(name) for name in _FIDUCIALS]
    elif isinstance(fiducials, list) and all(isinstance(p, Mapping) for p in fiducials):
        fiducials = [p["r"] for p in sorted(fiducials, key=lambda p: p["ident"])]
    return _as_points(fiducials, (3, 3), "fiducials (lpa, nasion and rpa)")


def _scalp(head: Head) -> tuple[Surface, Skin]:
    """Return the mesh's boundary, and the skin on which arcs are measured."""
    mesh = head.mesh
    faces = mesh.face_vertices(*mesh.boundary())[:, mesh.shape.fans].reshape(-1, 3)
    boundary = compact(mesh.vertices, faces, "scalp")
    if isinstance(head.inner_skull, Ball):
        return boundary, outer_skin(boundary, head.inner_skull.center)
    if all(map(is_intracranial, head.tissues)) and not is_spherical(boundary.vertices):
        raise ValueError("The model has no scalp to put a cap on. Use three layers.")
    center = tissue_volumes(head)[1]
    center = boundary.vertices.mean(axis=0) if center is None else center
    return boundary, outer_skin(boundary, center)


def _on_skin(skin: Skin, points: Floats, names: Sequence[str]) -> Floats:
    """Refuse landmarks that are far from the skin."""
    distances = skin.surface.nearest(points).distances
    if distances[worst := int(distances.argmax())] > _OFF_SKIN:
        raise ValueError(
            f"The {names[worst]} at {format_mm(points[worst])} is "
            f"{1e3 * distances[worst]:.0f} mm from the scalp. Give it in metres, in "
            "the model's frame."
        )
    return points


def _check_upright(skin: Skin, marks: Floats) -> None:
    lpa, nasion, rpa = marks
    normal, width = np.cross(rpa - lpa, nasion - lpa), np.linalg.norm(rpa - lpa)
    if not np.linalg.norm(normal) > 0.1 * width**2 > 0:
        raise ValueError("The fiducials lie on one line. Give LPA, nasion and RPA.")
    below = unit_vectors(normal) @ (lpa - skin.center) > 0.05 * width
    if below and not is_spherical(skin.surface.vertices):
        raise ValueError(
            "The brain lies under the plane of these fiducials. Check their order, "
            "which is LPA, nasion and RPA, and that left and right are not swapped."
        )


def _place(cap: dict[str, Any], system: dict[str, Floats]) -> Floats:
    """Return the cap's electrodes near the scalp that has this 10-05 system."""
    by_name = {name.lower(): point for name, point in system.items()}
    names, own = list(cap["ch_pos"]), np.array([*cap["ch_pos"].values()], float)
    named = np.array([name.lower() in by_name for name in names])
    known = np.isfinite(own).all(axis=1)
    # BioSemi's large caps have a C3 and an F4 that are not the system's.
    if named.mean() <= 0.5:
        named &= ~known
    if len(lost := np.flatnonzero(~named & ~known)):
        raise ValueError(
            "These are not names of the 10-05 system, and have no position: "
            f"{listing(names[i] for i in lost)}. Leave them out, or give a montage."
        )
    points = np.array([by_name.get(name.lower(), np.zeros(3)) for name in names])
    logger.info(
        f"Placed {named.sum()} electrodes by the 10-05 system's arcs, and "
        f"{(~named).sum()} by a fit of the cap."
    )
    if named.all():
        return points
    if (named & known).sum() >= _ANCHORS:
        theirs, ours = own[named & known], points[named & known]
    else:
        skin, marks = _cap_skin(cap, own[known])
        theirs = np.array([*ten_five(skin, marks, find_inion(skin, marks)).values()])
        ours = np.array([*system.values()])
    theirs, first = np.unique(theirs, axis=0, return_index=True)  # T3 is T7
    warp = RBFInterpolator(theirs, ours[first], kernel="linear", degree=1)
    points[~named] = warp(own[~named])
    return points


def _cap_skin(cap: dict[str, Any], points: Floats) -> tuple[Skin, Floats]:
    """Return a smooth surface through a cap's electrodes, and its fiducials on it."""
    marks = [cap.get(name) for name in _FIDUCIALS]
    if all(mark is not None for mark in marks):
        frame = np.linalg.inv(head_frame(np.array(marks, float)))
        points = np.vstack([points, np.array(marks)])
    elif cap.get("coord_frame") == "head":
        frame = np.eye(4)
    else:
        raise ValueError(
            "The montage has neither names of the 10-05 system nor fiducials, so "
            "nothing says how it sits on a head. Add its nasion, lpa and rpa."
        )
    if len(points := np.unique(points, axis=0)) < _ANCHORS:
        raise ValueError(
            f"A cap of {len(points)} points does not show its shape. Give the whole "
            "cap's montage, or names of the 10-05 system."
        )
    (center, radii), sphere = fit_sphere(points), unit_sphere(3000)
    rays = unit_vectors(points - center)
    smooth = RBFInterpolator(rays, radii, smoothing=_SMOOTHING, kernel="linear")
    vertices = center + smooth(sphere.vertices)[:, None] * sphere.vertices
    skin = Skin(Surface(vertices, sphere.triangles), center)
    return skin, fiducials_on_axes(skin, frame)
