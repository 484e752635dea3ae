"""Every public function, class and method has an example, and the example works.

Each runs in an empty folder, with only the three imports that docs/api.rst names.
"""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

import mne_fem
from mne_fem.viz.opengl import find_opengl
from tests.test_public_api import public_names


def documented():
    found = public_names()
    for name, thing in list(found.items()):
        if inspect.isclass(thing):
            for member, value in inspect.getmembers(thing, inspect.isfunction):
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = value
    return found


DOCUMENTED = documented()


def faults(name, docstring):
    """Run a docstring's examples, and return what is wrong with them as text."""
    _, *section = re.split(r"^Examples\n-{8}$", docstring, flags=re.MULTILINE)
    names = {"mne": mne, "mne_fem": mne_fem, "np": np}
    test = doctest.DocTestParser().get_doctest("".join(section), names, name, None, 0)
    if not test.examples:
        return f"{name} needs an Examples section with code in it."
    if any(example.options.get(doctest.SKIP) for example in test.examples):
        return f"The example of {name} skips a line."
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE | doctest.FAIL_FAST
    found = []
    doctest.DocTestRunner(verbose=False, optionflags=flags).run(test, out=found.append)
    return "".join(found)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_runs(name, tmp_path, monkeypatch):
    # Not `inspect.getdoc`, with which a class would inherit its parent's example.
    docstring = inspect.cleandoc(DOCUMENTED[name].__doc__ or "")
    if ".screenshot(" in docstring and not find_opengl():
        pytest.skip("OpenGL does not work here.")
    monkeypatch.chdir(tmp_path)
    found = faults(name, docstring)
    plt.close("all")
    if found:
        pytest.fail(found, pytrace=False)


def test_help_shows_types_by_their_short_names():
    expanded = [
        name
        for name, thing in DOCUMENTED.items()
        if re.search(r"ForwardRef|numpy\._typing", str(inspect.signature(thing)))
    ]
    assert not expanded, "Add `from __future__ import annotations` to their modules."


@pytest.mark.parametrize(
    "docstring, fault",
    [
        ("Add.", "needs an Examples section"),
        ("Add.\n\nExamples\n--------\nSee the tutorial.", "needs an Examples section"),
        ("Add.\n\nExamples\n--------\n>>> 1 + 1\n3", "Expected"),
        ("Add.\n\nExamples\n--------\n>>> info", "NameError"),
        ("Add.\n\nExamples\n--------\n>>> info  # doctest: +SKIP", "skips"),
    ],
)
def test_a_missing_or_wrong_example_is_caught(docstring, fault):
    assert fault in faults("add", docstring)
