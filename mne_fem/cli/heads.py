"""The options that describe a head, and the model that they make."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne_fem

from .options import given, path

if TYPE_CHECKING:
    from ..head.model import HeadModel
    from ..head.tissue import Conductivity, Tissue

_SUBJECT = ("subject", "subjects_dir")
# Each kind of input, in the order in which it is looked for, and its options.
_TAKES = {
    "volume": (
        "tissues",
        "conductivity",
        "resolution",
        "elements",
        "node_shift",
        *_SUBJECT,
    ),
    "mesh": ("tissues", "conductivity", "unit", *_SUBJECT),
    "simnibs": ("conductivity", *_SUBJECT),
    "surfaces": ("conductivity", "resolution", "unit", "repair", *_SUBJECT),
    "bem": _SUBJECT,
    "subject": (
        "subjects_dir",
        "conductivity",
        "aseg",
        "cortex",
        "skull",
        "resolution",
        "repair",
    ),
}


def add_head(parser: ArgumentParser) -> None:
    """Add the options that describe a head."""
    add = parser.add_argument_group("the head (one of these)").add_argument
    add("-s", "--subject", help="a FreeSurfer subject")
    add("--surfaces", nargs="+", type=path, metavar="FILE", help="closed surfaces")
    add("--volume", nargs="+", type=path, metavar="FILE", help="labels, or maps")
    add("--mesh", type=path, metavar="FILE", help="a Gmsh, VTK or MATLAB mesh")
    add("--simnibs", type=path, metavar="DIR", help="a SimNIBS m2m folder")
    add("--bem", type=path, metavar="FILE", help="a BEM file, or a saved model")
    add = parser.add_argument_group("how it is made").add_argument
    add("-d", "--subjects-dir", type=path, metavar="DIR", help="default: $SUBJECTS_DIR")
    add_subject_options(add)
    add(
        "--tissues",
        nargs="+",
        metavar="SPEC",
        help="for --volume and --mesh: simnibs, charm, spm, fieldtrip or brainstorm, "
        "or for each label, or its name in the file, "
        "LABEL:NAME:S/M, with :sources added where dipoles may lie, or LABEL:air",
    )
    add("--elements", choices=("tetrahedra", "hexahedra"), help="for --volume")
    add("--node-shift", type=_shift, metavar="F", help="hexahedra: fit, or 0 to 0.49")
    add("--refine", type=float, metavar="FACTOR", help="so many times the unknowns")
    add("--unit", choices=("auto", "m", "cm", "mm"), help="of --surfaces and --mesh")


def add_subject_options(add: Callable[..., object]) -> None:
    """Add the options that a FreeSurfer subject's head takes."""
    add(
        "--conductivity",
        nargs="+",
        type=_conductivity,
        metavar="S/M",
        help="one per layer from the inside out, or NAME=VALUE for some tissues; "
        "RADIAL/TANGENTIAL for an anisotropic shell",
    )
    add("--resolution", type=float, metavar="MM", help="the size of the elements")
    flag: dict[str, Any] = {"action": "store_true", "default": None}
    either: dict[str, Any] = {"action": BooleanOptionalAction}
    add("--aseg", help="take CSF, grey and white matter from the aseg", **either)
    add("--cortex", help="take the cortex from its surfaces", **either)
    add(
        "--skull",
        nargs="+",
        metavar="t1",
        help="where a subject's skull and scalp come from: t1, bem, or the file or "
        "files of a segmentation (default: the best that the subject has)",
    )
    add("--repair", help="mend surfaces that cross or have small faults", **flag)


