"""The options that name recordings, their electrodes and their sources."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .electrodes import read_group
from .options import given, path, read

if TYPE_CHECKING:
    from mne import Info, SourceSpaces, Transform
    from mne.channels import DigMontage

    from ..head.model import HeadModel
    from ..study.inputs import Inputs


def add_sensors(parser: ArgumentParser, required: bool) -> None:
    """Add the options that name sensors and sources."""
    add = parser.add_argument_group("sensors and sources").add_argument
    for flag, text in (
        ("--meas", "a recording, alone or in BIDS, or a FIF file with the sensors"),
        ("--trans", "the head to mri transform, or 'fsaverage' (default: fit one)"),
        ("--src", "the source space"),
    ):
        needed = required and flag == "--meas"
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
        help="where the electrodes are, and the contacts of bipolar channels: a "
        "standard montage's name, 10-05, a file of positions, or a recording with them",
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
    found: dict[str, Any] = {"meg": not args.eegonly, "eeg": not args.megonly}
    found |= given(args, "ignore_ref", "on_inside")
    if args.electrodes is not None:
        found["electrodes"] = [read_group(words) for words in args.electrodes]
    return found


def read_cap(text: str | None) -> "DigMontage | list[str] | None":
    """Read ``--montage``."""
    from ..forward.coregistration.caps import as_montage

    return None if text is None else as_montage(text)


def read_sensors(
    args: Namespace, runs: Sequence[Path] = ()
) -> "tuple[list[Inputs], SourceSpaces | None]":
    """Return the recordings with their montage and trans, and ``--src`` if given."""
    import mne

    from ..formats.bids.recordings import read_recording
    from ..forward.mne_private import mri_to_head
    from ..study.inputs import inputs_of

    with mne.use_log_level("error"):
        if str(args.trans) == "fsaverage":
            trans = mri_to_head("fsaverage")
        else:
            trans = read(mri_to_head, args.trans, "--trans")
        src = read(mne.read_source_spaces, args.src, "--src")
    cap, found = read_cap(args.montage), []
    for name, flag in [(args.meas, "--meas"), *((run, "--runs") for run in runs)]:
        if recording := read(
            lambda file: read_recording(file, cap is None), name, flag
        ):
            inputs = inputs_of(
                recording, True, trans, not args.eegonly, not args.megonly
            )
            found.append(inputs if cap is None else inputs._replace(montage=cap))
    return found, src


def on_head(
    args: Namespace,
    recordings: Sequence["Inputs"],
    model: "HeadModel",
    checked: bool = True,
) -> "tuple[list[Info], list[Transform]]":
    """Return each recording's info and trans, as `coregister` gives them."""
    from ..forward.coregistration.coregister import place_sensors
    from ..forward.coregistration.scalp import Scalp
    from ..head.head import head_of
    from ..head.model import of_subject

    head = head_of(model)
    if args.subjects_dir is not None or head.subjects_dir is None:
        head = of_subject(head, head.subject, args.subjects_dir)
    infos, frames = [], []
    for inputs in recordings:
        given = inputs.keywords(Scalp(head).folder)
        scalp = Scalp(head, given.pop("fiducials", None))
        info, trans = place_sensors(inputs.info, scalp, **given, checked=checked)
        infos.append(info)
        frames.append(trans)
    return infos, frames
