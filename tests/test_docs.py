"""The documentation keeps up with the package."""

import ast
import inspect
import re
import shlex
import textwrap
from operator import attrgetter
from pathlib import Path

import mne_fem
from mne_fem.cli import make_parser

DOCS = Path(__file__).parents[1] / "docs"
BENCHMARKS = Path(__file__).parent / "benchmarks"
PAGES = {path: path.read_text("utf-8") for path in DOCS.rglob("*.rst")}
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
    assert len(commands) == len(make_parser()._subparsers._group_actions[0].choices)


def test_the_examples_call_functions_with_arguments_that_they_take():
    calls = 0
    for page, text in PAGES.items():
        for block in re.findall(r"code-block:: python\n((?:\n|   .*\n)+)", text):
            for node in ast.walk(ast.parse(textwrap.dedent(block), page)):
                name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
                if re.fullmatch(r"mne_fem(\.\w+)+", name):
                    function = attrgetter(name.removeprefix("mne_fem."))(mne_fem)
                    keywords = {k.arg: None for k in node.keywords if k.arg}
                    inspect.signature(function).bind_partial(*node.args, **keywords)
                    calls += 1
    assert calls > 20


def test_the_files_that_the_manual_points_to_exist():
    texts = [*PAGES.values(), *(p.read_text("utf-8") for p in DOCS.parent.glob("*.md"))]
    texts += [p.read_text("utf-8") for p in DOCS.parent.glob("mne_fem/**/*.py")]
    pattern = r"(?<![\w/])(?:docs|mne_fem)/[\w/]+\.(?:rst|pyi?|png)"
    paths = set(re.findall(pattern, "\n".join(texts)))
    assert len(paths) > 10
    assert not [path for path in paths if not (DOCS.parent / path).exists()]


def test_the_benchmarks_that_the_manual_names_have_its_flags():
    pattern = r"-m\s+tests\.benchmarks\.(\w+)((?:\s+--[\w-]+)*)"
    commands = re.findall(pattern, "\n".join(PAGES.values()))
    assert len(commands) > 10
    for name, flags in commands:
        source = (BENCHMARKS / f"{name}.py").read_text("utf-8")
        for flag in flags.split():
            part = flag[2:].replace("-", "_")
            assert f"def {part}(" in source or f'"{flag}"' in source, (name, flag)


def test_what_the_benchmarks_import_from_the_package_exists():
    for path in BENCHMARKS.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mne_fem"):
                module = __import__(node.module, fromlist=[n.name for n in node.names])
                for name in node.names:
                    assert hasattr(module, name.name), (path.name, name.name)