def subject_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords for the options of `add_subject_options`."""
    return _parsed(given(args, *_TAKES["subject"][1:]))


def _parsed(options: dict[str, Any]) -> dict[str, Any]:
    if "conductivity" in options:
        options["conductivity"] = _conductivities(options["conductivity"])
    if words := options.get("skull"):
        names = [
            w.lower() if w.lower() in ("t1", "bem") else str(path(w).absolute())
            for w in words
        ]
        options["skull"] = names[0] if len(names) == 1 else names
    return options


def make_head(args: Namespace) -> "HeadModel":
    """Build the model that the options describe."""
    model = _build(args)
    return model if args.refine is None else model.refined(args.refine)


def _build(args: Namespace) -> "HeadModel":
    kind = next((kind for kind in _TAKES if getattr(args, kind) is not None), None)
    if kind is None:
        raise ValueError(f"Name a head with one of {', '.join(map(_flag, _TAKES))}.")
    options = given(args, *_TAKES, *sum(_TAKES.values(), ()))
    source = options.pop(kind)
    if stray := [_flag(name) for name in options if name not in _TAKES[kind]]:
        raise ValueError(f"{_flag(kind)} does not go with {' or '.join(stray)}.")
    needed = {"volume": "tissues", "mesh": "tissues", "surfaces": "conductivity"}
    if kind in needed and needed[kind] not in options:
        raise ValueError(f"{_flag(kind)} needs {_flag(needed[kind])}.")
    if "tissues" in options:
        options["tissues"] = _tissues(options["tissues"])
    options = _parsed(options)
    if kind == "bem":
        return read_head(source, args.subject, args.subjects_dir)
    if kind == "simnibs":
        kind, options["tissues"] = "mesh", "simnibs"
    if kind == "volume" and len(source) == 1:
        source = source[0]
    return getattr(mne_fem, f"make_{kind.removesuffix('s')}_model")(source, **options)


def read_head(
    name: Path, subject: str | None, subjects_dir: Path | None = None
) -> "HeadModel":
    """Read a saved model or a BEM, which learns its subject if it has none."""
    from ..builders.from_bem import as_head_model
    from ..head.head import head_of
    from ..head.model import as_model, of_subject
    from ..head.provenance import recorded

    saved = name.suffix.lower() in (".h5", ".hdf5")  # it has its own record
    model = as_head_model(name) if saved else recorded(as_head_model)(name)
    if subject is None or subject == model.subject:
        return model
    if model.subject is not None:
        raise ValueError(
            f"{name} is the head of {model.subject!r}, not of --subject {subject!r}."
        )
    return as_model(of_subject(head_of(model), subject, subjects_dir))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _shift(text: str) -> float | str:
    try:
        return text if text == "fit" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not fit or a number") from None


def _value(text: str) -> Any:
    numbers = tuple(map(float, text.split("/")))
    return numbers[0] if len(numbers) == 1 else numbers


def _conductivity(text: str) -> tuple[str, "Conductivity"]:
    name, _, value = text.rpartition("=")
    try:
        return name, _value(value)
    except ValueError:
        raise ArgumentTypeError(
            f"{text!r} is not like 0.3, 0.004/0.04 or skull=0.01"
        ) from None


def _conductivities(
    entries: list[tuple[str, "Conductivity"]],
) -> list["Conductivity"] | dict[str, "Conductivity"]:
    names = [name for name, _ in entries]
    if not any(names):
        return [value for _, value in entries]
    if not all(names) or len(set(names)) < len(names):
        raise ValueError("--conductivity: name every value, each once, or name none.")
    return dict(entries)


def _tissues(specs: list[str]) -> "str | dict[int | str, Tissue | None]":
    if len(specs) == 1 and ":" not in specs[0]:
        return specs[0]
    tissues: dict[int | str, Tissue | None] = {}
    for spec in specs:
        text, *fields = spec.split(":")
        label = int(text) if text.strip().lstrip("+-").isdecimal() else text
        try:
            if label in tissues:
                raise ValueError("its label is given twice")
            if fields == ["air"]:
                tissues[label] = None
                continue
            if len(fields) < 2 or fields[2:] not in ([], ["sources"]):
                raise ValueError("expected LABEL:NAME:S/M[:sources] or LABEL:air")
            tissue = mne_fem.Tissue(fields[0], _value(fields[1]), len(fields) == 3)
            tissues[label] = tissue
        except ValueError as error:
            raise ValueError(f"--tissues: cannot use {spec!r}: {error}") from error
    return tissues
