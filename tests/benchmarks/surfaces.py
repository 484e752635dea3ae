"""The accuracy of the default meshes from surfaces, against finer ones.

Errors are those of each source's three columns together, in percent, at 1,000 random
points at least 2 mm under the inner skull, for 60 EEG and some 75 MEG channels.
"""

import time

import mne
import numpy as np

import mne_fem
from mne_fem._runtime.arrays import unit_vectors
from mne_fem.validation import compare_forwards, layouts
from tests.benchmarks.tables import percent, print_table, run_parts
from tests.real_data import data_folder
from tests.stages import logged_stages

USUAL, FINE = (0.3, 0.006, 0.3), 3.4


def _sample(size):
    path = data_folder() / f"subjects/sample/bem/sample-{size}-{size}-{size}-bem.fif"
    return mne.read_bem_surfaces(path)[::-1]


def _sources(model):
    skull = model._head.inner_skull
    box = skull.vertices.min(axis=0), skull.vertices.max(axis=0)
    points = np.random.default_rng(0).uniform(*box, (4000, 3))
    depths = skull.nearest(points).distances
    return layouts.point_sources(
        points[skull.contains(points) & (depths >= 2e-3)][:1000]
    )


def _sample_sensors(model):
    info = mne.io.read_info(data_folder() / "sample/sample-ave.fif.gz")
    info["bads"] = []
    meg, eeg = mne.pick_types(info, meg=True), mne.pick_types(info, eeg=True)
    trans = mne.read_trans(data_folder() / "sample/sample-trans.fif")
    return mne.pick_info(info, np.r_[meg[2::4], eeg]), trans


def _made_up_sensors(model):
    mesh = model._head.mesh
    scalp = mesh.vertices[np.unique(mesh.face_vertices(*mesh.boundary()))]
    middle, rays = (
        model._head.inner_skull.vertices.mean(axis=0),
        layouts.spiral(90)[:60],
    )
    electrodes = scalp[(unit_vectors(scalp - middle) @ rays.T).argmax(axis=0)]
    coils = layouts.vector_magnetometers(electrodes[:50:2] + 0.025 * rays[:50:2])
    return layouts.sensor_info(electrodes, *coils), mne.Transform("head", "mri")


def _row(make, sensors):
    model = make(None)
    job = *sensors(model), _sources(model)
    with logged_stages() as stages:
        start = time.perf_counter()
        forward = mne_fem.make_forward_solution(*job, make(None))
        seconds = time.perf_counter() - start
    finer = mne_fem.make_forward_solution(*job, make(FINE))
    errors = compare_forwards(forward, finer).relative_error
    return [
        *(
            f"{stages['Unknowns'] / 1e3:.0f} k",
            max(stages["Iterations"]),
            f"{seconds:.1f}",
        ),
        *(percent(*np.percentile(errors[kind], [50, 95])) for kind in ("eeg", "meg")),
    ]


def heads():
    """Three heads, and sample with other skulls and coarser surfaces."""

    def shells(surfaces, skull=USUAL[1]):
        values = USUAL[0], skull, USUAL[2]
        return lambda mm: mne_fem.make_surface_model(surfaces, values, resolution=mm)

    def patient(mm):
        folder = data_folder() / "subjects"
        return mne_fem.make_subject_model(
            "sample_ecog", folder, skull="bem", cortex=False, resolution=mm
        )

    cases = {"sample": (shells(_sample(5120)), _sample_sensors)}
    for skull in 0.002, 0.03, (0.0042, 0.042):
        cases[f"skull of {skull} S/m"] = shells(_sample(5120), skull), _sample_sensors
    average = mne_fem.datasets.load_fsaverage(n_vertices=2562, spacing=40)[3][::-1]
    cases["sample, 320 triangles"] = shells(_sample(320)), _sample_sensors
    cases["sample_ecog, remeshed"] = patient, _made_up_sensors
    cases["fsaverage"] = shells(average), _made_up_sensors
    model = cases["sample"][0](None)
    mne_fem.make_forward_solution(*_sample_sensors(model), _sources(model), model)
    rows = [[name, *_row(*case)] for name, case in cases.items()]
    header = ["Head", "Unknowns", "Iterations", "s", "EEG", "MEG"]
    print_table(f"Against resolution={FINE}, median / 95th percentile", [header, *rows])


if __name__ == "__main__":
    run_parts(__doc__, [heads])
