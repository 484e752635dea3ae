"""The rules of docs/architecture.rst that import-linter cannot check."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import mne_fem

ROOT = Path(mne_fem.__file__).parent
REPOSITORY = Path(__file__).parents[1]
PAGE = (REPOSITORY / "docs/architecture.rst").read_text("utf-8")
# Of named tuples and of IPython: public, in spite of their underscores.
PUBLIC = {"_make", "_replace", "_fields", "_asdict", "_repr_html_"}


def test_no_import_circle_even_through_functions():
    graph = grimp.build_graph("mne_fem", cache_dir=None)
    imports = {m: graph.find_modules_directly_imported_by(m) for m in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) > 100


def private_names(paths):
    """Return the private attributes that these files define, and those they read."""
    defined, read = set(PUBLIC), set()
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.FunctionDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.Attribute):
                (defined if isinstance(node.ctx, ast.Store) else read).add(node.attr)
    return defined, {name for name in read if name[0] == "_" and name[:2] != "__"}


def test_no_package_reads_the_private_fields_of_another():
    for package in (path.parent for path in ROOT.glob("*/__init__.py")):
        paths = set(package.rglob("*.py")) - {package / "mne_private.py"}
        defined, read = private_names(paths)
        assert read <= defined, package.name


def test_every_path_on_the_page_exists():
    paths = re.findall(r"``([\w/]+(?:/|\.pyi?|\.toml))``", PAGE)
    assert len(paths) > 50
    gone = [p for p in paths if not ((ROOT / p).exists() or (REPOSITORY / p).exists())]
    assert not gone, "Correct these in docs/architecture.rst"


def test_the_page_names_every_folder():
    folders = {path.parent.relative_to(ROOT) for path in ROOT.glob("*/**/*.py")}
    unnamed = [folder for folder in folders if f"``{folder.as_posix()}/``" not in PAGE]
    assert folders and not unnamed, "Add these to the parts in docs/architecture.rst"


def test_names_are_in_the_files_that_the_page_gives():
    pairs = re.findall(r"``([A-Z]\w+)``\s+in\s+``([\w/]+\.py)``", PAGE)
    assert len(pairs) > 10
    for name, path in pairs:
        source = (ROOT / path).read_text("utf-8")
        assert re.search(rf"^(class )?{name}\b", source, re.MULTILINE), (name, path)


def test_no_test_imports_from_the_benchmarks():
    for path in (REPOSITORY / "tests").rglob("*.py"):
        if path.parent.name != "benchmarks":
            text = path.read_text("utf-8")
            assert not re.search(r"^ *(from|import) tests.benchmarks", text, re.M), path
