"""Finding a template."""

import os

import mne
import pytest

from mne_fem.datasets import make_toy_template
from mne_fem.formats.template import template_folder


def test_a_template_is_a_name_or_a_folder(tmp_path):
    folder = tmp_path / make_toy_template(tmp_path)
    assert template_folder(folder.name, tmp_path) == folder
    assert template_folder(folder) == template_folder(f"{folder}/") == folder
    with pytest.raises(FileNotFoundError, match="no such folder"):
        template_folder(tmp_path / "absent")


def test_fetching_fsaverage_leaves_the_configuration_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    monkeypatch.setenv("MNE_DATA", str(tmp_path / "data"))
    monkeypatch.delenv("SUBJECTS_DIR", raising=False)
    monkeypatch.setattr(
        "mne.datasets._fsaverage.base._manifest_check_download", lambda **_: None
    )
    assert template_folder("fsaverage").is_relative_to(tmp_path / "data")
    assert mne.get_config("SUBJECTS_DIR") is None and "SUBJECTS_DIR" not in os.environ
