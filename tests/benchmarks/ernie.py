"""Time and memory of hexahedra from a nine-tissue segmentation, beside MNE's BEM.

Each job runs in a process of its own, after a small one has compiled the kernels.
"""

import argparse
import time

import nibabel
import numpy as np

import mne_fem
from mne_fem.validation.layouts import point_sources, sensor_info
from tests.benchmarks.jobs import bem_job, run
from tests.benchmarks.tables import print_table
from tests.real_data import data_folder
from tests.real_volumes import ernie_electrodes
from tests.stages import logged_stages


def ernie_job(resolution, method):
    """Return the seconds for 76 electrodes and 20,000 sources, and each stage's."""
    data = data_folder()
    path = data / "segmentations/ernie_tissues.nii.gz"
    image, rng = nibabel.load(path), np.random.default_rng(0)
    voxels = rng.choice(np.argwhere(np.asarray(image.dataobj) == 2), 20_000, False)
    voxels = voxels + rng.uniform(-0.5, 0.5, voxels.shape)
    src = point_sources(1e-3 * nibabel.affines.apply_affine(image.affine, voxels))
    info = sensor_info(ernie_electrodes(data), np.empty((0, 12)), np.empty(0))
    start = time.perf_counter()
    model = mne_fem.make_volume_model(
        path, "simnibs", resolution=resolution, node_shift="fit"
    )
    meshing = time.perf_counter() - start
    with logged_stages() as stages:
        forward = mne_fem.make_forward_solution(info, None, src, model, method=method)
    seconds = time.perf_counter() - start
    counts = {
        "Iterations": max(stages.pop("Iterations")),
        "Unknowns": stages.pop("Unknowns"),
        "Sources": forward["nsource"],
    }
    stages["Head model"] = meshing
    return seconds, {name: f"{value:.1f} s" for name, value in stages.items()} | counts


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
