"""Bad input is refused by name, before any solve."""

import copy

import mne
import numpy as np
import pytest

import mne_fem
from mne_fem.forward.job import Job
from mne_fem.validation.layouts import point_sources
from tests.spheres import INFO, dipoles, sphere
from tests.voxel_spheres import voxel_sphere

SRC = point_sources(dipoles(0.04))


@pytest.fixture(autouse=True)
def _no_solve(monkeypatch):
    monkeypatch.setattr(Job, "solve", lambda *_: pytest.fail("It began to solve."))


def _moved(name, loc):
    info = INFO.copy()
    info["chs"][info.ch_names.index(name)]["loc"][: len(loc)] = loc
    return info


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (dict(info="absent.fif"), FileNotFoundError, "absent.fif"),
        (dict(info={}), TypeError, "mne.Info"),
        (
            dict(info=mne.create_info(3, 100.0)),
            RuntimeError,
            r"No MEG or EEG.*\['misc'\]",
        ),
        (dict(meg=False, eeg=False), RuntimeError, "No MEG or EEG"),
        (dict(trans="absent-trans.fif"), OSError, "absent-trans.fif"),
        (dict(src="absent-src.fif"), OSError, "absent-src.fif"),
        (dict(bem="absent-bem.fif"), FileNotFoundError, "absent-bem.fif"),
        (dict(bem=3), TypeError, "bem must be"),
        (dict(mindist=-1), ValueError, "mindist"),
        (dict(mindist=70), RuntimeError, "No points left.*mindist"),
        (dict(n_jobs=0), ValueError, "n_jobs"),
        (dict(on_inside="no"), ValueError, "on_inside"),
        (dict(solver="lu"), ValueError, "solver must be one of.*amg"),
        (dict(source_model="x"), ValueError, "source_model must be one of.*venant"),
        (dict(source_model=mne_fem.Venant), ValueError, "source_model must be"),
        (dict(order=3), ValueError, "order must be"),
        (dict(method="dg", order=2), ValueError, "not support order=2.*order=1"),
        (dict(method="dg", source_model="venant"), ValueError, "'venant'.*'multipole'"),
        (dict(bem=voxel_sphere(8), order=2), ValueError, "hexahedra.*supported"),
        (dict(src=point_sources(dipoles(0.04) + 1)), RuntimeError, "misses the head"),
        (
            dict(src=point_sources(dipoles(40)), bem=voxel_sphere(8), eeg=False),
            RuntimeError,
            "misses",
        ),
        (dict(info=_moved("EEG 031", [0, 0, 0])), RuntimeError, "location for EEG 031"),
        (dict(info=_moved("EEG 031", [np.nan])), RuntimeError, "location for EEG 031"),
        (
            dict(info=_moved("EEG 031", [0, 0, 92])),
            ValueError,
            r"EEG 031 \(91908.\d mm",
        ),
        (dict(info=_moved("EEG 031", [0, 0, 92e-6])), ValueError, r"EEG 031 \(91.9 mm"),
        (
            dict(info=_moved("EEG 031", [0, 0, 0.092, 1, 0, 0])),
            ValueError,
            "reference of",
        ),
        (
            dict(info=_moved("MAG 002", [np.nan] * 12)),
            RuntimeError,
            "location for MAG 002",
        ),
        (dict(info=_moved("MAG 002", [0] * 12)), RuntimeError, "location for MAG 002"),
        (
            dict(info=_moved("MAG 002", [0, 0, 0.09])),
            RuntimeError,
            "1 MEG sensor .*MAG 002",
        ),
    ],
)
def test_error_names_the_cause(changes, error, message):
    arguments = dict(info=INFO, trans=None, src=SRC, bem=sphere(25)) | changes
    with pytest.raises(error, match=message):
        mne_fem.make_forward_solution(**arguments)


@pytest.mark.parametrize("eeg", [True, False])
def test_a_real_head_needs_a_trans(sample, eeg):
    with pytest.raises(ValueError, match="trans is missing"):
        mne_fem.make_forward_solution(
            sample.info, None, SRC, sample.bem("320-320-320-bem"), eeg=eeg
        )


@pytest.mark.parametrize("meshed", [False, True])
def test_eeg_needs_more_than_one_layer(sample, meshed):
    bem = mne.read_bem_surfaces(sample.bem("1280-bem"))
    bem = mne_fem.make_surface_model(bem, [0.3]) if meshed else bem
    with pytest.raises(RuntimeError, match="1-layer.*eeg=False"):
        mne_fem.make_forward_solution(sample.info, sample.trans, SRC, bem)


@pytest.mark.parametrize("fault", ["open", "cross", "positive and finite"])
def test_broken_bem_is_refused(sample, fault):
    bem = copy.deepcopy(mne.read_bem_surfaces(sample.bem("320-320-320-bem")))
    if fault == "open":
        bem[1]["tris"] = bem[1]["tris"][1:]
    elif fault == "cross":
        bem[2]["rr"] += [0.012, 0, 0]
    else:
        bem[1]["sigma"] = 0.0
    with pytest.raises(ValueError, match=fault):
        mne_fem.make_forward_solution(sample.info, sample.trans, SRC, bem)


def test_a_job_too_large_for_memory_is_refused(monkeypatch):
    model = voxel_sphere(4)
    monkeypatch.setattr("mne_fem._runtime.memory.available_memory", lambda: 2e8)
    with pytest.raises(MemoryError, match=r"GB.*resolution=\d"):
        mne_fem.make_forward_solution(INFO, None, SRC, model, method="dg")
