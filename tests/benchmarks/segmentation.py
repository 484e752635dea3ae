"""What a head from a T1 costs in many heads, by the measures of `anatomy`.

BrainWeb's heads and their T1s are simulations (`brainweb`). A head "from the T1 alone"
is `make_subject_model` of what `make_subject` writes. After any change to
``mne_fem/anatomy``, look at the pictures that ``--sheet`` writes to the working folder.
"""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import mne
import nibabel
import numpy as np
from matplotlib.figure import Figure
from mne.transforms import apply_trans
from nibabel.processing import resample_from_to
from scipy import ndimage
from scipy.spatial import KDTree

import mne_fem
from mne_fem.anatomy.morphology import bounding_box
from mne_fem.builders.mri.aseg import brain_tissues
from mne_fem.builders.mri.segmentation import label_scan
from mne_fem.formats.images import scanner_to_mri
from tests.benchmarks import anatomy, brainweb
from tests.benchmarks.tables import percent, print_table, run_parts
from tests.benchmarks.template import _ernie_cap
from tests.real_data import data_folder

TEMPLATE = data_folder() / "subjects/fsaverage6"
# The truth's conductivities: with a skull of one tissue, and with all of them.
FIVE = dict(white=0.126, grey=0.275, csf=1.654, skull=0.01, scalp=0.465)
SEVEN = FIVE | dict(skull=0.008, spongy_bone=0.025, blood=0.6)
# Each real T1 and the labels of its brain. FreeSurfer made those with "aparc".
REAL = {
    "ernie": ("segmentations/ernie_t1.nii.gz", "segmentations/ernie_aseg.nii.gz"),
    "sample_ecog": ("subjects/sample_ecog/mri/T1.mgz", "t1/sample_ecog_aparc+aseg.mgz"),
    "dark_skull": ("t1/dark_skull_t1.mgz", "t1/dark_skull_aparc+aseg.mgz"),
    "layered_scalp": (
        "t1/layered_scalp_t1.nii.gz",
        "t1/layered_scalp_aparc+aseg.nii.gz",
    ),
    **{
        name: (f"t1/{name}_t1.nii.gz", f"t1/{name}_aseg.nii.gz")
        for name in ("bright_marrow", "child", "old")
    },
}


def _person(case):
    """Return a head's electrodes, fiducials and sources, and its true lead field."""
    if case != "ernie":
        return brainweb.person(*case)
    own = SimpleNamespace(info=anatomy.ernie_info(), rr=anatomy.ernie_sources())
    own.cap, own.marks = _ernie_cap()
    own.gain = anatomy.true_lead_field(brainweb.RESOLUTION)
    return own


def _truth(case):
    """Return a head's T1, its true aseg, and its `_person`."""
    if case == "ernie":
        return anatomy.ernie("t1"), anatomy.ernie("aseg"), _person(case)
    return *brainweb.head(*case)[::2], _person(case)


def _cell(model, person, to_mri=None):
    to_mri = np.eye(4) if to_mri is None else to_mri
    trans, rr = mne.Transform("head", "mri", to_mri), apply_trans(to_mri, person.rr)
    gain = anatomy.lead_field(model, person.info, trans, rr)
    scan = anatomy.scan_errors(gain, person.gain, person.rr).mean()
    return f"{scan:.2f} ({percent(anatomy.median_error(gain, person.gain))})"


def given_brain(case):
    """Score all of `segment_head`'s tissues, around the true brain."""
    t1, aseg, person = _truth(case)
    image = mne_fem.segment_head(t1, aseg)
    return _cell(
        mne_fem.make_volume_model(image, "simnibs", resolution=brainweb.RESOLUTION),
        person,
    )


def t1_alone(case, choices=(SEVEN, FIVE)):
    """Yield the score of the subject from a bare T1, with each choice of tissues."""
    t1, _, person = _truth(case)
    with tempfile.TemporaryDirectory() as root:
        mne_fem.make_subject("one", root, t1=t1, template=TEMPLATE)
        to_mri = scanner_to_mri("one", root) @ np.diag([1e3, 1e3, 1e3, 1])
        for values in choices:
            model = mne_fem.make_subject_model(
                "one", root, conductivity=values, resolution=brainweb.RESOLUTION
            )
            yield _cell(model, person, to_mri)


