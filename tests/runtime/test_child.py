import os
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
import psutil
import pytest

from mne_fem._runtime.child import run_script


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Write a script, and afterwards check that its run left nothing behind."""
    temporary = tmp_path / "têmp dir"
    temporary.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.chdir(temporary)
    before = set(psutil.Process().children())

    def write(code):
        path = tmp_path / "scrípt one.py"
        path.write_text(code, "utf-8")
        return path

    yield write
    assert not list(temporary.iterdir())
    assert set(psutil.Process().children()) <= before


def test_arrays_come_back_but_output_and_files_do_not(script, capfd):
    code = (
        "import sys, numpy as np; print('noise'); open('litter', 'w').close();"
        "np.save('b.npy', np.load('a.npy') * int(sys.argv[1]))"
    )
    result = run_script(script(code), "3", {"a.npy": np.arange(3)})
    assert {name: list(value) for name, value in result.items()} == {"b": [0, 3, 6]}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import os; os._exit(139)", "crashed with code 139"),
        ("raise MemoryError('no room')", "MemoryError: no room"),
        ("raise OSError('голова.stl')", "OSError: голова.stl"),
    ],
)
def test_a_failure_becomes_an_error(script, code, message):
    with pytest.raises(ChildProcessError, match=message):
        run_script(script(code), "", {})


def test_a_hang_is_ended(script):
    with pytest.raises(ChildProcessError, match="no result after"):
        run_script(script("import time; time.sleep(60)"), "", {}, timeout=0.2)


@pytest.mark.skipif(sys.platform != "linux", reason="sends signals")
@pytest.mark.parametrize(
    ("sent", "platform"),
    [("SIGINT", "linux"), ("SIGKILL", "linux"), ("SIGKILL", "darwin")],
)
def test_the_child_ends_with_an_unguarded_script(tmp_path, sent, platform):
    started, child, parent = (tmp_path / name for name in ("up", "child.py", "main.py"))
    child.write_text("import sys, time; open(sys.argv[1], 'w'); time.sleep(60)")
    parent.write_text(
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from pathlib import Path\n"
        "from mne_fem._runtime.child import run_script\n"
        f"import mne_fem._runtime.child as c; c._PLATFORM = {platform!r}\n"
        f"run_script(Path({str(child)!r}), {str(started)!r}, {{}})"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, parent], env=environment) as process:
        while not started.exists() and process.poll() is None:
            time.sleep(0.02)
        (running,) = psutil.Process(process.pid).children()
        process.send_signal(getattr(signal, sent))
    for _ in range(200):
        try:
            if running.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.02)
    pytest.fail("The child outlived its parent.")
