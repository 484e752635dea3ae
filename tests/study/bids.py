"""A small BIDS data set, written by mne-bids, and FreeSurfer subjects to go with it."""

import json
from functools import cache

import mne
import mne_bids
import nibabel
import numpy as np

import mne_fem
from mne_fem.meshing.tetrahedra.spheres import hull_triangles
from mne_fem.validation.layouts import spiral

C_RAS = np.array([4.0, -25.0, 17.0])  # mm: scanner RAS less surface RAS


@cache
def example():
    """Return the info, trans and BEM of a coarse head, with true fiducials."""
    info, trans, _, bem = mne_fem.datasets.load_fsaverage(n_vertices=150, spacing=60)
    info = mne.pick_info(info, [*range(2, 306, 60), *range(306, 370, 3)])
    marks = {"lpa": (-0.08, 0, 0), "nasion": (0, 0.115, 0), "rpa": (0.083, 0, 0)}
    positions = info.get_montage().get_positions()["ch_pos"]
    info.set_montage(
        mne.channels.make_dig_montage(positions, **marks, coord_frame="head")
    )
    return info, trans, bem


def eeg_info():
    info = example()[0]
    return mne.pick_info(info, mne.pick_types(info, eeg=True))


def write_subject(folder):
    """Write the example's shells, a ball for each hemisphere, and a blank T1."""
    for name in ("bem", "surf", "mri"):
        (folder / name).mkdir(parents=True)
    for name, s in zip(
        ["outer_skin", "outer_skull", "inner_skull"], example()[2], strict=True
    ):
        mne.write_surface(folder / f"bem/{name}.surf", 1e3 * s["rr"], s["tris"])
    rays = spiral(200)
    for side, x in (("lh", -28), ("rh", 28)):
        for kind, points in (
            ("white", 25 * rays + [x, -20, 20]),
            ("sphere", 100 * rays),
        ):
            mne.write_surface(
                folder / f"surf/{side}.{kind}", points, hull_triangles(rays)
            )
    axes = 16 * np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
    affine = nibabel.affines.from_matvec(axes, C_RAS - axes @ [8, 8, 8])
    nibabel.MGHImage(np.ones((16,) * 3, np.uint8), affine).to_filename(
        folder / "mri/T1.mgz"
    )


def brainvision(info, folder):
    """Return a blank recording that is on disk, in a format that BIDS allows."""
    (folder / "blank.eeg").write_bytes(bytes(4 * 10 * info["nchan"]))
    common = "[Common Infos]\nCodepage=UTF-8\nDataFile=blank.eeg\n"
    (folder / "blank.vmrk").write_text(
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}[Marker Infos]\n"
    )
    channels = [f"Ch{i}={name},,1,V" for i, name in enumerate(info.ch_names, 1)]
    (folder / "blank.vhdr").write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n"
        f"{common}MarkerFile=blank.vmrk\n"
        f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={len(channels)}\n"
        "SamplingInterval=1000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\n" + "\n".join(channels) + "\n[Comment]\n"
    )
    raw = mne.io.read_raw(folder / "blank.vhdr")
    raw.set_channel_types(
        dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    )
    raw.info["bads"] = list(info["bads"])
    return raw.set_montage(info.get_montage()) if info["dig"] else raw


@mne.utils.verbose
def write_recording(root, info, subject, task="rest", verbose="error", **entities):
    """Add a recording with these sensors, and return its file."""
    root.mkdir(exist_ok=True)
    kinds = info.get_channel_types()
    kind = "meg" if "mag" in kinds else "eeg" if "eeg" in kinds else "ieeg"
    name = mne_bids.BIDSPath(subject, task=task, root=root, datatype=kind, **entities)
    if kind == "meg":
        blank = mne.io.RawArray(np.zeros((info["nchan"], 10)), info)
        blank.save(root.parent / "a_raw.fif", overwrite=True)
        raw = mne.io.read_raw(root.parent / "a_raw.fif")
    else:
        raw = brainvision(info, root.parent)
    return mne_bids.write_raw_bids(raw, name, overwrite=True).fpath


def write_contacts(recording, contacts, system):
    """Give an iEEG recording these positions, in mm, and no others."""
    for name in recording.parent.glob("*_[ec][lo][eo]*"):
        name.unlink()
    stem = recording.name.partition("_task")[0] + f"_space-{system}"
    rows = [[name, *map(str, at), "n/a"] for name, at in contacts.items()]
    lines = map("\t".join, [["name", *"xyz", "size"], *rows])
    recording.with_name(f"{stem}_electrodes.tsv").write_text("\n".join(lines) + "\n")
    sidecar = {"iEEGCoordinateSystem": system, "iEEGCoordinateUnits": "mm"}
    recording.with_name(f"{stem}_coordsystem.json").write_text(json.dumps(sidecar))


def write_landmarks(root, subjects_dir, subject):
    """Write the T1 with the fiducials in its sidecar, as mne-bids's manual does."""
    info, trans, _ = example()
    image = subjects_dir / f"sub-{subject}" / "mri" / "T1.mgz"
    marks = mne_bids.get_anat_landmarks(
        image, info, trans, f"sub-{subject}", subjects_dir
    )
    name = mne_bids.BIDSPath(subject, root=root, suffix="T1w")
    mne_bids.write_anat(image, name, landmarks=marks, verbose="error")
