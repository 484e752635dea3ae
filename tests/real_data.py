"""Where the real heads are, and errors against the converged reference among them."""

import os
from pathlib import Path

import mne
import numpy as np

IDENTITY = mne.Transform("head", "mri")


def data_folder():
    default = Path(__file__).parents[2] / "shared" / "data"
    return Path(os.environ.get("MNE_FEM_TEST_DATA", default)).resolve()


def shared_reference():
    """Return the arrays of the converged lead field for the sample's three shells."""
    return np.load(data_folder() / "reference/sample_3layer.npz")


def source_errors(gain, exact):
    """Return each point's relative error over its three columns."""
    squares = [
        (g**2).reshape(len(g), -1, 3).sum(axis=(0, 2)) for g in (gain - exact, exact)
    ]
    return np.sqrt(squares[0] / squares[1])


def errors(info, gain, exact):
    """Return each source's relative error, for EEG and for MEG."""
    kinds = np.array(info.get_channel_types())
    scale, eeg = np.where(kinds == "grad", 0.02, 1)[:, None], kinds == "eeg"
    found = {}
    if eeg.any():
        found["EEG"] = source_errors(*(g[eeg] - g[eeg].mean(0) for g in (gain, exact)))
    if not eeg.all():
        found["MEG"] = source_errors(*((scale * g)[~eeg] for g in (gain, exact)))
    return found


def gain_errors(info, gain, exact, ranks=(50, 95)):
    """Return the sources' median and 95th percentile error, in percent, by kind."""
    found = errors(info, gain, exact).items()
    return {kind: np.percentile(100 * values, ranks) for kind, values in found}


def reference_errors(make_forward, exact=None):
    """Judge a function of ``src`` by the shared reference, or by ``exact``."""
    from mne_fem.validation.layouts import point_sources

    reference = shared_reference()
    forward = make_forward(point_sources(reference["rr"]))
    assert forward.ch_names == list(reference["ch_names"])
    exact = reference["gain"].reshape(366, -1) if exact is None else exact
    return gain_errors(forward["info"], forward["sol"]["data"], exact)
