"""Build with ``python -m sphinx -W docs docs/_build``. No network is used."""

from sphinx_gallery.sorting import ExplicitOrder

import mne_fem

project = "mne-fem"
copyright = "the mne-fem contributors"
version = release = mne_fem.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "mne-fem"
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 5}

_TUTORIALS = [
    "t1_to_sources.py",
    "bem_to_fem.py",
    "sphere_validation.py",
    "source_models.py",
    "segmentation.py",
    "group_study.py",
    "tissue_effects.py",
    "dipole_fitting.py",
    "implanted_electrodes.py",
    "*",
]
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder(_TUTORIALS),
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}
