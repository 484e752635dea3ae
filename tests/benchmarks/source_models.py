"""The source models in spheres: at the defaults, and on each kind of mesh."""

import time

import numpy as np

import mne_fem
from mne_fem.method import SOURCE_MODELS
from mne_fem.validation import relative_error
from tests.voxel_spheres import PIASTRA, sphere_image, sphere_tissues

from .spheres import (
    DRECHSLER,
    RADII,
    Experiment,
    at_depths,
    linear_sphere,
    random_dipoles,
    unknowns,
    with_source_model,
)
from .tables import percent, print_table, run_parts

CHEAP = ("multipole", "localized_subtraction", "venant", "partial_integration")


def _largest_errors(title, columns, experiment, kind, names):
    model = mne_fem.make_sphere_model(RADII, experiment.conductivity)
    rows = [["source model", *columns]]
    transfer, _ = experiment.solve(model, source_model="subtraction")
    thesis = mne_fem.LocalizedSubtraction(extensions=2, stop_at_skull=False)
    choices = {name: name for name in names}
    for name, source_model in (choices | {"localized, as Lange's": thesis}).items():
        fields = experiment.fields(with_source_model(transfer, source_model))[kind]
        errors = relative_error(fields, experiment.exact[kind]).max(axis=1)
        rows.append([name, *(percent(*depth) for depth in errors)])
    print_table(f"{title}, {unknowns(transfer)} unknowns", rows)


def eeg():
    """Drechsler's sphere at the defaults."""
    depths = (40, 10, 5, 2, 1)
    _largest_errors(
        "Largest EEG error in percent, radial / tangential",
        [f"{depth} mm" for depth in depths],
        Experiment(*at_depths(depths), DRECHSLER, n_electrodes=748),
        "eeg",
        [*CHEAP, "subtraction", "projected_subtraction"],
    )


def meg():
    """Lange's sphere at the defaults."""
    eccentricities = (0.1, 0.5, 0.9, 0.98, 0.99, 0.995)
    _largest_errors(
        "Largest MEG error in percent",
        eccentricities,
        Experiment(*random_dipoles(eccentricities), PIASTRA, n_points=64),
        "meg",
        [*CHEAP, "subtraction"],
    )


def auto():
    """Error and cost of the cheap source models on each kind of mesh."""

    def voxels(size):
        return mne_fem.make_volume_model(
            sphere_image(1), sphere_tissues(), resolution=size
        )

    linear = linear_sphere(3.9, 3.9, conductivity=PIASTRA)
    cases = {
        "quadratic": (mne_fem.make_sphere_model(RADII, PIASTRA), {}),
        "linear": (linear, {"order": 1}),
        "linear, DG": (linear, {"method": "dg"}),
        "2 mm voxels": (voxels(2), {}),
        "3 mm voxels, DG": (voxels(3), {"method": "dg"}),
    }
    depths = (1, 2, 3, 5, 10, 20)
    experiment = Experiment(*at_depths(depths), PIASTRA, n_electrodes=32, n_points=10)
    kinds = [(kind, part) for kind in ("eeg", "meg") for part in np.s_[:3, 3:]]
    rows = [
        [
            "mesh",
            "source model",
            "EEG, near",
            "EEG, deep",
            "MEG, near",
            "MEG, deep",
            "cost",
        ]
    ]
    for mesh, (model, options) in cases.items():
        full, _ = experiment.solve(model, source_model="subtraction", **options)
        costs = {}
        for name in CHEAP:
            if "method" in options and not SOURCE_MODELS[name]._discontinuous:
                continue
            transfer = with_source_model(full, name)
            fields = experiment.fields(transfer)
            start = time.process_time()
            transfer.gain(experiment.rr.reshape(-1, 3), n_jobs=1)
            costs[name] = time.process_time() - start
            errors = (
                relative_error(fields[kind], experiment.exact[kind])[part]
                for kind, part in kinds
            )
            figures = [percent(*np.percentile(e, [50, 95])) for e in errors]
            rows.append([mesh, name, *figures, f"{costs[name] / costs[CHEAP[0]]:.1f}"])
        each = 1e3 * costs[CHEAP[0]] / experiment.rr[..., 0].size
        print(
            f"{mesh}: {unknowns(full)} unknowns, {each:.2f} ms per multipole",
            flush=True,
        )
    print_table("Median / 95th percentile in percent", rows, n_left=2)


if __name__ == "__main__":
    run_parts(__doc__, [eeg, meg, auto])