def template(case):
    """Score the template, fitted to a head's electrodes and fiducials."""
    person = _person(case)
    marks = dict(zip(("lpa", "nasion", "rpa"), person.marks, strict=True))
    montage = mne.channels.make_dig_montage(person.cap, **marks)
    info = mne.create_info(list(person.cap), 1e3, "eeg").set_montage(montage)
    model, trans, _ = mne_fem.make_template_model(
        info, subject=TEMPLATE.name, subjects_dir=TEMPLATE.parent, spacing=25
    )
    to_head = mne.channels.compute_native_head_t(montage)["trans"]
    return _cell(model, person, trans["trans"] @ to_head)


def _table(title, cases):
    rows = [("Head", "True brain", "T1 alone", "T1 alone, five tissues", "Template")]
    for case in cases:
        name = case if case == "ernie" else brainweb.name_of(*case)
        rows.append((name, given_brain(case), *t1_alone(case), template(case)))
    print_table(f"{title}: scan in mm (error in %)", rows)


def held_out():
    """The lead fields of BrainWeb's heads on which nothing was chosen."""
    _table("Held out", brainweb.HELD_OUT)


def tuning():
    """The lead fields of ernie and of BrainWeb's other heads."""
    _table("Tuning", ["ernie", *brainweb.TUNING])


def _dice(first, second):
    return f"{2 * (first & second).sum() / (first.sum() + second.sum()):.3f}"


def _own_label(scan, parcels):
    """Return the share of carried vertices whose nearest cortex has their label."""
    voxels, hits = np.argwhere(parcels > 1000), []
    tree = KDTree(apply_trans(scan.affine, voxels))
    for first, side in ((1000, "lh"), (2000, "rh")):
        paths = (TEMPLATE / f"surf/{side}.{name}" for name in ("white", "pial"))
        middle = sum(mne.read_surface(path)[0] for path in paths) / 2
        labels = nibabel.freesurfer.read_annot(TEMPLATE / f"label/{side}.aparc.annot")[
            0
        ]
        cortex = (labels > 0) & (labels != 4)  # not the medial wall or the callosum
        nearest = voxels[tree.query(scan.carry(middle[cortex]))[1]]
        hits.append(parcels[*nearest.T] == first + labels[cortex])
    return np.concatenate(hits).mean()


def _draw(row, t1, labels):
    box = bounding_box(np.isin(labels, (1, 2)), 28)
    t1, labels = t1[box] / np.median(t1[labels == 1]), labels[box]
    centre = np.argwhere(labels == 1).mean(axis=0).astype(int)
    outlines = {
        "c": range(1, 10),
        "y": (1, 2, 3, 7, 8, 9),
        "r": (1, 2, 3, 9),
        "g": (1, 2),
    }
    for axes, axis, shift in zip(row, (0, 0, 1, 2), (3, 32, 0, -28), strict=True):
        under, over = (v.take(centre[axis] + shift, axis).T for v in (t1, labels))
        axes.imshow(under.clip(0, 1.4) ** 0.7, "gray", origin="lower")
        for color, own in outlines.items():
            mask = ndimage.gaussian_filter(1.0 * np.isin(over, own), 0.6)
            axes.contour(mask, [0.5], colors=color, linewidths=0.6)
        axes.set_axis_off()


def sheet():
    """Each real T1 alone: its brain's Dice, its carried labels, and its slices."""
    rows = [("Scan", "Brain", "White", "Grey", "Vertices in their label, %")]
    for name, paths in REAL.items():
        t1, aseg = (
            nibabel.squeeze_image(nibabel.load(data_folder() / p)) for p in paths
        )
        scan = label_scan(t1, None, TEMPLATE)
        grid = scan.aseg.shape, scan.affine
        values, theirs = (
            np.asarray(resample_from_to(image, grid, order=order).dataobj)
            for image, order in ((t1, 1), (aseg, 0))
        )
        a, b = brain_tissues(scan.aseg), brain_tissues(theirs)
        carried = percent(_own_label(scan, theirs)) if "aparc" in paths[1] else ""
        scores = _dice(a > 0, b > 0), _dice(a == 1, b == 1), _dice(a == 2, b == 2)
        rows.append((name, *scores, carried))
        figure = Figure(figsize=(20, 5), layout="constrained")
        _draw(figure.subplots(1, 4), values, scan.labels)
        figure.savefig(Path(f"sheet-{name}.png"))
    print_table("Dice against each scan's aseg", rows)


if __name__ == "__main__":
    run_parts(__doc__, [held_out, tuning], [sheet])
