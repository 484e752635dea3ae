"""The source models in spheres: at the defaults, and on each kind of mesh."""

import time
from unittest.mock import patch

import numpy as np

import mne_fem
from mne_fem.source_models.table import SOURCE_MODELS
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
ECCENTRICITIES = (0.1, 0.5, 0.9, 0.98, 0.99, 0.995)
AS_LANGE = mne_fem.LocalizedSubtraction(2, stop_at_skull=False, mirror=False)


def _largest_errors(experiment, kind, names):
    """Yield a row for each source model: its largest error at each depth."""
    model = mne_fem.make_sphere_model(RADII, experiment.conductivity)
    full, _ = experiment.solve(model, source_model="subtraction")
    for name in names:
        transfer = with_source_model(full, AS_LANGE if name == "as Lange's" else name)
        fields = experiment.fields(transfer)[kind]
        errors = relative_error(fields, experiment.exact[kind]).max(axis=1)
        yield [name, unknowns(full), *(percent(*depth) for depth in errors)]


def eeg():
    """Drechsler's sphere at the defaults."""
    depths = (40, 10, 5, 2, 1)
    experiment = Experiment(*at_depths(depths), DRECHSLER, n_electrodes=128)
    names = [*CHEAP, "subtraction", "projected_subtraction", "as Lange's"]
    rows = [["source model", "unknowns", *(f"{depth} mm" for depth in depths)]]
    rows += _largest_errors(experiment, "eeg", names)
    print_table("Largest EEG error in percent, radial / tangential", rows)


def meg():
    """Lange's sphere at the defaults."""
    experiment = Experiment(*random_dipoles(ECCENTRICITIES), PIASTRA, n_points=64)
    rows = [["source model", "unknowns", *ECCENTRICITIES]]
    rows += _largest_errors(experiment, "meg", [*CHEAP, "as Lange's"])
    print_table("Largest MEG error in percent", rows)


def auto():
    """Error and cost of the cheap source models on each kind of mesh."""

    def voxels(size):
        return mne_fem.make_volume_model(
            sphere_image(1), sphere_tissues(), resolution=size, node_shift="fit"
        )

    linear = linear_sphere(5, 5, conductivity=PIASTRA)
    cases = {
        "quadratic": (mne_fem.make_sphere_model(RADII, PIASTRA), {}),
        "linear": (linear, {"order": 1}),
        "linear, DG": (linear, {"method": "dg"}),
        "2 mm voxels": (voxels(2), {}),
        "3 mm voxels": (voxels(3), {}),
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
            with patch("mne_fem.forward.solved.check_source_model"):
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
