"""Electrodes off a sphere, in pairs, with a size, and in many runs."""

import argparse
import time
import warnings

import mne
import numpy as np

import mne_fem
from mne_fem.validation import eeg_sphere
from tests.real_data import data_folder, source_errors


def summary(errors):
    return f"{100 * np.median(errors):.2g} / {100 * np.max(errors):.2g} %"


def sample_info():
    return mne.io.read_info(data_folder() / "sample/sample-ave.fif.gz")


def auto_sphere():
    """Compare both programs with the series, on the sphere that MNE fits to sample."""
    info = sample_info()
    ball = mne.make_sphere_model("auto", "auto", info)
    info = mne.pick_info(info, mne.pick_types(info, eeg=True, exclude=[]))
    src = mne.setup_volume_source_space(sphere=ball, pos=15.0)
    moved = info.copy()
    for channel in moved["chs"]:
        for point in channel["loc"][:6].reshape(2, 3):
            offset = point - ball["r0"]
            point[:] = ball["r0"] + ball.radius * offset / np.linalg.norm(offset)
    radii, values = ([layer[k] for layer in ball["layers"]] for k in ("rad", "sigma"))
    feet, points = [c["loc"][:3] for c in moved["chs"]], src[0]["rr"][src[0]["vertno"]]
    exact = eeg_sphere(feet, points, radii, values, center=ball["r0"])
    for name, program, channels in (
        ("mne_fem", mne_fem, info),
        ("MNE, moved", mne, moved),
        ("MNE", mne, info),
    ):
        gain = program.make_forward_solution(channels, None, src, ball)["sol"]["data"]
        errors = source_errors(gain - gain.mean(axis=0), exact - exact.mean(axis=0))
        print(f"{name}: {summary(errors)} over {len(points)} sources")


def runs(count=5):
    """Time head positions in sample, shared and one by one."""
    info, trans = sample_info(), data_folder() / "sample/sample-trans.fif"
    bem = data_folder() / "subjects/sample/bem/sample-5120-5120-5120-bem.fif"
    infos = [info.copy() for _ in range(count)]
    for i, one in enumerate(infos):
        one["dev_head_t"]["trans"][2, 3] += 1e-3 * i
    mne_fem.make_transfer(info, trans, bem)  # compiles
    times = [time.perf_counter()]
    for _ in mne_fem.make_transfers(infos, trans, bem):
        pass
    times.append(time.perf_counter())
    for one in infos:
        mne_fem.make_transfer(one, trans, bem)
    shared, alone = np.diff([*times, time.perf_counter()])
    print(f"{count} runs: {shared:.1f} s, {shared / alone:.2f} of the time one by one")


PARTS = (auto_sphere, runs)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for part in PARTS:
        flag = "--" + part.__name__.replace("_", "-")
        parser.add_argument(flag, action="store_true", help=part.__doc__)
    args = parser.parse_args()
    mne.set_log_level("error")
    warnings.simplefilter("ignore", RuntimeWarning)
    for part in PARTS:
        if getattr(args, part.__name__):
            part()
