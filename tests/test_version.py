"""The version names the commit, however the package reaches a user."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = ("pyproject.toml", "README.md", "LICENSE", ".gitattributes")


def run(*words, cwd, **variables):
    command, env = list(map(str, words)), os.environ | variables
    return subprocess.check_output(command, cwd=cwd, env=env, text=True).strip()


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository with the package's build files and one commit, at a known time."""
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("This needs a clone.")
    folder = tmp_path_factory.mktemp("clone")
    (folder / "mne_fem").mkdir()
    for name in (*FILES, "mne_fem/_version.py"):
        shutil.copy(ROOT / name, folder / name)
    git = "git", "-c", "user.name=a", "-c", "user.email=a@example.org"
    run(*git, "init", "-q", cwd=folder)
    run(*git, "add", ".", cwd=folder)
    run(
        *git,
        "commit",
        "-qm",
        "a",
        cwd=folder,
        GIT_COMMITTER_DATE="2026-03-04T06:06:07+01",
    )
    return folder


@pytest.mark.parametrize("route", ["wheel", "sdist", "archive", "url"])
def test_the_version_follows_the_commit(clone, route, tmp_path):
    source = f"git+{clone.as_uri()}"
    if route == "archive":
        run(
            "git",
            "archive",
            "--prefix=a/",
            "-o",
            source := tmp_path / "a.tgz",
            "HEAD",
            cwd=clone,
        )
    elif route != "url":
        run(
            sys.executable,
            "-m",
            "hatchling",
            "build",
            "-t",
            route,
            "-d",
            tmp_path,
            cwd=clone,
        )
        (source,) = tmp_path.iterdir()
    site, options = tmp_path / "site", "-q --no-deps --no-index --no-build-isolation"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        *options.split(),
        "-t",
        site,
        source,
        cwd=tmp_path,
    )
    program = "from mne_fem._version import version; print(version())"
    found = run(sys.executable, "-S", "-c", program, cwd=site, PYTHONPATH="")
    commit = run("git", "rev-parse", "HEAD", cwd=clone)
    assert found.endswith(f".20260304050607+g{commit[:12]}")
    assert (site / f"mne_fem-{found}.dist-info").is_dir()
