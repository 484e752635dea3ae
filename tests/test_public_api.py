"""What was released keeps working: names, signatures and flags may only grow.

``python -m tests.test_public_api`` adds what is new to ``fixtures/public-api.json``.
A deliberate break is deleted from that file, with its upgrade step in the changelog.
"""

import argparse
import inspect
import json
from pathlib import Path

import pytest

import mne_fem
from mne_fem.cli import make_parser

PINS = Path(__file__).parent / "fixtures" / "public-api.json"
MODULES = ("datasets", "validation", "viz")


def public_names():
    names = {n: getattr(mne_fem, n) for n in mne_fem.__all__ if n not in MODULES}
    for name in MODULES:
        module = getattr(mne_fem, name)
        names |= {f"{name}.{n}": getattr(module, n) for n in module.__all__}
    return names


def parameters(function):
    """Return each parameter's kind, its place if it has one, and its default."""
    found = {}
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if not p.name.startswith("_"):
            found[p.name] = {"kind": p.kind.name.lower()}
            if p.kind is p.POSITIONAL_OR_KEYWORD:
                found[p.name]["place"] = place
            if p.default is not p.empty:
                found[p.name]["default"] = repr(p.default)
    return found


def flags(parser):
    found = {}
    for action in parser._actions:
        for flag in action.option_strings:
            found[flag] = {"nargs": action.nargs}
            found[flag] |= {f"choice {choice}": True for choice in action.choices or ()}
            if not action.required:
                found[flag]["default"] = repr(action.default)
    return found


def current_api():
    api = {}
    for name, thing in public_names().items():
        api[name] = parameters(thing)
        if inspect.isclass(thing):
            for member in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
                if not member.startswith("_"):
                    value = getattr(thing, member, None)
                    method = inspect.isfunction(value)
                    api[f"{name}.{member}"] = parameters(value) if method else {}
    parser = make_parser()
    api["mne-fem"] = flags(parser)
    (commands,) = (
        a for a in parser._actions if isinstance(a, argparse._SubParsersAction)
    )
    for name, command in commands.choices.items():
        api[f"mne-fem {name}"] = flags(command)
    return api


def breaks(pinned, current):
    """List what would stop a program that was written against the pinned API."""
    found = []
    for name, arguments in pinned.items():
        if name not in current:
            found.append(f"{name} is gone")
            continue
        for argument, facts in arguments.items():
            now = current[name].get(argument, {})
            if facts.get("kind") == "keyword_only" and "place" in now:
                now = now | {"kind": "keyword_only"}  # it may be given by name still
            if not facts.items() <= now.items():
                found.append(f"{name}: {argument} is gone or has changed")
        for argument, facts in current[name].items():
            optional = "default" in facts or facts.get("kind", "").startswith("var")
            if argument not in arguments and not optional:
                found.append(f"{name}: {argument} is new and required")
    return found


def test_nothing_public_has_gone_or_changed():
    assert breaks(json.loads(PINS.read_text("utf-8")), current_api()) == []


@pytest.mark.parametrize(
    "later, broken",
    [
        (lambda a, b=1, c=2, *, d=3: None, False),
        (lambda a, c=2, b=1: None, True),
        (lambda a, *, b=1: None, True),
        (lambda a, b=2: None, True),
        (lambda a, b=1, *, c: None, True),
        (lambda a: None, True),
    ],
)
def test_the_pin_tells_growth_from_a_break(later, broken):
    pinned = {"f": parameters(lambda a, b=1: None)}
    assert bool(breaks(pinned, {"f": parameters(later)})) == broken


if __name__ == "__main__":
    pins = json.loads(PINS.read_text("utf-8")) if PINS.exists() else {}
    for name, arguments in current_api().items():
        pins[name] = arguments | pins.get(name, {})
    lines = [f"{json.dumps(name)}: {json.dumps(pins[name])}" for name in sorted(pins)]
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
