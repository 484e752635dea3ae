"""Running compiled libraries that print, leave files, ignore Ctrl-C or can crash.

Each run gets a process and a temporary folder of its own. The process is a plain
script, so it needs no ``__main__`` guard in the user's code and starts quickly.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .arrays import Array

# On Linux the child also asks to be killed when its parent is.
_START = """
import ctypes, runpy, sys
if sys.platform == "linux":
    ctypes.CDLL(None).prctl(1, 9)  # PR_SET_PDEATHSIG, SIGKILL
sys.argv.pop(0)
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def run_script(
    script: Path,
    argument: str,
    files: Mapping[str, Array | bytes],
    timeout: float | None = None,
) -> dict[str, Array]:
    """Run a script among these files, and return the arrays that it saves as .npy.

    Any failure, or more than ``timeout`` seconds, raises ChildProcessError.
    """
    # The child must find the packages that this process found, from another folder.
    paths = os.pathsep.join(str(Path(path).absolute()) for path in sys.path if path)
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory(prefix="mne_fem_") as name:
        folder = Path(name)
        for key, content in files.items():
            if isinstance(content, bytes):
                (folder / key).write_bytes(content)
            else:
                np.save(folder / key, np.ascontiguousarray(content))
        with subprocess.Popen(
            [sys.executable, "-c", _START, str(script.absolute()), argument],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        ) as child:
            try:
                errors = child.communicate(timeout=timeout)[1].decode(errors="replace")
            except subprocess.TimeoutExpired:
                raise ChildProcessError(f"no result after {timeout:.0f} s") from None
            finally:
                child.kill()
                child.wait()
        if child.returncode:
            reason = errors.strip().rpartition("\n")[2].rstrip(".")
            if child.returncode != 1 or not reason:
                reason = f"it crashed with code {child.returncode}"
            raise ChildProcessError(reason)
        saved = [path for path in folder.glob("*.npy") if path.name not in files]
        return {path.stem: np.load(path) for path in saved}
