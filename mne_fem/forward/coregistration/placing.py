"""`place_montage`: a standard cap on a scalp."""

from __future__ import annotations

from typing import Any

import mne
import numpy as np
import scipy
from mne.channels import DigMontage
from mne.utils import verbose
from numpy.typing import ArrayLike

from ..._runtime.arrays import Floats, unit_vectors
from ..._runtime.inputs import TransLike, Verbose
from ..._runtime.tables import listing
from ...geometry.surface import Surface
from ...head.head import ModelBase, head_of
from ...meshing.tetrahedra.spheres import unit_sphere
from ..mne_private import head_to_mri
from .arcs import ten_five
from .caps import (
    EARS_AND_MASTOIDS,
    Cap,
    CapLike,
    as_cap,
    as_montage,
    find_cap,
    has_system_names,
    with_names,
)
from .digitisation import (
    FIDUCIALS,
    Digitisation,
    Named,
    as_rows,
    fit_sphere,
    points_of_montage,
)
from .frames import in_metres
from .landmarks import Skin, fiducials_on_axes, find_inion
from .scalp import Scalp, as_points
from .tables import is_round, tables

_SMOOTHING = 0.1  # of a cap's surface, whose electrodes lie a millimetre or so off it
_ANCHORS = 12  # named electrodes that suffice to carry the others along


@verbose
def place_montage(
    montage: CapLike,
    model: ModelBase,
    *,
    trans: TransLike = None,
    fiducials: Any = None,
    inion: ArrayLike | None = None,
    verbose: Verbose = None,
) -> DigMontage:
    """Put a cap on a model's scalp. `coregister` does this for a recording.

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
        this nor ``trans``, they are estimated from the scalp's shape, unless the
        model's subject or template has them.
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
    given, scalp = as_montage(montage), Scalp(head_of(model), fiducials)
    if isinstance(given, DigMontage):
        found = points_of_montage(given, None)
        cap = find_cap(found) or as_cap(in_metres(found, 1)[0], None)
        cap = with_names(cap, given.ch_names)
        names = given.ch_names
    else:
        cap, names = with_names(Cap({}, {}, {}), given), given
    if lost := [name for name in names if name not in cap.electrodes]:
        raise ValueError(
            "These are not names of the 10-05 system, and have no position: "
            f"{listing(lost)}. Leave them out, or give a montage."
        )
    to_model = None if trans is None else head_to_mri(trans)
    marks = landmarks_for(scalp, to_model)
    if inion is not None:
        inion = scalp.on_skin(as_points(inion, (3,), "inion")[None], ["inion"])[0]
    placed = place_cap(cap, scalp, marks, inion)
    if to_model is not None:
        placed = placed.moved(np.linalg.inv(to_model))
    assert placed.fiducials is not None
    return mne.channels.make_dig_montage(
        {name: placed.electrodes[name] for name in names},
        **dict(zip(FIDUCIALS, placed.fiducials, strict=True)),
        coord_frame="mri" if to_model is None else "head",
    )


def landmarks_for(scalp: Scalp, to_model: Floats | None) -> Floats:
    """Return the fiducials between which a cap is put, (3, 3), in the model's frame."""
    if scalp.given is not None or to_model is None:
        return scalp.fiducials
    if not scalp.skin.surface.contains(to_model[None, :3, 3])[0]:
        raise ValueError(
            "trans puts the point between the ears outside the model. Check that it "
            "is this head's, or give the fiducials."
        )
    return scalp.upright(fiducials_on_axes(scalp.skin, to_model))


def place_cap(
    cap: Cap, scalp: Scalp, marks: Floats, inion: Floats | None = None
) -> Digitisation:
    """Return the cap on the scalp, between these fiducials, in the model's frame."""
    back = find_inion(scalp.skin, marks) if inion is None else inion
    system = {n.lower(): at for n, at in ten_five(scalp.skin, marks, back).items()}
    points = scalp.project(_place(cap.layout, system))
    placed = dict(zip(cap.layout, points, strict=True))
    return Digitisation(
        {name: placed[key] for name, key in cap.electrodes.items()},
        references={name: placed[key] for name, key in cap.references.items()},
        fiducials=marks,
    )


def _place(layout: Named, system: Named) -> Floats:
    """Return a cap's electrodes near the scalp that has this 10-05 system."""
    names, own = list(layout), as_rows(layout.values())
    known = np.isfinite(own).all(axis=1)
    named = np.array([name in system for name in names])
    if not has_system_names(names):
        named &= ~known
    points = as_rows(system.get(name, np.zeros(3)) for name in names)
    if (off_arcs := ~named & ~known).any():
        table = next(t for t in tables() if t.positions.keys() >= EARS_AND_MASTOIDS)
        placed = dict(
            zip(table.positions, _place(table.positions, system), strict=True)
        )
        points[off_arcs] = [placed[names[i]] for i in np.flatnonzero(off_arcs)]
    if not (warped := ~named & known).any():
        return points
    if (named & known).sum() >= _ANCHORS:
        theirs, ours = own[named & known], points[named & known]
    else:
        skin = _cap_skin(own[known])
        marks = fiducials_on_axes(skin, np.eye(4))
        theirs = as_rows(ten_five(skin, marks, find_inion(skin, marks)).values())
        ours = as_rows(system.values())
    theirs, first = np.unique(theirs, axis=0, return_index=True)  # T3 is T7
    warp = scipy.interpolate.RBFInterpolator(
        theirs, ours[first], kernel="linear", degree=1
    )
    points[warped] = warp(own[warped])
    return points


def _cap_skin(points: Floats) -> Skin:
    """Return a smooth surface through a cap's electrodes."""
    if len(points := np.unique(points, axis=0)) < _ANCHORS and not is_round(points):
        raise ValueError(
            f"A cap of {len(points)} points does not show its shape. Give the whole "
            "cap's montage, or names of the 10-05 system."
        )
    (center, radii), sphere = fit_sphere(points), unit_sphere(3000)
    rays = unit_vectors(points - center)
    smooth = scipy.interpolate.RBFInterpolator(
        rays, radii, smoothing=_SMOOTHING, kernel="linear"
    )
    vertices = center + smooth(sphere.vertices)[:, None] * sphere.vertices
    return Skin(Surface(vertices, sphere.triangles), center)
