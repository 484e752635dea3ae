"""The version, which names the commit: ``0.2.<its time in UTC>+g<its hash>``.

A later commit has a higher version, with no tag to keep. The build runs this file too,
so it imports nothing of the package's.
"""

import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

_SERIES = "0.2"
_ARCHIVED = "$Format:%ct %H$"  # `git archive` fills this in; see .gitattributes
_ROOT = Path(__file__).parents[1]


def _commit() -> str | None:
    """Return the commit's time and hash, in a source archive or a clone."""
    if not _ARCHIVED.startswith("$"):
        return _ARCHIVED
    # A copy that pip put into another project's repository has its metadata beside it.
    if (_ROOT / ".git").exists() and not any(_ROOT.glob("mne_fem-*.dist-info")):
        with suppress(OSError, subprocess.CalledProcessError):
            return subprocess.check_output(
                ["git", "log", "-1", "--no-show-signature", "--format=%ct %H"],
                cwd=_ROOT,
                text=True,
                stderr=subprocess.DEVNULL,
            )
    return None


def version() -> str:
    """Return the version of the commit, or else the one that pip installed."""
    if (commit := _commit()) is None:
        from importlib import metadata

        with suppress(metadata.PackageNotFoundError):
            return metadata.version("mne-fem")
        return f"{_SERIES}+unknown"
    seconds, name = commit.split()
    time = datetime.fromtimestamp(int(seconds), UTC)
    return f"{_SERIES}.{time:%Y%m%d%H%M%S}+g{name[:12]}"
