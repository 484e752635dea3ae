"""The accuracy of the default meshes from surfaces, against finer ones.

Errors are those of each source's three columns together, in percent, at 1,000 random
points at least 2 mm under the inner skull, for 60 EEG and some 75 MEG channels.
"""

import os
from pathlib import Path

import mne
import numpy as np

import mne_fem
from mne_fem._runtime.arrays import unit_vectors
from mne_fem.geometry.topology import unique_edges
from mne_fem.validation import compare_forwards, layouts

DATA = Path(
    os.environ.get("MNE_FEM_TEST_DATA", Path(__file__).parents[3] / "shared" / "data")
)
USUAL = (0.3, 0.006, 0.3)


def bem(size):
    return mne.read_bem_surfaces(
        DATA / f"subjects/sample/bem/sample-{size}-{size}-{size}-bem.fif"
    )[::-1]


def sources(model):
    skull = model._head.inner_skull
    box = skull.vertices.min(axis=0), skull.vertices.max(axis=0)
    points = np.random.default_rng(0).uniform(*box, (4000, 3))
    depths = skull.nearest(points).distances
    points = points[skull.contains(points) & (depths >= 2e-3)][:1000]
    normals = np.tile([0.0, 0.0, 1.0], (len(points), 1))
    return mne.setup_volume_source_space(pos={"rr": points, "nn": normals})


def unknowns(model):
    mesh = model._head.mesh
    edges = unique_edges(mesh.cells, mesh.shape.edges, len(mesh.vertices))[0]
    return f"{(len(mesh.vertices) + len(edges)) / 1e3:.0f} k"


def row(name, make, fine, info, trans):
    models = make(None), make(fine)
    src = sources(models[0])
    errors = compare_forwards(
        *(mne_fem.make_forward_solution(info, trans, src, model) for model in models)
    ).relative_error
    figures = [
        "{:.2f} / {:.2f}".format(*100 * np.percentile(errors[kind], [50, 95]))
        for kind in ("eeg", "meg")
    ]
    print("|", " | ".join([name, *map(unknowns, models), *figures]), "|", flush=True)


def main():
    mne.set_log_level("ERROR")
    info = mne.io.read_info(DATA / "sample/sample-ave.fif.gz")
    info["bads"] = []
    meg, eeg = mne.pick_types(info, meg=True), mne.pick_types(info, eeg=True)
    info = mne.pick_info(info, np.r_[meg[2::4], eeg])
    trans = mne.read_trans(DATA / "sample/sample-trans.fif")
    print("| head | unknowns | finer | EEG median / 95th | MEG median / 95th |")
    print("|---|---|---|---|---|")

    def sample(name, surfaces, values, fine=3.4):
        def make(size):
            return mne_fem.make_surface_model(surfaces, values, resolution=size)

        row(name, make, fine, info, trans)

    for values in (USUAL, (0.33, 0.0042, 0.33), (0.2, 0.04, 0.45)):
        sample(f"sample, {values} S/m", bem(5120), values)
    sample("sample, 1280 triangles", bem(1280), USUAL)
    sample("sample, 320 triangles", bem(320), USUAL)
    sample("sample, skull (0.0042, 0.042)", bem(5120), (0.33, (0.0042, 0.042), 0.33))

    # The patient's watershed surfaces, remeshed and as given.
    def patient(size):
        return mne_fem.make_subject_model(
            "sample_ecog", DATA / "subjects", resolution=size
        )

    mesh = patient(None)._head.mesh
    scalp = mesh.vertices[np.unique(mesh.face_vertices(*mesh.boundary()))]
    middle, rays = scalp.mean(axis=0), layouts.spiral(90)[:60]
    electrodes = scalp[(unit_vectors(scalp - middle) @ rays.T).argmax(axis=0)]
    coils = layouts.vector_magnetometers(electrodes[:50:2] + 0.025 * rays[:50:2])
    info = layouts.sensor_info(electrodes, *coils)
    row("sample_ecog, remeshed", patient, 3.4, info, mne.Transform("head", "mri"))


if __name__ == "__main__":
    main()
