"""Time and memory from a nine-tissue segmentation to a Forward, beside MNE's BEM.

Each job runs in a process of its own, after a small one has compiled the kernels.
"""

import argparse
import logging
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import mne
import nibabel
import numpy as np

import mne_fem
from mne_fem.validation.layouts import point_sources, sensor_info
from tests.benchmarks.tables import print_table
from tests.real_volumes import data_folder, ernie_electrodes


def ernie_job(resolution, method):
    """Return the seconds for 76 electrodes and 20,000 sources, and each stage's."""
    data = data_folder()
    path = data / "segmentations/ernie_tissues.nii.gz"
    image, rng = nibabel.load(path), np.random.default_rng(0)
    voxels = rng.choice(np.argwhere(np.asarray(image.dataobj) == 2), 20_000, False)
    voxels = voxels + rng.uniform(-0.5, 0.5, voxels.shape)
    src = point_sources(1e-3 * nibabel.affines.apply_affine(image.affine, voxels))
    info = sensor_info(ernie_electrodes(data), np.empty((0, 12)), np.empty(0))
    stages = {}

    def note(record):
        if hasattr(record, "stage"):
            stages[record.stage] = f"{record.seconds:.1f} s"
        if hasattr(record, "iterations"):
            stages["Iterations"] = max(record.iterations)
        return record.levelno > logging.INFO

    mne.utils.logger.addFilter(note)
    start = time.perf_counter()
    model = mne_fem.make_volume_model(path, "simnibs", resolution=resolution)
    meshing = time.perf_counter() - start
    forward = mne_fem.make_forward_solution(
        info, None, src, model, method=method, verbose=True
    )
    stages.update(
        {"Head model": f"{meshing:.1f} s", "Sources kept": forward["nsource"]}
    )
    return time.perf_counter() - start, stages


def bem_job():
    """Return the seconds that MNE takes for the standard job."""
    data = data_folder()
    surfaces = mne.read_bem_surfaces(
        data / "subjects/sample/bem/sample-5120-5120-5120-bem.fif"
    )
    inner = {"rr": 1e3 * surfaces[-1]["rr"], "tris": surfaces[-1]["tris"]}
    src = mne.setup_volume_source_space(None, pos=5, mindist=2, surface=inner)
    info = mne.io.read_info(data / "sample/sample-ave.fif.gz")
    start = time.perf_counter()
    bem = mne.make_bem_solution(surfaces)
    mne.make_forward_solution(
        info, data / "sample/sample-trans.fif", src, bem, n_jobs=2
    )
    return time.perf_counter() - start, {}


def _measured(job, *args):
    mne.set_log_level("WARNING")
    seconds, stages = job(*args)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024), stages


def run(job, *args):
    """Return a job's seconds, peak bytes and stages."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, job, *args).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fine", action="store_true", help="add the 1 mm model")
    parser.add_argument(
        "--method", choices=["cg", "dg"], default="cg", help="dg adds DG at 2 mm"
    )
    parser.add_argument("--no-bem", action="store_true", help="leave out MNE's BEM")
    options = parser.parse_args()
    methods = dict.fromkeys(["cg", options.method])
    for method in methods:
        run(ernie_job, 5, method)
    jobs = [(2, method) for method in methods] + [(1, "cg")] * options.fine
    results = {
        f"ernie, {h} mm, {method}": run(ernie_job, h, method) for h, method in jobs
    }
    titles = list(results["ernie, 2 mm, cg"][2])
    stages = [("Stage", *results)]
    stages += [
        (t, *(found[2].get(t, "") for found in results.values())) for t in titles
    ]
    if not options.no_bem:
        results["MNE's BEM, standard job"] = run(bem_job)
    base = results["ernie, 2 mm, cg"][0]
    rows = [("Job", "Time, s", "Against 2 mm", "Peak, GB")]
    for name, (seconds, peak, _) in results.items():
        rows.append(
            (name, f"{seconds:.1f}", f"{seconds / base:.2f}", f"{peak / 1e9:.2f}")
        )
    print_table("From the files to a Forward", rows)
    print_table("By stage", stages)


if __name__ == "__main__":
    main()
