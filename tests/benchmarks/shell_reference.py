"""Make the fine reference: the standard job's head, on a far finer mesh.

    python -m tests.benchmarks.shell_reference

It has the sources of the shared reference. The table shows how far it is from a
coarser mesh, from another source model, and from that reference.

The result goes to the folder in ``MNE_FEM_REFERENCES`` (default ``build/references``).
"""

from unittest.mock import patch

import mne
import numpy as np

import mne_fem
from mne_fem.validation.layouts import point_sources
from tests.benchmarks.jobs import reference_path, standard_job
from tests.benchmarks.spheres import unknowns, with_source_model
from tests.benchmarks.tables import print_table
from tests.real_data import data_folder, gain_errors

RESOLUTIONS = 3.1, 2.2  # mm
_TOLERANCE = 2.1e-5  # a fifth of the default, and within reach of single precision


def _solve(src, resolution):
    """Return the unknowns, and Forwards by localized subtraction and by multipoles."""
    info, trans, _, bem = standard_job(30)
    model = mne_fem.make_surface_model(
        bem[::-1], (0.3, 0.006, 0.3), resolution=resolution
    )
    with patch("mne_fem.core.problem._TOLERANCE", _TOLERANCE):
        transfer = mne_fem.make_transfer(
            info, trans, model, source_model="localized_subtraction"
        )
    transfers = transfer, with_source_model(transfer, "auto")
    return unknowns(transfer), *(own.make_forward(src) for own in transfers)


def make():
    shared = np.load(data_folder() / "reference/sample_3layer.npz")
    src = point_sources(shared["rr"])
    *coarser, (size, finest, other) = (_solve(src, step) for step in RESOLUTIONS)
    found = {f"{count} unknowns": forward for count, forward, _ in coarser}
    found[f"{size} unknowns, multipoles"] = other
    gains = {name: forward["sol"]["data"] for name, forward in found.items()}
    gains["the shared reference"] = shared["gain"].reshape(366, -1)
    rows = [["Lead field", "EEG", "MEG"]]
    for name, gain in gains.items():
        errors = gain_errors(finest["info"], gain, finest["sol"]["data"]).values()
        rows.append([name, *("{:.4f} / {:.3f}".format(*pair) for pair in errors)])
    print_table(f"Against {size} unknowns, median / 95th percentile, %", rows)
    np.save(reference_path("shells.npy"), finest["sol"]["data"])


def load():
    """Return the lead field, (366, 2400), made if need be."""
    if not reference_path("shells.npy").exists():
        make()
    return np.load(reference_path("shells.npy"))


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    make()
