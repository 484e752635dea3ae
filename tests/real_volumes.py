"""Real heads as label volumes, for tests and benchmarks."""

import mne
import nibabel
import numpy as np

import mne_fem
from mne_fem.validation.layouts import point_sources
from tests.real_data import shared_reference, source_errors


def ernie_electrodes(data):
    """Return the positions of ernie's 76 electrodes, in m."""
    path = data / "segmentations/EEG10-10_UI_Jurak_2007.csv"
    table = np.loadtxt(path, str, delimiter=",")
    return 1e-3 * table[table[:, 0] != "Fiducial", 1:4].astype(float)


def rasterised_sample(data):
    """Return the sample subject's three shells in 1 mm voxels, as FieldTrip labels."""
    import pyvista  # here, to keep it out of the benchmarks' peak memory

    path = data / "subjects/sample/bem/sample-5120-5120-5120-bem.fif"
    shells = [
        pyvista.PolyData.from_regular_faces(
            1e3 * shell["rr"], shell["tris"].astype(int)
        )
        for shell in mne.read_bem_surfaces(path)
    ]
    low = np.floor(shells[0].points.min(axis=0)) - 2
    shape = (np.ceil(shells[0].points.max(axis=0)) + 3 - low).astype(int)
    grid = pyvista.ImageData(dimensions=shape, origin=low)
    labels = sum(s.voxelize_binary_mask(reference_volume=grid)["mask"] for s in shells)
    affine = nibabel.affines.from_matvec(np.eye(3), low)
    return nibabel.Nifti1Image(np.reshape(labels, shape, order="F"), affine)


def volume_errors(data, image, step=1, **options):
    """Return the EEG and MEG errors of the reference's sources deeper than 5 mm.

    Only every ``step``-th channel is used.
    """
    reference = shared_reference()
    deep = reference["depth"] > 0.005
    info = mne.io.read_info(data / "sample/sample-ave.fif.gz")
    info = mne.pick_info(
        info, [info.ch_names.index(n) for n in reference["ch_names"][::step]]
    )
    options = {"node_shift": "fit"} | options
    values = dict(
        zip(("brain", "skull", "scalp"), reference["conductivity"], strict=True)
    )
    forward = mne_fem.make_forward_solution(
        info,
        data / "sample/sample-trans.fif",
        point_sources(reference["rr"][deep]),
        mne_fem.make_volume_model(image, "fieldtrip", conductivity=values, **options),
    )
    expected = reference["gain"][::step, deep]
    both = np.stack([forward["sol"]["data"].reshape(expected.shape), expected])
    types = np.array(info.get_channel_types())
    both[:, types == "grad"] *= 0.02
    eeg = both[:, types == "eeg"] - both[:, types == "eeg"].mean(axis=1, keepdims=True)
    return [source_errors(*eeg), source_errors(*both[:, types != "eeg"])]
