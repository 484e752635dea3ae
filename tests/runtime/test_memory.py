"""The memory that is available respects a container's or a batch job's limit."""

import pytest

from mne_fem._runtime import memory


@pytest.mark.parametrize("controller", ["", "memory"])
def test_the_tightest_limit_above_the_process_counts(tmp_path, monkeypatch, controller):
    limit, used, cached = memory._CGROUP_FILES[controller]
    for group, value in (("job", "5000"), ("job/step", "max")):
        (folder := tmp_path / controller / group).mkdir(parents=True)
        (folder / limit).write_text(value)
        (folder / used).write_text("3000")
        (folder / "memory.stat").write_text(f"anon 2500\n{cached} 500\n")
    (tmp_path / "own").write_text(f"0:{controller}:/job/step\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.available_memory() == 2500
