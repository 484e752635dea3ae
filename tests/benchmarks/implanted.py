"""Implanted contacts: errors in spheres, and a patient's 394 contacts.

A pair's error is that of the contact's three values for one dipole, in percent.
"""

import time
import warnings

import mne
import numpy as np
from mne.minimum_norm import apply_inverse, make_inverse_operator

import mne_fem
from tests.contacts import contact_errors, contact_info, contacts_under
from tests.real_data import data_folder
from tests.spheres import CONDUCTIVITY, RADII
from tests.voxel_spheres import sphere_image, sphere_tissues

from .tables import percent, print_table, run_parts

DATA = data_folder()
DEPTHS = (40, 12, 8, 7, 6, 5, 3.5, 2, 1, 0.3, 0, -0.3, -1, -2)  # mm under the brain
DISTANCES = (1, 2, 3, 5, 10, 20, 50)  # mm


def _column(model, radii, conductivity, depths):
    contacts = contacts_under(radii[0], depths)
    transfer = mne_fem.make_transfer(contact_info(contacts), None, model)
    for distance in 1e-3 * np.array(DISTANCES):
        errors = np.concatenate(
            [
                contact_errors(
                    transfer, row, contact, distance, radii, conductivity, 100
                )
                for row, contact in enumerate(contacts)
            ]
        )
        yield percent(np.median(errors), errors.max())


def _voxels(size):
    return mne_fem.make_volume_model(sphere_image(size), sphere_tissues(CONDUCTIVITY))


def spheres():
    """Against the exact series, for contacts from 40 mm deep to 2 mm over the brain."""
    three = RADII[1:], (0.3, 0.006, 0.3)
    four = RADII, CONDUCTIVITY
    columns = {
        "Distance, mm": DISTANCES,
        "Three layers": _column(mne_fem.make_sphere_model(*three), *three, DEPTHS[:-3]),
        "Four layers": _column(mne_fem.make_sphere_model(*four), *four, DEPTHS),
    }
    labels = _voxels(1)
    columns["Labels, deep"] = _column(labels, *four, DEPTHS[:6])
    columns["Labels, shallow"] = _column(labels, *four, DEPTHS[6:])
    rows = [columns, *zip(*columns.values(), strict=True)]
    print_table("Median / largest error, %", rows)


def patient():
    """Localise simulated dipoles, and the recording, with three and five tissues."""
    raw = mne.io.read_raw_fif(DATA / "ecog/sample_ecog_ieeg.fif", preload=True)
    raw.set_eeg_reference(projection=True, ch_type=["ecog", "seeg"])
    subjects, trans = DATA / "subjects", DATA / "ecog/sample_ecog-trans.fif"
    src = mne.setup_source_space(
        "sample_ecog", 6, subjects_dir=subjects, add_dist=False
    )
    cov = mne.Covariance(np.full(len(raw.ch_names), 1e-12), raw.ch_names, [], [], 1)
    rows = [["Tissues", "Sources", "Seconds", "Error median / 95th, mm"]]
    for cortex in (False, True):
        start = time.perf_counter()
        model = mne_fem.make_subject_model(
            "sample_ecog", subjects, skull="bem", cortex=cortex
        )
        forward = mne_fem.make_forward_solution(raw.info, trans, src, model)
        seconds = time.perf_counter() - start
        inverse = make_inverse_operator(raw.info, forward, cov, fixed=True, depth=None)
        recorded = apply_inverse(mne.EvokedArray(raw.get_data(), raw.info), inverse)
        assert np.isfinite(recorded.data).all()

        # Dipoles of 10 nA m within 10 mm of a contact, in 1 µV of noise. They are
        # simulated with the same lead field, so this checks the route, not the model.
        fixed = mne.convert_forward_solution(forward, force_fixed=True)
        points = forward["source_rr"]
        contacts = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
        gaps = np.linalg.norm(points[:, None] - contacts, axis=2).min(axis=1)
        near = np.flatnonzero(gaps < 0.01)
        values = 1e-8 * fixed["sol"]["data"][:, near]
        values = values + np.random.default_rng(0).normal(0, 1e-6, values.shape)
        found = apply_inverse(
            mne.EvokedArray(values, raw.info), inverse, method="sLORETA"
        )
        errors = np.linalg.norm(
            points[abs(found.data).argmax(axis=0)] - points[near], axis=1
        )
        figures = "{:.1f} / {:.1f}".format(*1e3 * np.percentile(errors, [50, 95]))
        rows.append([len(model.tissues), forward["nsource"], f"{seconds:.0f}", figures])
    print_table("sample_ecog", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    run_parts(__doc__, (spheres, patient))
