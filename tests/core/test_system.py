"""Threads, block widths and the memory check hold for every client of the system."""

import threading

import mne
import pytest

import mne_fem
from mne_fem._runtime import threads
from mne_fem._runtime.lanes import SLIM
from mne_fem.core import system
from mne_fem.solvers import batches
from mne_fem.validation import layouts
from tests.folded_heads import folded_info, folded_model, folded_sources
from tests.spheres import dipoles
from tests.voxel_spheres import voxel_sphere

COILS = layouts.vector_magnetometers(0.117 * layouts.spiral(22))
INFO = layouts.sensor_info(0.092 * layouts.spiral(9)[1:], *COILS)  # none on bone
SRC = layouts.point_sources(dipoles(0.05, 1))
CLIENTS = {
    "few": lambda m, **k: mne_fem.make_forward_solution(INFO, None, SRC, m, **k),
    "transfer": lambda m, **k: mne_fem.make_transfer(INFO, None, m, **k),
    "runs": lambda m, **k: list(mne_fem.make_transfers([INFO], None, m, **k)),
    "jacobian": lambda m, **k: mne_fem.make_conductivity_jacobian(
        INFO, None, SRC, m, "skull", **k
    ),
    "family": lambda m, **k: mne_fem.make_forward_family(
        INFO, None, SRC, m, {"skull": (0.01, 0.0101)}, tolerance=5, meg=False, **k
    ),
    "estimate": lambda m, **k: mne_fem.estimate_error(INFO, None, SRC, m, **k),
}


class Enough(Exception):
    """Ends a job once it has shown what a test looks for."""


@pytest.mark.parametrize("client", CLIENTS)
def test_discontinuous_elements_get_slim_blocks_through_joblib(client, monkeypatch):
    solve = batches.solve

    def watched(preconditioner, b, *rest):
        if isinstance(preconditioner, system.CellMultigrid):
            raise Enough(b.shape[-1], threading.current_thread().name)
        return solve(preconditioner, b, *rest)

    monkeypatch.setattr(batches, "solve", watched)
    with pytest.raises(Enough) as caught:
        CLIENTS[client](voxel_sphere(8), method="dg", n_jobs=2)
    width, thread = caught.value.args
    assert width == SLIM and "ThreadPoolExecutor" not in thread


@pytest.mark.parametrize("client", CLIENTS)
def test_a_job_that_does_not_fit_is_refused_before_it_assembles(client, monkeypatch):
    model = voxel_sphere(8)
    monkeypatch.setenv("MNE_FEM_MEMORY_GB", "0.005")
    monkeypatch.setattr(system.System, "_assembled", lambda _: pytest.fail("It began."))
    with pytest.raises(MemoryError, match="A solve for"):
        CLIENTS[client](model)


def test_slim_blocks_are_counted_as_less_memory():
    discretization = system.Discretization(
        voxel_sphere(8)._head, mne_fem.Venant(), "cg", 1
    )
    sensors = mne_fem.make_transfer(INFO, None, voxel_sphere(8))._solved.matrix.sensors
    dg = system.replace(discretization, method=mne_fem.DiscontinuousGalerkin())
    slim, wide = (system.System(dg, name, 1).memory(sensors) for name in ("amg", "ic"))
    assert slim < wide / 2


def test_one_job_means_one_thread_in_a_head_with_partial_volumes(monkeypatch):
    sizes, pool = [], threads.ThreadPoolExecutor
    model = folded_model(4.0).with_conductivity({"white": 0.15})  # nothing is cached
    monkeypatch.setattr(
        threads, "ThreadPoolExecutor", lambda n: sizes.append(n) or pool(n)
    )
    monkeypatch.setattr(threads.joblib, "cpu_count", lambda: 4)
    src, trans = layouts.point_sources(folded_sources(3)), mne.Transform("head", "mri")
    mne_fem.make_forward_solution(folded_info(), trans, src, model, n_jobs=1)
    assert max(sizes, default=1) == 1


def test_narrow_blocks_are_counted_as_less_memory(monkeypatch):
    matrix = mne_fem.make_transfer(INFO, None, voxel_sphere(8))._solved.matrix
    own = system.System(matrix.discretization, "amg", 1)
    wide = own.memory(matrix.sensors)
    monkeypatch.setattr(batches, "_LARGE", 0)
    assert wide - own.memory(matrix.sensors) == pytest.approx(700 / 2)
