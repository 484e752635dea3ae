"""The documentation keeps up with the package."""

import re
import shlex
from pathlib import Path

import mne_fem
from mne_fem.cli import make_parser

DOCS = Path(__file__).parents[1] / "docs"
MODULES = ("datasets", "validation", "viz")


def test_the_api_page_lists_every_public_name():
    public = set(mne_fem.__all__) - set(MODULES)
    for module in MODULES:
        public |= {f"{module}.{name}" for name in getattr(mne_fem, module).__all__}
    page = (DOCS / "api.rst").read_text("utf-8")
    assert set(re.findall(r"^   ([\w.]+)$", page, re.MULTILINE)) == public


def test_the_commands_in_the_manual_parse():
    page = (DOCS / "reference/commands.rst").read_text("utf-8").replace("\\\n", "")
    lines = re.findall(r"\$ mne-fem (.*)", page)
    commands = {make_parser().parse_args(shlex.split(line)).run for line in lines}
    assert len(commands) == 5
