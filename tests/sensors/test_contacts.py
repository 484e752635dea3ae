"""sEEG, ECoG and DBS contacts."""

import mne
import numpy as np
import pytest
from mne.minimum_norm import (
    apply_inverse,
    make_inverse_operator,
    read_inverse_operator,
    write_inverse_operator,
)

import mne_fem
from mne_fem.validation import eeg_sphere, layouts
from tests.contacts import contact_errors, contact_info, contacts_under
from tests.spheres import CONDUCTIVITY, ELECTRODES, RADII, sphere
from tests.voxel_spheres import voxel_sphere

DEPTHS = (40, 6, 1, 0, -1, -2)  # mm: the last three on the brain, in CSF, on the skull
CONTACTS = contacts_under(RADII[0], DEPTHS)
INFO = contact_info(CONTACTS, ["dbs", "dbs", "seeg", "seeg", "ecog", "ecog"])


def worst(transfer, row, distance, radii=RADII, conductivity=CONDUCTIVITY):
    errors = contact_errors(
        transfer, row, CONTACTS[row], distance, radii, conductivity, 16
    )
    return errors.max(initial=0)


@pytest.fixture(scope="module")
def transfer():
    return mne_fem.make_transfer(INFO, None, sphere())


@pytest.mark.parametrize("row", range(len(DEPTHS)))
def test_the_exact_series_from_3_mm_on(transfer, row):
    assert 0 < max(worst(transfer, row, d) for d in (3e-3, 5e-3, 1e-2, 5e-2)) < 0.01


def test_values_stay_finite_up_to_the_contact(transfer):
    offsets = np.outer([0, 1e-9, 1e-5, 3e-4, 1e-3], [0.6, 0, -0.8])
    for row in (0, 2):
        sizes = np.linalg.norm(
            transfer.gain(CONTACTS[row] + offsets)[row].reshape(-1, 3), axis=1
        )
        assert sizes.max() < 1.5 / (4 * np.pi * 0.33 * 4e-4**2)
    assert worst(transfer, 0, 1e-3) < 1e-3


def test_a_contact_on_a_node():
    mesh = sphere(20)._head.mesh
    radii = np.linalg.norm(mesh.vertices, axis=1)
    nodes = mesh.vertices[[np.abs(radii - r).argmin() for r in (0.04, RADII[0])]]
    transfer = mne_fem.make_transfer(contact_info(nodes), None, sphere(20))
    for row, node in enumerate(nodes):
        assert (
            contact_errors(transfer, row, node, 3e-3, RADII, CONDUCTIVITY).max() < 0.01
        )


@pytest.mark.parametrize(
    "source_model", ["localized_subtraction", "partial_integration"]
)
def test_other_source_models_beside_eeg(source_model):
    positions = np.vstack([CONTACTS[:1], ELECTRODES[:8]])
    info = contact_info(positions, ["seeg"] + ["eeg"] * 8)
    transfer = mne_fem.make_transfer(info, None, sphere(20), source_model=source_model)
    assert transfer.ch_names[-1] == "0"
    point = CONTACTS[:1] + [0, 3e-3, 0]
    gain = transfer.gain(point)
    exact = eeg_sphere(np.roll(positions, -1, axis=0), point, RADII, CONDUCTIVITY)
    for rows, limit in ((slice(8), 0.05), (slice(8, 9), 0.002)):
        error = np.linalg.norm((gain - exact)[rows]) / np.linalg.norm(exact[rows])
        assert error < limit


def test_hexahedra():
    transfer = mne_fem.make_transfer(contact_info(CONTACTS[:1]), None, voxel_sphere(6))
    assert max(worst(transfer, 0, distance) for distance in (3e-3, 6e-3)) < 0.01


def test_anisotropic_tissue():
    tensor = np.diag([0.6, 0.2, 0.3])
    model = mne_fem.make_sphere_model([0.09], [0.3], resolution=25)
    model = model.with_conductivity({model.tissues[0].name: tensor})
    contact, offsets = np.array([[1e-3, 2e-3, 0]]), 3e-3 * layouts.spiral(30)
    gain = mne_fem.make_transfer(contact_info(contact), None, model).gain(
        contact + offsets
    )
    # So close to the contact, the boundary adds under 0.02 %.
    scaled = offsets / np.diag(tensor)
    exact = -scaled / (scaled * offsets).sum(axis=1, keepdims=True) ** 1.5
    exact /= 4 * np.pi * np.sqrt(np.linalg.det(tensor))
    errors = np.linalg.norm(gain.reshape(-1, 3) - exact, axis=1)
    errors /= np.linalg.norm(exact, axis=1)
    assert errors.max() < 0.01


