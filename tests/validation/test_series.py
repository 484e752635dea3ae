"""The sphere series against closed forms, MNE, and the equation that it solves."""

import mne
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from mne_fem.validation import eeg_sphere, relative_error
from mne_fem.validation.shells import Shells

RADII = (0.078, 0.080, 0.086, 0.092)
CONDUCTIVITY = (0.33, 1.79, (0.0042, 0.042), 0.33)


def directions(n, seed):
    vectors = np.random.default_rng(seed).normal(size=(n, 3))
    return vectors / norm(vectors, axis=1, keepdims=True)


def homogeneous(points, dipoles, radius, conductivity):
    """Differentiate the closed Neumann function of a ball by a complex step."""
    r0 = (dipoles[:, None] + 1e-30j * np.eye(3)).reshape(-1, 3)
    dot, squares = points @ r0.T, np.outer((points**2).sum(1), (r0**2).sum(1))
    direct = np.sqrt(((points[:, None] - r0) ** 2).sum(-1))
    image = np.sqrt(squares / radius**2 - 2 * dot + radius**2)
    green = 1 / direct + 1 / image - np.log(radius - dot / radius + image) / radius
    return 1e30 * green.imag / (4 * np.pi * conductivity)


@pytest.mark.parametrize("eccentricity", [0, 1e-7, 0.3, 0.9, 0.995, 0.999])
def test_equal_layers_are_a_homogeneous_ball(eccentricity):
    dipoles = 0.092 * eccentricity * directions(5, 0)
    at = np.concatenate([directions(40, 1), directions(5, 0)])
    depths = np.random.default_rng(2).uniform(0, 0.092, (45, 1))
    points = [0.092 * at, depths * at]
    if eccentricity > 0.1:  # at the centre, and at the sources' own radius
        points += [np.zeros((1, 3)), 0.092 * eccentricity * at[:40]]
    points = np.concatenate(points)
    found = eeg_sphere(points, dipoles, RADII, [0.2] * 4).reshape(len(points), -1, 3)
    exact = homogeneous(points, dipoles, 0.092, 0.2).reshape(found.shape)
    assert (norm(found - exact, axis=2) / norm(exact, axis=2)).max() < 1e-6


def test_agrees_with_mne():
    center = np.array([0.002, -0.01, 0.04])
    sphere = mne.make_sphere_model(center, 0.09)
    points = center + 0.09 * directions(60, 0)
    dipoles = center + 0.05 * directions(9, 1)
    info = mne.create_info(60, 1000.0, "eeg")
    positions = dict(zip(info.ch_names, points, strict=True))
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    src = mne.setup_volume_source_space(pos={"rr": dipoles, "nn": directions(9, 2)})
    theirs = mne.make_forward_solution(info, None, src, sphere)["sol"]["data"]
    radii, sigmas = ([layer[k] for layer in sphere["layers"]] for k in ("rad", "sigma"))
    ours = eeg_sphere(points, dipoles, radii, sigmas, center=center)
    assert relative_error(theirs, ours).max() < 0.008


@pytest.mark.parametrize("degree", [1, 2, 7, 20])
@pytest.mark.parametrize("source", [0.05, 0.083])
def test_radial_function_against_integrating_the_ode(degree, source):
    radial, tangential = np.array([[0.33, 1.79, 0.0042, 0.4], [0.33, 1.79, 0.042, 0.1]])

    def carry(state, start, stop):  # the value, and the current r^2 s f'
        stops = [r for r in RADII if min(start, stop) < r < max(start, stop)]
        path = sorted([start, *stops, stop], reverse=stop < start)
        for a, b in zip(path, path[1:], strict=False):
            layer = np.searchsorted(RADII, (a + b) / 2)
            s, t = radial[layer], tangential[layer] * degree * (degree + 1)
            state = solve_ivp(
                lambda r, y, s=s, t=t: [y[1] / (s * r * r), t * y[0]],
                (a, b),
                state,
                "DOP853",
                rtol=1e-11,
                atol=1e-16,
            ).y[:, -1]
        return state

    u = carry([1, 0.33 * 0.02 * degree], 0.02, source)
    w = carry([1, 0], 0.092, source)
    wronskian = u[1] * w[0] - u[0] * w[1]
    shells = Shells(np.array(RADII), radial, tangential)
    found = shells.green(np.array([0.092, 0.02]), np.full(2, source), degree + 1)
    ends = np.array([u, w]) / wronskian
    conductivity = radial[np.searchsorted(RADII, source)]
    assert_allclose(found[0][:, -1], ends[:, 1] / (conductivity * source**2), rtol=1e-8)
    assert_allclose(found[1][:, -1], ends[:, 0] / source, rtol=1e-8)


def test_near_a_source_in_an_anisotropic_layer_it_is_the_free_space_potential():
    source, offsets = np.array([0, 0, 0.083]), 3e-5 * directions(6, 0) * [3, 3, 1]
    tensor = np.array([0.042, 0.042, 0.0042])
    free = offsets / tensor / (offsets**2 / tensor).sum(1, keepdims=True) ** 1.5
    free /= 4 * np.pi * np.sqrt(tensor.prod())
    found = eeg_sphere(source + offsets, source, RADII, CONDUCTIVITY)
    assert relative_error(found, free).max() < 0.005


@pytest.mark.parametrize(
    ("layer", "inner", "outer"), [(0, 0.33, 1.79), (1, 1.79, 0.0042)]
)
def test_potential_and_current_cross_an_interface(layer, inner, outer):
    dipole, step = np.array([0, 0, 0.995 * 0.078]), 2e-6
    ray = np.array([np.sin(0.05), 0, np.cos(0.05)])
    points = (RADII[layer] + step * np.arange(-2, 3))[:, None] * ray
    v = eeg_sphere(points, dipole, RADII, CONDUCTIVITY)[:, [0, 2]]
    below = inner * (3 * v[2] - 4 * v[1] + v[0])
    assert_allclose(below, outer * (4 * v[3] - 3 * v[2] - v[4]), rtol=2e-3)


def test_zero_mean_over_the_scalp():
    z, weights = np.polynomial.legendre.leggauss(100)
    points = 0.092 * np.column_stack([np.sqrt(1 - z**2), 0 * z, z])
    potential = eeg_sphere(points, [0, 0, 0.07], RADII, CONDUCTIVITY)[:, 2]
    assert abs(weights @ potential) < 1e-9 * (weights @ abs(potential))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"electrodes": [0, 0, 92]}, "electrodes lie outside"),
        ({"dipoles": [0, 0, 0.092]}, "lies on electrode 0"),
        ({"dipoles": [0, np.nan, 0]}, "must be finite"),
        ({"dipoles": [0, 0]}, r"shape \(n, 3\)"),
        ({"radii": RADII[::-1]}, "increasing"),
        ({"conductivity": [1, 1]}, "one conductivity per layer"),
        ({"conductivity": [1, 1, 0, 1]}, "layer 2 must be positive"),
        ({"conductivity": [(1, 2), 1, 1, 1]}, "anisotropic core"),
    ],
)
def test_bad_input(change, message):
    good = {"electrodes": [0, 0, 0.092], "dipoles": [0, 0, 0], "radii": RADII}
    with pytest.raises(ValueError, match=message):
        eeg_sphere(**{**good, "conductivity": CONDUCTIVITY, **change})
