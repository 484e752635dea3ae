"""BrainWeb's labelled heads (Aubert-Broche et al. 2006), and T1s simulated from them.

The truth is a head's own labels at 1 mm, as SimNIBS's tissues, over a plain neck. A T1
is the mean of its labels' intensities at 0.5 mm, with a blur, a bias field and noise.
Constants are chosen on `TUNING`, and figures are reported on `HELD_OUT`.
"""

import os
import pickle
import tempfile
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
from scipy import ndimage

import mne_fem
from mne_fem.anatomy.components import fill_holes, largest
from mne_fem.anatomy.morphology import closing, dilate, distance, opening
from mne_fem.anatomy.resampling import resample_labels
from mne_fem.validation.layouts import sensor_info
from tests.benchmarks.anatomy import lead_field
from tests.real_data import data_folder
from tests.simulated_t1 import with_bias, with_noise

# By label: air, CSF, grey, white, fat, muscle, skin, skull, vessels, the tissue round
# fat, dura and marrow.
TISSUES = np.uint8([0, 3, 2, 1, 5, 5, 5, 7, 9, 5, 7, 8])
CONTRASTS = {
    "bright fat": [0, 0.2, 0.64, 1, 1.8, 0.55, 0.7, 0.06, 0.5, 1.0, 0.5, 0.9],
    "suppressed fat": [0, 0.12, 0.56, 1, 0.4, 0.55, 0.65, 0.06, 0.7, 0.5, 0.45, 0.15],
    "low contrast": [0, 0.35, 0.76, 1, 1.5, 0.7, 0.75, 0.1, 0.55, 1.0, 0.6, 1.2],
}
# Each head's subject, contrast and change.
TUNING = [
    ("05", "bright fat", ""),
    ("18", "suppressed fat", ""),
    ("41", "low contrast", "atrophy"),
    ("46", "bright fat", "thin skull"),
]
HELD_OUT = [
    ("06", "bright fat", "atrophy"),
    ("38", "suppressed fat", "thin skull"),
    ("44", "low contrast", ""),
    ("50", "bright fat", ""),
]
RESOLUTION = 3  # mm
_NECK, _AIR = 50, 8  # mm under the labels, and around them
_SHRINKAGE = 0.06  # of an atrophied brain's size, towards its base
_THIN = 3.5  # mm of bone over the vault


def cached(name, make):
    """Keep a result in ``MNE_FEM_BENCHMARK_CACHE``."""
    default = Path(tempfile.gettempdir()) / "mne-fem-benchmarks"
    path = Path(os.environ.get("MNE_FEM_BENCHMARK_CACHE", default)) / f"{name}.pickle"
    if not path.is_file():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def name_of(subject, contrast, change):
    return ", ".join(filter(None, (subject, contrast, change)))


def head(subject, contrast, change):
    """Return the T1, the true labels and the true brain's aseg, as images."""
    made = cached(
        name_of(subject, contrast, change), lambda: _make(subject, contrast, change)
    )
    *volumes, affine = made
    return [nibabel.Nifti1Image(values, affine) for values in volumes]


