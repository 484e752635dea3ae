"""``python -m mne_fem`` is the ``mne-fem`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
