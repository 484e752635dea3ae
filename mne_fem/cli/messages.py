"""The library's errors and warnings, as the command line gives them."""

import sys


def say(kind: str, message: object) -> None:
    """Print an error or a warning."""
    print(f"mne-fem: {kind}: {str(message) or type(message).__name__}", file=sys.stderr)
