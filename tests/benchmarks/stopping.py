"""The stopping rule: the solver's own error, and that a finer mesh is always better.

    python -m tests.benchmarks.stopping [solver] [detailed] [spheres] [standard]

``standard`` needs the fine reference of `shell_reference`, and makes it if need be.
"""

import sys
from functools import partial
from unittest.mock import patch

import mne
import numpy as np

import mne_fem
from mne_fem.core import stopping
from mne_fem.validation import eeg_sphere, layouts, meg_sphere
from tests.benchmarks import shell_reference
from tests.benchmarks.detailed import ernie_job, patient_job
from tests.benchmarks.jobs import standard_job
from tests.benchmarks.tables import print_table
from tests.real_data import gain_errors
from tests.stages import logged_stages

SPHERES = {  # radii in mm, conductivities, the sources' radius and resolutions
    "three shells, 40 mm": (
        (29, 33, 40),
        (0.33, 0.01, 0.43),
        24,
        (4, 3, None, 1.4, 1),
    ),
    "four shells, 92 mm": (
        (78, 80, 86, 92),
        (0.33, 1.79, 0.01, 0.43),
        70,
        (None, 3.5, 2.5),
    ),
}
HEADER = ["Unknowns", "Iterations", "EEG", "MEG"]


def _row(job, exact):
    """Return the job's size, and its median and largest errors in percent."""
    with logged_stages() as stages:
        forward = job()
    errors = gain_errors(forward["info"], forward["sol"]["data"], exact, (50, 100))
    figures = ("{:.2g} / {:.2g}".format(*pair) for pair in errors.values())
    return [f"{stages['Unknowns']:,}", max(stages["Iterations"]), *figures]


def solver():
    job = standard_job()
    with patch.object(stopping, "_RTOL", 1e-7):
        exact = mne_fem.make_forward_solution(*job)["sol"]["data"]
    rows = [["Tolerance", *HEADER]]
    for rtol in stopping._RTOL * np.array([3, 1, 0.3]):
        with patch.object(stopping, "_RTOL", rtol):
            row = _row(lambda: mne_fem.make_forward_solution(*job), exact)
        rows.append([f"{rtol:.0e}", *row])
    print_table("The solver's error in the standard job, median / largest, %", rows)


def detailed():
    jobs = {"sample_ecog": patient_job, "ernie": partial(ernie_job, meg=True)}
    rows = [["Head", *HEADER]]
    for name, job in jobs.items():
        make, *given = job()
        solve = partial(mne_fem.make_forward_solution, *given, make())
        with patch.object(stopping, "_RTOL", 3e-6):
            exact = solve()["sol"]["data"]
        rows.append([name, *_row(solve, exact)])
    print_table("The solver's error with a cortex, median / largest, %", rows)


def _in_sphere(radii, sigma, depth, resolution):
    radii, points = np.divide(radii, 1e3), 1e-3 * depth * layouts.spiral(200)[:, ::-1]
    electrodes, coils = (
        radii[-1] * layouts.spiral(32),
        1.25 * radii[-1] * layouts.spiral(10),
    )
    info = layouts.sensor_info(electrodes, *layouts.vector_magnetometers(coils))
    meg = meg_sphere(coils.repeat(3, 0), np.tile(np.eye(3), (10, 1)), points)
    exact = np.vstack([meg, eeg_sphere(electrodes, points, radii, sigma)])
    model = mne_fem.make_sphere_model(radii, sigma, resolution=resolution)
    src = layouts.point_sources(points)
    return _row(lambda: mne_fem.make_forward_solution(info, None, src, model), exact)


def spheres():
    for name, (*head, resolutions) in SPHERES.items():
        rows = [[r or "default", *_in_sphere(*head, r)] for r in resolutions]
        print_table(f"{name}, median / largest, %", [["Resolution", *HEADER], *rows])


def standard():
    exact, rows = shell_reference.load(), [["Resolution", "Unknowns", "EEG", "MEG"]]
    for resolution in None, 5, 4.2, 3.1, 2.2:
        size, gain = shell_reference.solve(resolution)[1]
        errors = gain_errors(shell_reference.channels(), gain, exact, (50, 95, 100))
        figures = ("{:.2g} / {:.2g} / {:.2g}".format(*e) for e in errors.values())
        rows.append([resolution or "default", size, *figures])
    print_table("The standard job, median / 95th percentile / largest, %", rows)


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    for name in sys.argv[1:] or ("solver", "detailed", "spheres", "standard"):
        globals()[name]()
