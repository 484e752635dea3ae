"""A place for compiled kernels where neither the install nor the home is writable.

Numba refuses to define a cached function that it has no folder for. Ours can do
without one, but MNE's cannot, so this must run before they are imported.
"""

import atexit
import os
import shutil
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path


def _writable(folder: Path) -> bool:
    """Tell whether a folder can be written to, or made."""
    nearest = next((p for p in (folder, *folder.parents) if os.path.lexists(p)), folder)
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)  # noqa: PTH112


def _has_a_place() -> bool:
    """Tell whether one of the folders that Numba tries will do."""
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 (a user may have no home)
    own = {
        "darwin": home / "Library" / "Caches",
        "win32": os.environ.get("LOCALAPPDATA", home),
    }.get(sys.platform, os.environ.get("XDG_CACHE_HOME", home / ".cache"))
    shared = filter(None, (os.environ.get("NUMBA_CACHE_DIR"), own))
    specs = filter(None, map(find_spec, ("mne", "mne_fem")))
    return any(_writable(Path(str(folder))) for folder in shared) or all(
        _writable(Path(spec.origin or "").parent / "__pycache__") for spec in specs
    )


def provide_cache() -> None:
    """If Numba has no folder, give it a private one until the process ends."""
    if _has_a_place():
        return
    try:
        folder = tempfile.mkdtemp(prefix="mne_fem_cache_")
    except OSError:  # nothing at all is writable, so MNE must compile nothing
        os.environ.setdefault("MNE_USE_NUMBA", "false")
        return
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["NUMBA_CACHE_DIR"] = folder
    if numba := sys.modules.get("numba"):
        numba.config.reload_config()
