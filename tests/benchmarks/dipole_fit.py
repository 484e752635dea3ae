"""Dipole fits: recovery of simulated sources, and agreement and speed beside MNE's.

Both programs fit the sample subject's MEG in its 5120-triangle inner skull.
"""

import time
from functools import cache

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.linalg import norm

import mne_fem
from tests.benchmarks.tables import print_table, run_parts
from tests.real_data import data_folder, shared_reference

DATA = data_folder()
BEM = DATA / "subjects" / "sample" / "bem" / "sample-5120-5120-5120-bem.fif"
TRANS = DATA / "sample" / "sample-trans.fif"


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


@cache
def _data():
    evokeds = mne.read_evokeds(
        DATA / "sample" / "sample-ave.fif.gz", baseline=(None, 0)
    )
    return evokeds, mne.read_cov(DATA / "sample" / "sample-cov.fif")


def _responses():
    return [evoked.copy().pick("meg").crop(0.06, 0.13) for evoked in _data()[0]]


def recovery():
    """100 noiseless dipoles of any orientation, over 5 mm from the skull"""
    (evoked, *_), cov = _data()
    transfer = mne_fem.make_transfer(evoked.info, TRANS, BEM)
    reference = shared_reference()
    chosen = np.flatnonzero(reference["depth"] > 0.005)[:100]
    rr = apply_trans(np.linalg.inv(transfer.trans["trans"]), reference["rr"][chosen])
    moments = 1e-8 * np.random.default_rng(0).normal(size=rr.shape)
    picks = [list(reference["ch_names"]).index(name) for name in transfer.ch_names]
    gains = {
        "the fitted model": transfer.gain(rr).reshape(len(picks), -1, 3),
        "the reference": reference["gain"][picks][:, chosen],
    }
    info = evoked.copy().pick(transfer.ch_names).info
    rows = [("Simulated with", "Sensors", "Median error, mm", "Largest error, mm")]
    for origin, gain in gains.items():
        simulated = mne.EvokedArray(np.einsum("csk,sk->cs", gain, moments), info)
        for kinds in (["meg"], ["eeg"], ["meg", "eeg"]):
            dipole, _ = mne_fem.fit_dipole(simulated.copy().pick(kinds), cov, transfer)
            errors = np.percentile(1e3 * norm(dipole.pos - rr, axis=1), [50, 100])
            rows.append(
                (origin, " + ".join(kinds).upper(), *(f"{e:.2f}" for e in errors))
            )
    print_table("Recovery", rows, 2)


def peaks():
    """Each response's best fit, with the sensors over one lobe"""
    cov, surfaces = _data()[1], mne.read_bem_surfaces(BEM)[-1:]
    bem = mne.make_bem_solution(surfaces)
    transfer = mne_fem.make_transfer(_responses()[0].info, TRANS, surfaces)
    rows = [("Condition", "Sensors", "ms", "GOF, MNE", "GOF, FEM", "Apart, mm")]
    for response in _responses():
        lobe = "temporal" if "Auditory" in response.comment else "occipital"
        for name in (f"Left-{lobe}", f"Right-{lobe}"):
            picks = mne.read_vectorview_selection(name, info=response.info)
            evoked = response.copy().pick(picks)
            theirs, _ = mne.fit_dipole(evoked, cov, bem, TRANS, n_jobs=2)
            ours, _ = mne_fem.fit_dipole(evoked, cov, transfer)
            i = theirs.gof.argmax()
            gap = 1e3 * norm(ours.pos[i] - theirs.pos[i])
            figures = (f"{x:.1f}" for x in (theirs.gof[i], ours.gof[i], gap))
            rows.append((evoked.comment, name, f"{1e3 * ours.times[i]:.0f}", *figures))
    print_table("Peaks", rows, 2)


def agreement():
    """Every sample of each response, with all sensors, and the time that takes"""
    pieces, cov = _responses(), _data()[1]
    evoked = mne.EvokedArray(np.hstack([x.data for x in pieces]), pieces[0].info)
    surfaces = mne.read_bem_surfaces(BEM)[-1:]
    bem, their_setup = timed(mne.make_bem_solution, surfaces)
    (theirs, _), their_fit = timed(mne.fit_dipole, evoked, cov, bem, TRANS, n_jobs=2)
    transfer, our_setup = timed(mne_fem.make_transfer, evoked.info, TRANS, surfaces)
    (ours, _), our_fit = timed(mne_fem.fit_dipole, evoked, cov, transfer)
    gaps = 1e3 * norm(ours.pos - theirs.pos, axis=1)
    rows = [("Best fit of", "GOF, MNE", "GOF, FEM", "Apart, mm")]
    groups = np.split(np.arange(len(gaps)), len(pieces))
    for piece, group in zip(pieces, groups, strict=True):
        i = group[theirs.gof[group].argmax()]
        figures = (f"{x[i]:.1f}" for x in (theirs.gof, ours.gof, gaps))
        rows.append((piece.comment, *figures))
    print_table("All sensors", rows)
    better = (ours.gof > theirs.gof)[gaps > 3]
    print(
        f"All {len(gaps)} samples: median {np.median(gaps):.2f} mm apart. Of the "
        f"{len(better)} over 3 mm apart, the FEM fit explains more in {better.sum()}.\n"
    )
    rows = [("Step", "MNE with two jobs, s", "mne-fem, s", "Ratio")]
    for step, a, b in (("Model", their_setup, our_setup), ("Fits", their_fit, our_fit)):
        rows.append((step, *(f"{x:.1f}" for x in (a, b, a / b))))
    print_table("Time", rows)


if __name__ == "__main__":
    run_parts(__doc__, [recovery, peaks, agreement])
