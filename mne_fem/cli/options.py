"""Options that several commands share, and the files that they name."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from .electrodes import read_group, read_montage

if TYPE_CHECKING:
    from mne import Info, SourceSpaces, Transform

_T = TypeVar("_T")
_METHOD = ("source_model", "method", "order", "solver", "n_jobs")


def path(text: str) -> Path:
    """Expand a leading tilde, which the shell leaves in ``--out=~/x``."""
    return Path(text).expanduser()


def add_method(parser: ArgumentParser) -> None:
    """Add the options that choose the numerical method."""
    add = parser.add_argument_group("numerical method").add_argument
    add(
        "--source-model",
        metavar="NAME",
        help="auto (default), multipole, venant, partial_integration, "
        "localized_subtraction, subtraction or projected_subtraction",
    )
    add("--method", choices=("cg", "dg"), help="continuous (default) or discontinuous")
    add("--order", type=int, choices=(1, 2), help="linear or quadratic elements")
    add(
        "--solver", choices=("amg", "ic", "jacobi"), help="preconditioner (default amg)"
    )
    add("-j", "--n-jobs", type=int, metavar="N", help="threads (default: every core)")


def method(args: Namespace) -> dict[str, Any]:
    """Return the keywords for those options of `add_method` that were given."""
    return given(args, *_METHOD)


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Return the options that were given, so that the library's defaults hold."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def add_sensors(parser: ArgumentParser, required: bool) -> None:
    """Add the options that name sensors and sources."""
    add = parser.add_argument_group("sensors and sources").add_argument
    for flag, text in (
        ("--meas", "a recording, or any FIF file with the sensors' positions"),
        ("--trans", "the head to mri transform, or 'fsaverage'"),
        ("--src", "the source space"),
    ):
        needed = required and flag != "--src"
        add(flag, type=path, metavar="FILE", required=needed, help=text)


def add_channels(parser: ArgumentParser) -> None:
    """Add the options that choose among the channels."""
    group = parser.add_argument_group("channels")
    add, only = group.add_argument, group.add_mutually_exclusive_group().add_argument
    only("--megonly", action="store_true", help="leave out the electrodes")
    only("--eegonly", action="store_true", help="leave out MEG")
    add("--ignore-ref", action="store_true", help="ignore MEG reference channels")
    add(
        "--on-inside",
        choices=("raise", "warn", "ignore"),
        help="what to do about MEG sensors inside the head (default: raise)",
    )
    add(
        "--montage",
        metavar="FILE",
        help="the contacts of bipolar channels: a recording that still has them, a "
        "file of positions, or a standard montage's name",
    )
    add(
        "--electrodes",
        action="append",
        nargs="+",
        metavar=("CONTACTS", "KEY=VALUE"),
        help="give a cap, grid or shaft a size, as in 'LT diameter=0.8 length=2', with "
        "lengths in mm and impedance in ohm; repeat it for each",
    )


def channels(args: Namespace) -> dict[str, Any]:
    """Return the keywords for the options of `add_channels`."""
    kinds = {"meg": not args.eegonly, "eeg": not args.megonly}
    found = kinds | given(args, "ignore_ref", "on_inside")
    if args.montage is not None:
        import mne

        found["montage"] = args.montage
        if args.montage not in mne.channels.get_builtin_montages():
            found["montage"] = read(read_montage, path(args.montage), "--montage")
    if args.electrodes is not None:
        found["electrodes"] = [read_group(words) for words in args.electrodes]
    return found


def read_info(name: Path) -> "Info":
    """Return the channels of a recording."""
    import mne

    if name.name.lower().endswith((".fif", ".fif.gz")):
        return mne.io.read_info(name)
    return mne.io.read_raw(name).info


def read_sensors(
    args: Namespace,
) -> "tuple[Info | None, Transform | None, SourceSpaces | None]":
    """Return the info, trans and src, with None for what was not given."""
    import mne

    from ..forward.mne_private import mri_to_head

    if str(args.trans) == "fsaverage":
        trans = mri_to_head("fsaverage")
    else:
        trans = read(mri_to_head, args.trans, "--trans")
    info = read(read_info, args.meas, "--meas")
    return info, trans, read(mne.read_source_spaces, args.src, "--src")


def read(reader: Callable[[Path], _T], name: Path | None, flag: str) -> _T | None:
    """Read a file, and name the option in any error."""
    import mne

    if name is None:
        return None
    if not name.exists():
        raise FileNotFoundError(f"{flag}: there is no file {name}.")
    try:
        with mne.use_log_level("error"):
            return reader(name)
    except Exception as error:  # on a foreign file, MNE's readers fail in many ways
        raise ValueError(f"{flag}: cannot read {name} ({error}).") from error


def add_overwrite(parser: ArgumentParser) -> None:
    """Add the permission to replace files."""
    parser.add_argument(
        "--overwrite", action="store_true", help="replace existing files"
    )


def check_output(name: Path | None, overwrite: bool, *endings: str) -> None:
    """Refuse a file that cannot be written, before any work is done for it."""
    if name is None:
        return
    if not name.name.endswith(endings):
        raise ValueError(f"The name of {name} must end in {' or '.join(endings)}.")
    if name.is_dir():
        raise IsADirectoryError(f"{name} is a folder. Give the name of a file.")
    if name.exists() and not overwrite:
        raise FileExistsError(f"{name} exists. Pass --overwrite to replace it.")
    if not (name.parent.is_dir() and os.access(name.parent, os.W_OK)):
        raise OSError(f"Cannot write {name}: its folder is missing or read-only.")


def write(name: Path, overwrite: bool, writer: Callable[[Path], object]) -> None:
    """Write a file whole or not at all, and say so."""
    import mne

    from ..formats.hdf5 import atomic_path

    with atomic_path(name, overwrite) as draft, mne.use_log_level("error"):
        writer(draft)
    print(f"Wrote {name}")


def draw_off_screen() -> None:
    """Keep Matplotlib from looking for a display."""
    import matplotlib

    matplotlib.use("Agg")
