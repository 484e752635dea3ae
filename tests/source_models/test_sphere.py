"""Each source model against the exact solutions. Errors are in percent: EEG, MEG."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less

import mne_fem
from tests.real_data import source_errors
from tests.spheres import INFO, RADII, dipoles, sphere, worst_errors
from tests.voxel_spheres import voxel_sphere

LITERAL = mne_fem.LocalizedSubtraction(3, stop_at_skull=False, mirror=False)


def _gain(model, points, **options):
    return mne_fem.make_transfer(INFO, None, model, **options).gain(points)


@pytest.mark.parametrize(
    ("source_model", "method", "order", "limits"),
    [
        ("multipole", "cg", 2, (0.3, 0.5)),
        ("localized_subtraction", "cg", 2, (0.2, 0.5)),
        (LITERAL, "cg", 2, (1.5, 0.5)),
        ("subtraction", "cg", 2, (1.5, 0.5)),
        ("projected_subtraction", "cg", 2, (20, 8)),
        ("venant", "cg", 2, (3, 10)),
        ("partial_integration", "cg", 2, (6, 25)),
        ("multipole", "cg", 1, (2, 15)),
        ("localized_subtraction", "cg", 1, (2, 12)),
        ("multipole", "dg", 1, (4, 6)),
        ("localized_subtraction", "dg", 1, (2, 14)),
        ("subtraction", "dg", 1, (6, 6)),
        ("partial_integration", "dg", 1, (25, 50)),
    ],
    ids=str,
)
def test_lead_field_on_tetrahedra(source_model, method, order, limits):
    points = np.vstack([dipoles(0.04), dipoles(0.065)])
    gain = _gain(
        sphere(), points, source_model=source_model, method=method, order=order
    )
    assert_array_less(worst_errors(gain, points), limits)


@pytest.mark.parametrize("method", ["cg", "dg"])
@pytest.mark.parametrize(
    "source_model", ["multipole", "localized_subtraction", "subtraction"]
)
def test_lead_field_on_hexahedra(source_model, method):
    values, points = (0.33, 0.33, 0.33, 0.33), dipoles(0.05)
    model = voxel_sphere(6, conductivity=values, node_shift=0.45)
    gain = _gain(model, points, source_model=source_model, method=method)
    assert_array_less(worst_errors(gain, points, values), (6, 2.5))


@pytest.mark.parametrize(
    ("source_model", "method", "limits"),
    [
        ("multipole", "cg", (1, 2)),
        ("localized_subtraction", "cg", (1, 3)),
        ("subtraction", "cg", (1.5, 2)),
        ("localized_subtraction", "dg", (8, 25)),
    ],
)
def test_source_in_anisotropic_tissue(source_model, method, limits):
    values, points = ((0.2, 0.4), 1.79, (0.0042, 0.042), 0.33), dipoles(0.068)
    gain = _gain(sphere(12, values), points, source_model=source_model, method=method)
    assert_array_less(worst_errors(gain, points, values), limits)


@pytest.mark.parametrize(
    "source_model", ["multipole", "localized_subtraction", "subtraction"]
)
def test_sources_on_nodes_edges_and_interfaces_are_accurate(source_model):
    transfer = mne_fem.make_transfer(INFO, None, sphere(), source_model=source_model)
    geometry = transfer._solved.matrix.discretization.space.geometry
    radii = np.linalg.norm(geometry.nodes, axis=1)
    on_interface = np.isclose(radii, RADII[0])
    inner = geometry.nodes[(radii > 0.03) & (radii < 0.065)][::97]
    assert_array_less(worst_errors(transfer.gain(inner), inner), 1.5)
    outer = geometry.nodes[on_interface][::197] * (1 - 1e-9)
    mixed = np.vstack([inner[:2], outer[:3], inner[2:4], outer[3:4]])
    assert_allclose(
        transfer.gain(mixed), np.hstack(list(map(transfer.gain, mixed))), rtol=1e-6
    )
    assert_array_less(worst_errors(transfer.gain(outer), outer), 5)


@pytest.mark.parametrize("solver", ["ic", "jacobi"])
def test_solvers_agree(solver):
    gains = [_gain(sphere(25), dipoles(0.06), solver=name) for name in (solver, "amg")]
    for rows in (slice(0, 30), slice(30, None)):
        assert source_errors(gains[0][rows], gains[1][rows]).max() < 1e-3


@pytest.mark.parametrize("skull", [1e-6, 1e-4, 30.0])
def test_extreme_contrasts_lose_no_accuracy(skull):
    values, points = (0.33, 1.79, skull, 0.43), dipoles(0.06)
    assert_array_less(
        worst_errors(_gain(sphere(12, values), points), points, values), 0.5
    )


def test_venant_keeps_a_whole_stencil_next_to_an_interface():
    points = dipoles(0.077, 200)
    gain = _gain(sphere(8), points, source_model="venant", order=1)
    assert worst_errors(gain, points)[0] < 35


def test_localized_subtraction_holds_from_the_centre_to_the_csf():
    points = np.vstack([dipoles(e * RADII[0], 30) for e in (0.1, 0.97, 0.99, 0.995)])
    gain = _gain(sphere(None), points, source_model="localized_subtraction")
    assert_array_less(worst_errors(gain, points), 0.3)
