"""A small, quick template for tests."""

import atexit
import shutil
import tempfile
from functools import cache

import mne

import mne_fem
from mne_fem.formats.template import fsaverage_scalp


@cache
def toy_template():
    """Return keywords of `make_template_model`. All tests share one mesh of it."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    subject = mne_fem.datasets.make_toy_template(folder)
    return dict(subject=subject, subjects_dir=folder, spacing="oct4", resolution=14)


def own_size():
    """Return the model, trans and sources of the toy template, unscaled."""
    marks = dict(zip(("lpa", "nasion", "rpa"), fsaverage_scalp()[1], strict=True))
    montage = mne.channels.make_dig_montage(**marks, coord_frame="mri")
    info = mne.create_info(1, 1.0).set_montage(montage)
    return mne_fem.make_template_model(info, **toy_template())
