"""The check on memory counts the vectors that the job will really use."""

import mne
import pytest

import mne_fem
from mne_fem.core import solving
from mne_fem.validation import layouts
from tests.spheres import dipoles
from tests.voxel_spheres import voxel_sphere

COILS = layouts.vector_magnetometers(0.117 * layouts.spiral(22))
INFO = layouts.sensor_info(0.092 * layouts.spiral(9), *COILS)
SRC = layouts.point_sources(dipoles(0.05, 1))
DG = dict(method="dg", n_jobs=1)


@pytest.fixture
def model(monkeypatch):
    """A head with just the room for discontinuous elements' slim vectors."""
    model, needs = voxel_sphere(8), []
    with monkeypatch.context() as patch:
        patch.setattr(solving, "check_memory", lambda n, b, **_: needs.append(n * b))
        mne_fem.make_transfer(INFO, None, model, **DG)

    def check(n, each, **_):
        if n * each > max(needs):
            raise MemoryError("no room")

    monkeypatch.setattr(solving, "check_memory", check)
    return model


@pytest.mark.parametrize(
    "call",
    [
        lambda m: mne_fem.make_conductivity_jacobian(INFO, None, SRC, m, **DG),
        lambda m: mne_fem.estimate_error(INFO, None, SRC, m, **DG),
        lambda m: mne_fem.make_transfer(INFO, None, m, solver="ic", **DG),
        lambda m: mne_fem.make_transfers([INFO], None, m, solver="ic", **DG),
    ],
)
def test_jobs_with_wide_vectors_are_refused(model, call, monkeypatch):
    monkeypatch.setattr(solving, "_preconditioner", lambda *_: pytest.fail("It began."))
    with pytest.raises(MemoryError, match="no room"):
        call(model)


def test_a_few_dipoles_are_then_solved_by_channel(model):
    with mne.utils.catch_logging(verbose=True) as log:
        mne_fem.make_forward_solution(INFO, None, SRC, model, **DG)
    assert "75 channels" in (text := log.getvalue())
    assert "solved for each of" not in text


def test_a_real_shortage_is_not_met_by_starting_again(monkeypatch):
    starts = []

    def fail(*_):
        starts.append(1)
        raise MemoryError("out of memory")

    monkeypatch.setattr(solving, "_preconditioner", fail)
    with pytest.raises(MemoryError, match="out of memory"):
        mne_fem.make_forward_solution(INFO, None, SRC, voxel_sphere(8))
    assert len(starts) == 1
