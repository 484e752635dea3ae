"""The five-tissue model of the sample subject: accuracy, convergence and time.

A source's error is that of its three columns together, in percent.
"""

import time
import warnings

import mne
import numpy as np
from mne.transforms import apply_trans, invert_transform

import mne_fem
from mne_fem.core.placement import MOVE_LIMIT, place_points
from tests.real_data import data_folder, reference_errors, source_errors

from .jobs import bem_job, standard_job
from .surfaces import unknowns
from .tables import percent, print_table, run_parts

DATA = data_folder()
TRANS = DATA / "sample/sample-trans.fif"
HEADER = ["EEG median / 95th", "MEG median / 95th"]


def _model(subject="sample", aseg=True, **options):
    return mne_fem.make_subject_model(subject, DATA / "subjects", aseg=aseg, **options)


def _info(meg_step=1):
    info = mne.io.read_info(DATA / "sample/sample-ave.fif.gz")
    meg = mne.pick_types(info, meg=True, exclude=[])[::meg_step]
    return mne.pick_info(info, np.r_[meg, mne.pick_types(info, eeg=True, exclude=[])])


def _gain(transfer, points):
    return transfer.gain(apply_trans(invert_transform(transfer.trans), points))


def _errors(info, gain, exact):
    """Return the median and 95th percentile for EEG, then for MEG."""
    kinds, cells = np.array(info.get_channel_types()), []
    for eeg in (True, False):
        rows = (kinds == "eeg") == eeg
        weights = np.where(kinds[rows] == "grad", 0.02, 1)[:, None]
        pair = [weights * (g[rows] - eeg * g[rows].mean(axis=0)) for g in (gain, exact)]
        errors = 100 * np.percentile(source_errors(*pair), [50, 95])
        cells.append("{:.2f} / {:.1f}".format(*errors))
    return cells


def accuracy():
    """Against the three-layer reference, with 0.3 S/m throughout the brain."""
    rows = [["Model", "Unknowns", *HEADER]]
    for name, model in (
        ("three layers", _model(aseg=None)),
        ("five tissues", _model(conductivity=(0.3, 0.3, 0.3, 0.006, 0.3))),
    ):
        errors = reference_errors(
            mne_fem.make_transfer(_info(), TRANS, model).make_forward
        )
        rows.append(
            [name, unknowns(model), *(percent(*e / 100) for e in errors.values())]
        )
    print_table("Error against the reference, %", rows)


def _change(title, models, info, trans, points):
    """Print how the lead field at those of the points that are kept changes."""
    coarse, fine = (mne_fem.make_transfer(info, trans, model) for model in models)
    outside = np.max(
        [
            place_points(each._solved.matrix.problem, points)[1]
            for each in (coarse, fine)
        ],
        0,
    )
    rows = [["Points", "Count", *HEADER]]
    for name, kept in (
        ("in grey matter", outside == 0),
        ("with those moved in", outside <= MOVE_LIMIT),
    ):
        gains = (_gain(each, points[kept]) for each in (coarse, fine))
        rows.append([name, kept.sum(), *_errors(info, *gains)])
    sizes = " to ".join(map(unknowns, models))
    print_table(f"{title}, from {sizes} unknowns: change, %", rows)


def convergence():
    """The default against resolution=1.7, which divides its cells. It needs 6 GB."""
    points = np.load(DATA / "reference/sample_3layer.npz")["rr"]
    _change("sample", [_model(), _model(resolution=1.7)], _info(10), TRANS, points)


def interfaces():
    """The same for a 1 mm aseg, where the interfaces are refined too."""
    models = [_model("sample_ecog"), _model("sample_ecog", resolution=1.7)]
    skull, mesh = models[0]._head.inner_skull, models[0]._head.mesh
    box = skull.vertices.min(axis=0), skull.vertices.max(axis=0)
    points = np.random.default_rng(0).uniform(*box, (2000, 3))
    # The sample's sensors, with the electrodes on this scalp.
    info, trans = _info(10), mne.read_trans(DATA / "ecog/sample_ecog-trans.fif")
    scalp = mesh.vertices[np.unique(mesh.face_vertices(*mesh.boundary()))]
    scalp = apply_trans(invert_transform(trans), scalp)
    for channel in (info["chs"][i] for i in mne.pick_types(info, eeg=True, exclude=[])):
        nearest = np.linalg.norm(scalp - channel["loc"][:3], axis=1).argmin()
        channel["loc"][:6] = np.append(scalp[nearest], np.zeros(3))
    info["dev_head_t"]["trans"][2, 3] += 0.02
    _change("sample_ecog", models, info, trans, points[skull.contains(points)])


def speed():
    """From files to a Forward with 366 channels, beside MNE's three-layer BEM."""
    info, _, src, _ = standard_job()
    mne_fem.make_forward_solution(info, TRANS, src, _model(resolution=8))  # compiles
    start = time.perf_counter()
    model = _model()
    meshed = time.perf_counter()
    forward = mne_fem.make_forward_solution(info, TRANS, src, model)
    ours, peer = time.perf_counter() - start, bem_job()[0]
    rows = [
        ["Job", "Sources", "Seconds", "Of MNE's time"],
        ["five tissues", forward["nsource"], f"{ours:.1f}", f"{ours / peer:.2f}"],
        ["of which meshing", "", f"{meshed - start:.1f}", ""],
        ["MNE's three layers", src[0]["nuse"], f"{peer:.1f}", "1"],
    ]
    print_table("Time", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    run_parts(__doc__, (accuracy, convergence, speed), (interfaces,))