def test_a_grid_on_an_anisotropic_skull():
    radii, conductivity = RADII[1:], (0.3, (0.0042, 0.042), 0.3)
    model = mne_fem.make_sphere_model(radii, conductivity, resolution=20)
    contacts = contacts_under(radii[0], [-0.01])
    transfer = mne_fem.make_transfer(contact_info(contacts), None, model)
    assert (
        contact_errors(transfer, 0, contacts[0], 3e-3, radii, conductivity).max() < 0.01
    )


def test_saving_and_inverting(transfer, tmp_path):
    points = CONTACTS[1] * 0.9 + 5e-3 * layouts.spiral(20)
    forward = transfer.make_forward(layouts.point_sources(points))
    mne.write_forward_solution(tmp_path / "a-fwd.h5", forward)
    read = mne.read_forward_solution(tmp_path / "a-fwd.h5")
    np.testing.assert_array_equal(read["sol"]["data"], forward["sol"]["data"])
    assert read["info"].get_channel_types() == INFO.get_channel_types()

    evoked = mne.EvokedArray(1e-8 * forward["sol"]["data"][:, 21:22], INFO)
    evoked.set_eeg_reference(projection=True, ch_type=["seeg", "ecog", "dbs"])
    cov = mne.Covariance(np.full(6, 1e-12), INFO.ch_names, [], [], 1)
    inverse = make_inverse_operator(evoked.info, read, cov, depth=None)
    write_inverse_operator(tmp_path / "a-inv.fif", inverse)
    inverses = inverse, read_inverse_operator(tmp_path / "a-inv.fif")
    first, second = (apply_inverse(evoked, each).data for each in inverses)
    np.testing.assert_allclose(first, second, rtol=1e-3)


def test_bad_input():
    with pytest.raises(ValueError, match=r"outside the model: 0 \(8.0 mm\)"):
        mne_fem.make_transfer(contact_info([[0, 0, 0.1]]), None, sphere(20))
    with pytest.warns(RuntimeWarning, match=r"skull or scalp.*0 \(3.0 mm\)"):
        mne_fem.make_transfer(contact_info([[0, 0, 0.083]]), None, sphere(20))
    with pytest.raises(ValueError, match='"dg" does not support sEEG'):
        mne_fem.make_transfer(contact_info(CONTACTS[:1]), None, sphere(20), method="dg")


def test_a_patient_through_to_a_source_estimate(data):
    info = mne.io.read_info(data / "ecog" / "sample_ecog_ieeg.fif")
    info = mne.pick_info(info, np.arange(0, 394, 13))
    subjects = data / "subjects"
    src = mne.setup_source_space(
        "sample_ecog", 12, subjects_dir=subjects, add_dist=False
    )
    with pytest.warns(RuntimeWarning, match="self-intersections"):
        model = mne_fem.make_subject_model(
            "sample_ecog", subjects, skull="bem", cortex=False, resolution=12
        )
    trans = data / "ecog" / "sample_ecog-trans.fif"
    forward = mne_fem.make_forward_solution(info, trans, src, model)
    assert forward["nsource"] == sum(space["nuse"] for space in src)
    column = np.linalg.norm(forward["sol"]["data"], axis=0).argsort()[-30]
    evoked = mne.EvokedArray(1e-8 * forward["sol"]["data"][:, [column]], info)
    evoked.set_eeg_reference(projection=True, ch_type=["ecog", "seeg"])
    cov = mne.Covariance(np.full(31, 1e-12), info.ch_names, [], [], 1)
    inverse = make_inverse_operator(evoked.info, forward, cov, loose=1.0, depth=None)
    peak = apply_inverse(evoked, inverse, 1e-4, "eLORETA").data.argmax()
    assert (
        np.linalg.norm(np.diff(forward["source_rr"][[peak, column // 3]], axis=0))
        < 0.01
    )
