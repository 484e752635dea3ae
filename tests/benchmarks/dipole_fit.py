"""Dipole fits: recovery of simulated sources, and agreement and speed beside MNE's.

Both programs fit the sample subject's MEG in its 5120-triangle inner skull.
"""

import time

import mne
import numpy as np
from mne.transforms import apply_trans
from numpy.linalg import norm

import mne_fem
from tests.real_data import data_folder

DATA = data_folder()
BEM = DATA / "subjects" / "sample" / "bem" / "sample-5120-5120-5120-bem.fif"
TRANS = DATA / "sample" / "sample-trans.fif"


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


def recovery(evoked, cov):
    """Fit 100 noiseless dipoles of any orientation, over 5 mm from the skull."""
    transfer = mne_fem.make_transfer(evoked.info, TRANS, BEM)
    reference = np.load(DATA / "reference" / "sample_3layer.npz")
    chosen = np.flatnonzero(reference["depth"] > 0.005)[:100]
    rr = apply_trans(np.linalg.inv(transfer.trans["trans"]), reference["rr"][chosen])
    moments = 1e-8 * np.random.default_rng(0).normal(size=rr.shape)
    rows = [list(reference["ch_names"]).index(name) for name in transfer.ch_names]
    gains = {
        "the fitted model": transfer.gain(rr).reshape(len(rows), -1, 3),
        "the reference": reference["gain"][rows][:, chosen],
    }
    info = evoked.copy().pick(transfer.ch_names).info
    print("| Simulated with | Sensors | Median, mm | Max, mm |\n|---|---|---|---|")
    for origin, gain in gains.items():
        simulated = mne.EvokedArray(np.einsum("csk,sk->cs", gain, moments), info)
        for kinds in (["meg"], ["eeg"], ["meg", "eeg"]):
            dipole, _ = mne_fem.fit_dipole(simulated.copy().pick(kinds), cov, transfer)
            median, most = np.percentile(1e3 * norm(dipole.pos - rr, axis=1), [50, 100])
            sensors = " + ".join(kinds).upper()
            print(f"| {origin} | {sensors} | {median:.3f} | {most:.3f} |")


def agreement(evokeds, cov):
    """Fit every sample from 60 to 130 ms of each condition with both programs."""
    pieces = [evoked.copy().pick("meg").crop(0.06, 0.13) for evoked in evokeds]
    evoked = mne.EvokedArray(np.hstack([x.data for x in pieces]), pieces[0].info)
    surfaces = mne.read_bem_surfaces(BEM)[-1:]
    bem, their_setup = timed(mne.make_bem_solution, surfaces)
    (theirs, _), their_fit = timed(mne.fit_dipole, evoked, cov, bem, TRANS, n_jobs=2)
    transfer, our_setup = timed(mne_fem.make_transfer, evoked.info, TRANS, surfaces)
    (ours, _), our_fit = timed(mne_fem.fit_dipole, evoked, cov, transfer)
    gaps = 1e3 * norm(ours.pos - theirs.pos, axis=1)
    print("\n| Best fit of | GOF, MNE | GOF, FEM | Apart, mm |\n|---|---|---|---|")
    groups = np.split(np.arange(len(gaps)), len(pieces))
    for piece, group in zip(pieces, groups, strict=True):
        i = group[theirs.gof[group].argmax()]
        figures = f"{theirs.gof[i]:.1f} | {ours.gof[i]:.1f} | {gaps[i]:.2f}"
        print(f"| {piece.comment} | {figures} |")
    better = (ours.gof > theirs.gof)[gaps > 3]
    print(
        f"\nAll {len(gaps)} samples: median {np.median(gaps):.2f} mm apart. Of the "
        f"{len(better)} over 3 mm apart, the FEM fit explains more in {better.sum()}."
    )
    print("\n| | Model, s | Fits, s |\n|---|---|---|")
    print(f"| mne.fit_dipole, two jobs | {their_setup:.1f} | {their_fit:.1f} |")
    print(f"| mne_fem.fit_dipole | {our_setup:.1f} | {our_fit:.1f} |")
    print(f"| Ratio | {their_setup / our_setup:.1f} | {their_fit / our_fit:.1f} |")


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    evokeds = mne.read_evokeds(
        DATA / "sample" / "sample-ave.fif.gz", baseline=(None, 0)
    )
    cov = mne.read_cov(DATA / "sample" / "sample-cov.fif")
    recovery(evokeds[0], cov)
    agreement(evokeds, cov)