def _make(subject, contrast, change):
    path = data_folder() / f"brainweb/subject{subject}_crisp_v.mnc.gz"
    image = nibabel.as_closest_canonical(nibabel.load(path))
    fine = np.ascontiguousarray(np.rint(np.asarray(image.dataobj)), np.uint8)
    if change:
        {"atrophy": _shrink_brain, "thin skull": _thin_skull}[change](fine)
    halve = nibabel.affines.from_matvec(2 * np.eye(3), [0.5] * 3)
    shape = tuple(n // 2 for n in fine.shape)
    labels = resample_labels(TISSUES[fine], halve, shape)
    table, t1 = np.float32(CONTRASTS[contrast]), np.zeros(shape, np.float32)
    for i, j, k in np.ndindex(2, 2, 2):
        t1 += table[fine[i::2, j::2, k::2]] / 8

    margins = (_AIR, _AIR), (_AIR, _AIR), (_NECK, _AIR)
    labels, t1 = np.pad(labels, margins), np.pad(t1, margins)
    section = np.pad(labels[..., _NECK + 1 : _NECK + 2] > 0, ((20,), (20,), (0,)))
    neck = opening(fill_holes(closing(section, 15)), 15)[20:-20, 20:-20, 0]
    labels[neck, : _NECK + 1], t1[neck, : _NECK + 1] = 5, table[5]
    labels[~largest(labels > 0)] = 0
    t1 = with_noise(with_bias(ndimage.gaussian_filter(t1, 0.45), 0.3), 0.03)
    affine = (
        image.affine
        @ halve
        @ nibabel.affines.from_matvec(np.eye(3), [-_AIR, -_AIR, -_NECK])
    )
    return t1, labels, _aseg(labels, affine), affine


def _aseg(labels, affine):
    """Name the true white and grey matter after fsaverage's nearest part."""
    template = nibabel.load(data_folder() / "subjects/fsaverage6/mri/aseg.mgz")
    to_template = np.linalg.solve(template.affine, affine)
    parts = resample_labels(np.asarray(template.dataobj), to_template, labels.shape)
    far = ~np.isin(parts, (3, 42, 8, 47, 16))
    parts = parts[*ndimage.distance_transform_edt(far, None, False, True)]
    grey = np.where(parts == 16, np.uint8(8), parts)
    white = np.select([parts == n for n in (3, 42, 8, 47)], [2, 41, 7, 46], 16)
    return np.select([labels == 1, labels == 2], [white, grey]).astype(np.uint8)


def _doubled(mask):
    return mask.repeat(2, 0).repeat(2, 1).repeat(2, 2)


def _shrink_brain(fine):
    """Leave several mm more of CSF over the vault."""
    brain = np.isin(fine, (2, 3))
    cranium = _doubled(fill_holes(closing(brain[::2, ::2, ::2], 4)))
    base = np.array(fine.shape) * [0.5, 0.5, 0.15]
    places = [
        np.rint(at + (np.arange(n) - at) / (1 - _SHRINKAGE)).clip(0, n - 1).astype(int)
        for at, n in zip(base, fine.shape, strict=True)
    ]
    moved = (fine * brain)[np.ix_(*places)]
    fine[brain] = 1
    room = (moved > 0) & (cranium | (fine == 1))
    fine[room] = moved[room]


def _thin_skull(fine):
    """Turn the outside of the vault into scalp, and its marrow into compact bone."""
    coarse = fine[::2, ::2, ::2]
    inside = np.isin(coarse, (1, 2, 3, 8)) & dilate(np.isin(coarse, (2, 3)), 8)
    beyond = _doubled(distance(fill_holes(closing(inside, 4)), 8) > _THIN)
    vault = np.isin(fine, (7, 11)) & (np.arange(fine.shape[2]) > 0.4 * fine.shape[2])
    fine[vault] = np.where(beyond, np.uint8(5), np.uint8(7))[vault]


def person(subject, contrast, change):
    """Return a head's electrodes and fiducials, its sources, and their true gain."""

    def solve():
        labels = head(subject, contrast, change)[1]
        model = mne_fem.make_volume_model(labels, "simnibs", resolution=RESOLUTION)
        placed = mne_fem.place_montage("biosemi64", model).get_positions()
        marks = np.array([placed[name] for name in ("lpa", "nasion", "rpa")])
        grey = np.argwhere(np.asarray(labels.dataobj) == 2)
        voxels = np.random.default_rng(0).choice(grey, 20_000, False)
        rr = 1e-3 * nibabel.affines.apply_affine(labels.affine, voxels)
        cap = _on_skin(placed["ch_pos"], labels)
        return cap, marks, rr, lead_field(model, _info(cap), None, rr)

    cap, marks, rr, gain = cached(name_of(subject, "gain", change), solve)
    return SimpleNamespace(cap=cap, marks=marks, info=_info(cap), rr=rr, gain=gain)


def _info(cap):
    return sensor_info(np.array([*cap.values()]), np.empty((0, 12)), np.empty(0))


def _on_skin(cap, image):
    """Leave out electrodes on a marker, or on skin that is labelled as bone."""
    labels = np.asarray(image.dataobj)
    skin = dilate(opening(closing(labels > 0, 2), 10), 4)
    skin &= ~dilate(np.isin(labels, (7, 8)), 2)
    to_voxels = np.linalg.inv(image.affine)
    return {
        name: point
        for name, point in cap.items()
        if skin[
            *np.rint(nibabel.affines.apply_affine(to_voxels, 1e3 * point)).astype(int)
        ]
    }
