"""A report can be shared: it has no face and no folder's name."""

import mne
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import mne_fem
from mne_fem.viz import add_to_report
from mne_fem.viz.face import find_face


@pytest.fixture(scope="module")
def model(sample):
    return mne_fem.make_subject_model(
        "sample", sample.subjects_dir, conductivity=[0.3, 0.006, 0.3], resolution=20
    )


def test_the_face_has_the_nasion_and_not_the_brain(model, sample):
    face = find_face(model._head)
    fiducials = np.array([point["r"] for point in sample.info["dig"][:3]])
    nasion = mne.transforms.apply_trans(mne.read_trans(sample.trans), fiducials[1])
    assert nasion @ face.normal > face.offset
    assert (model._head.inner_skull.vertices @ face.normal < face.offset).all()


def test_a_report_shows_no_face_and_no_folder(model, sample, tmp_path, monkeypatch):
    monkeypatch.delenv("SUBJECTS_DIR", raising=False)
    image, report = sample.subjects_dir / "sample/mri/T1.mgz", mne.Report()
    add_to_report(report, model, sample.evoked, sample.trans, image=image)
    report.save(tmp_path / "report.html", open_browser=False)
    text = (tmp_path / "report.html").read_text("utf-8")
    assert str(sample.subjects_dir.parent) not in text

    pictures = {}
    monkeypatch.setattr(report, "add_figure", lambda f, t, **_: pictures.update({t: f}))
    spreads, areas = [], []
    for face in (False, True):
        add_to_report(report, model, image=image, face=face)
        (canvas := FigureCanvasAgg(pictures["Slices"])).draw()
        sagittal = pictures["Slices"].axes[0].transData
        (left, low), (right, high) = sagittal.transform([[60, -60], [110, 5]]).astype(
            int
        )
        spreads.append(
            np.ptp(np.array(canvas.buffer_rgba())[::-1][low:high, left:right, 0])
        )
        areas.append(np.sum(pictures.get("Cut", 255) < 255))
    assert spreads[0] == 0 and spreads[1] > 100
    assert areas[0] <= 0.9 * areas[1]
