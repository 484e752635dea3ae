"""Two subjects of the toy template: one from a T1, and one with no MRI."""

import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation, translation

import mne_fem
from mne_fem.subject import from_scan
from tests.templates import toy_template


@pytest.fixture(scope="session")
def root(tmp_path_factory):
    """A folder of subjects, with a space and an accent in its name."""
    root, toy = tmp_path_factory.mktemp("mes têtes"), toy_template()
    shutil.copytree(Path(toy["subjects_dir"], toy["subject"]), root / "toy")
    for path in (root / "toy").glob("bem/*.fif"):
        path.rename(path.with_name(path.name.replace(toy["subject"], "toy")))
    return root


@pytest.fixture(scope="session")
def scanned(root):
    """A smaller, turned copy of the template, scanned off centre with other axes."""
    moved = translation(12, -25, 40) @ rotation(0.15, -0.05, 0.1)
    moved = moved @ np.diag([0.72, 0.76, 0.74, 1])
    toy = nibabel.load(root / "toy/mri/T1.mgz")
    t1 = nibabel.Nifti1Image(7 * np.float32(toy.dataobj), moved @ toy.affine)
    t1 = t1.as_reoriented([[1, -1], [2, 1], [0, -1]]).slicer[:125, :, 3:]
    scans = []

    def label_scan(*args, real=from_scan.label_scan):
        scans.append(real(*args))
        return scans[0]

    with patch.object(from_scan, "label_scan", label_scan), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        folder = mne_fem.make_subject("scanned", root, t1=t1, template="toy")
    center = apply_trans(t1.affine, np.divide(t1.shape, 2))
    affine = translation(*-center) @ moved
    affine[:3, 3] /= 1e3
    return SimpleNamespace(
        name="scanned",
        folder=folder,
        t1=t1,
        scan=scans[0],
        moved=moved,
        affine=affine,  # from the template's "mri" frame, m
        slack=5,  # mm, for the registration
    )


@pytest.fixture(scope="session")
def fitted(root):
    """The template, fitted to the digitised points of a narrow, sheared head."""
    stretch = np.array([[0.86, 0.02, 0], [0.02, 0.95, 0.03], [0, 0.03, 0.9]])
    info = digitised(root, np.block([[stretch, np.zeros((3, 1))], [np.eye(4)[3]]]))[0]
    folder = mne_fem.make_subject("fitted", root, info=info, template=root / "toy")
    template = mne_fem.make_template_model(
        info, subject="toy", subjects_dir=root, spacing="oct2"
    )
    affine = np.array(template[0]._head.provenance["template"]["affine"])
    return SimpleNamespace(
        name="fitted",
        folder=folder,
        info=info,
        template=template,
        affine=affine,
        slack=1e-3,
    )


def digitised(root, affine):
    """Return a cap on the template's scalp after this affine, and its true trans."""
    scalp = mne.read_bem_surfaces(root / "toy/bem/toy-head.fif")[0]["rr"]
    points = apply_trans(affine, scalp[scalp[:, 2] > 0][::12])
    marks = mne.io.read_fiducials(root / "toy/bem/toy-fiducials.fif")[0]
    lpa, nasion, rpa = (apply_trans(affine, mark["r"]) for mark in marks)
    names = [f"E{i}" for i in range(len(points))]
    cap = dict(zip(names, points, strict=True))
    montage = mne.channels.make_dig_montage(cap, nasion, lpa, rpa, coord_frame="mri")
    info = mne.create_info(names, 250.0, "eeg").set_montage(montage)
    to_head = mne.channels.compute_native_head_t(montage)
    return info, mne.transforms.invert_transform(to_head)


@pytest.fixture(scope="session", params=["scanned", "fitted"])
def person(request, root):
    """Either subject, with its sources and the truth about them."""
    found = SimpleNamespace(**vars(request.getfixturevalue(request.param)))
    found.where = dict(subject=found.name, subjects_dir=root)
    found.info, found.trans = digitised(root, found.affine)
    found.src = mne.setup_source_space(spacing="oct3", add_dist=False, **found.where)
    white = [mne.read_surface(root / f"toy/surf/{s}.white")[0] for s in ("lh", "rh")]
    found.mni = np.vstack(
        [w[s["vertno"]] for w, s in zip(white, found.src, strict=True)]
    )
    found.points = np.vstack([space["rr"][space["vertno"]] for space in found.src])
    return found
