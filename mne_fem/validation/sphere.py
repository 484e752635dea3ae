"""The whole pipeline, run in spheres where the answer is known."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import mne
import numpy as np
from mne.utils import logger, verbose
from numpy.linalg import norm
from numpy.typing import ArrayLike

from .._runtime.arguments import check_positive
from .._runtime.arrays import Floats
from .._runtime.inputs import Verbose
from ..builders.from_sphere import make_sphere_model
from ..forward.solution import make_forward_solution
from ..head.model import HeadModel
from ..head.tissue import Conductivity
from . import layouts
from .compare import BASELINE
from .outcome import SphereValidation
from .sarvas import meg_sphere
from .series import eeg_sphere

_TOLERANCES = {
    "eeg_exact": 0.002,
    "meg_exact": 0.005,
    "eeg_mne": 0.01,
    "meg_mne": 0.005,
}
_ECCENTRICITIES = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 76 / 78, 77 / 78)
_N_ELECTRODES, _N_MAGNETOMETERS = 128, 64
_MAGNETOMETER_RADIUS = 110 / 92  # of the scalp's, as in Lange 2021
_MNE_DEPTH = 0.002  # m: closer to the CSF, MNE's approximation is too coarse a check


@verbose
def validate_sphere(
    radii: ArrayLike = (0.078, 0.080, 0.086, 0.092),
    conductivity: Sequence[Conductivity] = (0.33, 1.79, (0.0042, 0.042), 0.33),
    *,
    resolution: float | None = None,
    eccentricities: ArrayLike = _ECCENTRICITIES,
    n_dipoles: int = 100,
    tolerances: Mapping[str, float] | None = None,
    random_state: int | np.random.Generator | None = 0,
    verbose: Verbose = None,
    **options: Any,
) -> SphereValidation:
    """Check finite element forward solutions against exact ones, and against MNE's.

    Two spheres are meshed and solved, and nothing is rescaled or re-referenced.
    The one given here is compared with `eeg_sphere` at 128 electrodes ("eeg_exact"),
    and with `meg_sphere` for all three field components at 64 points ("meg_exact").
    MNE's default four-layer sphere is compared with MNE's own forward solution at the
    same electrodes ("eeg_mne") and in a Vectorview helmet ("meg_mne"), for those
    sources that are at least 2 mm inside its brain.

    Parameters
    ----------
    radii : array, shape (n_layers,)
        The outer radius of each layer in m, from the inside out. The default sphere
        is that of Drechsler et al. (2009).
    conductivity : sequence
        For each layer, a number in S/m or a ``(radial, tangential)`` pair.
    resolution : float | None
        The mesh size of both spheres in mm, as in `mne_fem.make_sphere_model`.
    eccentricities : array, shape (n_depths,)
        The sources' distances from the centre, over the first radius. The default
        ends 1 mm under the CSF.
    n_dipoles : int
        The number of random positions at each eccentricity. Each has a radial and a
        tangential dipole.
    tolerances : dict | None
        The largest relative errors that pass, as ratios. Those not given are 0.002
        for "eeg_exact", 0.01 for "eeg_mne" (MNE's approximation takes up to 0.008 of
        that) and 0.005 for "meg_exact" and "meg_mne". They suit the default options.
    random_state : int | instance of numpy.random.Generator | None
        The seed of the positions and orientations.
    verbose : bool | str | int | None
        MNE's logging level.
    **options
        Passed to `mne_fem.make_forward_solution`: ``source_model``, ``method``,
        ``order``, ``solver`` and ``n_jobs``.

    Returns
    -------
    instance of SphereValidation
        The errors. A failed check raises nothing: look at ``passed``.

    Examples
    --------
    A quick look, with a coarse mesh and a limit for MEG to suit it:

    >>> result = mne_fem.validation.validate_sphere(
    ...     resolution=20,
    ...     eccentricities=[0.3],
    ...     n_dipoles=5,
    ...     tolerances={"meg_exact": 0.02},
    ... )
    >>> result.passed
    True
    """
    limits = _check_tolerances(tolerances or {})
    places = np.atleast_1d(np.asarray(eccentricities, float))
    if places.ndim != 1 or not places.size or not ((places > 0) & (places < 1)).all():
        raise ValueError(
            f"eccentricities must lie between 0 and 1, got {eccentricities!r}."
        )
    if not isinstance(n_dipoles, int | np.integer) or n_dipoles < 1:
        raise ValueError(f"n_dipoles must be a positive integer, got {n_dipoles!r}.")
    theirs = mne.make_sphere_model((0.0, 0.0, 0.0), 0.09, verbose="error")
    deepest = 1 - _MNE_DEPTH / theirs["layers"][0]["rad"]
    deep = places[places <= deepest] if places.min() <= deepest else np.array([deepest])
    rng = np.random.default_rng(random_state)

    logger.info("Comparing with the exact solutions")
    model = make_sphere_model(radii, conductivity, resolution=resolution)
    axes = layouts.random_axes(len(places) * n_dipoles, rng).reshape(
        -1, n_dipoles, 2, 3
    )
    inner, outer = np.atleast_1d(radii)[[0, -1]]
    rr = (inner * places[:, None, None] * axes[:, :, 0]).reshape(-1, 3)
    electrodes = outer * layouts.spiral(_N_ELECTRODES)
    coils, types = layouts.vector_magnetometers(
        _MAGNETOMETER_RADIUS * outer * layouts.spiral(_N_MAGNETOMETERS)
    )
    info = layouts.sensor_info(electrodes, coils, types)
    ours = _gain(make_forward_solution, info, rr, model, options)
    exact = np.vstack(
        [
            meg_sphere(coils[:, :3], coils[:, 9:], rr),
            eeg_sphere(electrodes, rr, radii, conductivity),
        ]
    )
    errors = _errors(info, ours, exact, axes, "exact")

    logger.info("Comparing with MNE's sphere")
    radii, conductivity = ([x[k] for x in theirs["layers"]] for k in ("rad", "sigma"))
    model = make_sphere_model(radii, conductivity, resolution=resolution)
    axes = axes[: len(deep)]
    rr = (radii[0] * deep[:, None, None] * axes[:, :, 0]).reshape(-1, 3)
    electrodes = theirs.radius * layouts.spiral(_N_ELECTRODES)
    info = layouts.sensor_info(electrodes, *layouts.vectorview())
    ours = _gain(make_forward_solution, info, rr, model, options)
    reference = _gain(mne.make_forward_solution, info, rr, theirs, {"verbose": "error"})
    errors |= _errors(info, ours, reference, axes, "mne")
    depths = {check: places if "exact" in check else deep for check in errors}
    return SphereValidation(depths, errors, limits)


def _check_tolerances(given: Mapping[str, float]) -> dict[str, float]:
    for check, limit in given.items():
        if check not in _TOLERANCES:
            raise ValueError(f"There is no check {check!r}. Use {list(_TOLERANCES)}.")
        check_positive(limit, f"The tolerance of {check}")
    return _TOLERANCES | dict(given)


def _gain(
    solve: Callable[..., mne.Forward],
    info: mne.Info,
    rr: Floats,
    head: HeadModel | mne.bem.ConductorModel,
    options: dict[str, Any],
) -> Floats:
    identity = mne.Transform("head", "mri")
    forward = solve(info, identity, layouts.point_sources(rr), head, **options)
    if forward["nsource"] != len(rr):
        raise RuntimeError(
            f"{len(rr) - forward['nsource']} sources fell outside the meshed brain. "
            "Use a finer resolution or lower eccentricities."
        )
    return forward["sol"]["data"]


def _errors(
    info: mne.Info, gain: Floats, reference: Floats, axes: Floats, name: str
) -> dict[str, Floats]:
    """Return the EEG and MEG errors of the dipoles along `axes`, (..., 2, 3)."""
    kinds = np.array(info.get_channel_types())
    weights = np.where(kinds == "grad", BASELINE, 1.0)
    wrong, right = (
        np.einsum("c,cdnk,dnok->cdno", weights, g.reshape(-1, *axes.shape[:2], 3), axes)
        for g in (gain - reference, reference)
    )
    eeg = kinds == "eeg"
    return {
        f"eeg_{name}": norm(wrong[eeg], axis=0) / norm(right[eeg], axis=0),
        f"meg_{name}": norm(wrong[~eeg], axis=0) / norm(right[~eeg], axis=0)[..., 1:],
    }
