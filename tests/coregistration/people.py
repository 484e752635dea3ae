"""Seeded people, the many ways to write their electrodes down, and a verdict on each.

The plain description has the cap's own names, in m, in the head frame, with fiducials.
Any other must give its Forward, or a refusal that names what the description lacks.
"""

import contextlib
import csv
import io
import json
import re
import shutil
import warnings
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial.transform import Rotation

import mne_fem
from mne_fem.cli import main
from mne_fem.formats.template import fsaverage_scalp
from mne_fem.forward.coregistration.fitting import as_affine, head_frame
from mne_fem.forward.coregistration.scalp import Scalp
from mne_fem.head.head import head_of
from tests.study import bids
from tests.templates import toy_template

# The median source's error in percent. Without fiducials, a digitised cap has lost what
# fixes its pitch on a round head, and on a template also the face's size.
SAME, WITHOUT_FIDUCIALS = 1, 15
CAPS = "biosemi32", "easycap-M1", "GSN-HydroCel-65_1.0", "biosemi128", "easycap-M10"
MARKS = "lpa", "nasion", "rpa"
ALS = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
QUICK = ["--grid", "30", "--order", "1"]


@lru_cache(maxsize=1)
def person(seed, folder):
    """Write a subject whose head is neither fsaverage's nor an affine image of it."""
    rng, name = np.random.default_rng(seed), f"person{seed}"
    center, scale = np.array([0, -0.02, 0.01]), rng.uniform(0.86, 1, 1)
    scale, bumps = scale * rng.uniform(0.96, 1.04, 3), rng.normal(size=(6, 3))
    pose = Rotation.from_rotvec(rng.normal(0, 0.08, 3)).as_matrix()

    def shaped(points):
        arms = points - center
        waves = np.cos(arms @ bumps.T * 25 + np.arange(6)).sum(axis=1, keepdims=True)
        return arms * scale * (1 + 0.008 * waves) @ pose.T

    (bem := Path(folder, name, "bem")).mkdir(parents=True, exist_ok=True)
    shells = mne_fem.datasets.load_fsaverage(n_vertices=400, spacing=60)[3]
    for layer, s in zip(
        ["outer_skin", "outer_skull", "inner_skull"], shells, strict=True
    ):
        points = 1e3 * shaped(s["rr"])
        mne.write_surface(bem / f"{layer}.surf", points, s["tris"], overwrite=True)
    model = mne_fem.make_subject_model(name, folder, resolution=14)
    scalp = Scalp(head_of(model)).surface
    marks = shaped(fsaverage_scalp()[1] + rng.normal(0, 0.003, (3, 3)))
    marks = scalp.nearest(marks).points
    vault = apply_trans(head_frame(marks), scalp.vertices)
    return SimpleNamespace(
        model=model, marks=marks, vault=vault[vault[:, 2] > 0.01], folder=bem.parent
    )


def draw(seed):
    """Return one way to write a person down."""
    rng = np.random.default_rng([1, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    way = SimpleNamespace(
        route=("python", "forward", "study")[seed % 3],
        template=pick(False, True),
        cap=pick(*CAPS),
        standard=pick(False, False, True),
        kept=pick(1, 0.7),
        naming=pick("{}", "{}", "EEG {}-Ref", None),
        unit=pick("m", "cm", "mm"),
        axes=pick("RAS", "RAS", "ALS", "any axes", "any turn", "mirrored"),
        origin=pick("ears", "ears", "centre", "far"),
        fiducials=pick(True, False),
        shape=pick(0, 60),
        neck=pick(0, 12),
        form=rng.integers(3),
        session=pick(None, "a"),
    )
    way.template &= way.route != "forward"
    way.shape *= way.route != "study" and not way.standard
    way.neck *= bool(way.shape)
    way.named = way.naming is not None and way.cap != "easycap-M10"  # which has numbers
    # Nothing at all would show that mirror.
    way.fiducials |= way.axes == "mirrored" and not way.named
    return way


def true_cause(way):
    """Return the words of a true refusal, or None if the description is enough."""
    if way.axes == "mirrored":
        settled = way.named and (way.fiducials or way.standard)
        return None if settled else "mirror"
    in_a_head_frame = way.origin == "ears" and way.axes == "RAS"
    return None if way.named or way.fiducials or in_a_head_frame else "fiducials"


def plain(who, way, rng):
    """Return the electrodes by name, the fiducials and the head shape."""
    montage = mne.channels.make_standard_montage(way.cap)
    if not way.standard:
        slipped = who.marks + rng.normal(0, 0.002, (3, 3))
        montage = mne_fem.place_montage(montage, who.model, fiducials=slipped)
    given = montage.get_positions()
    marks = np.array([given[key] for key in MARKS]) if way.standard else who.marks
    frame, noise = head_frame(marks), 0 if way.standard else 1e-3
    cap = {
        name: apply_trans(frame, at) + rng.normal(0, noise, 3)
        for name, at in given["ch_pos"].items()
        if rng.random() < way.kept
    }
    shape = rng.choice(who.vault, way.shape) + rng.normal(0, noise, (way.shape, 3))
    return cap, apply_trans(frame, marks), shape


def disguised(cap, marks, shape, way, rng):
    """Return the same points in the way's names, axes, origin and unit."""
    turns = np.linspace(0, 2 * np.pi, way.neck, endpoint=False)
    neck = 0.055 * np.c_[np.cos(turns), np.sin(turns), np.full(way.neck, -2.3)]
    turn = {
        "RAS": np.eye(3),
        "ALS": ALS,
        "any axes": Rotation.create_group("O").as_matrix()[rng.integers(24)],
        "any turn": Rotation.random(random_state=rng).as_matrix(),
        "mirrored": np.diag([-1, 1, 1]),
    }[way.axes]
    origin = {"ears": 0, "centre": [0, 0.01, 0.045], "far": rng.normal(0, 0.15, 3)}
    scale = {"m": 1, "cm": 100, "mm": 1000}[way.unit]
    affine = as_affine(scale * turn, -scale * turn @ (np.zeros(3) + origin[way.origin]))
    names = [
        way.naming.format(n.upper()) if way.naming else f"X{i}"
        for i, n in enumerate(cap)
    ]
    return (
        dict(zip(names, apply_trans(affine, [*cap.values()]), strict=True)),
        dict(zip(MARKS, apply_trans(affine, marks), strict=True))
        if way.fiducials
        else {},
        apply_trans(affine, np.vstack([shape, neck])),
    )


def _montage(cap, marks, shape, frame):
    hsp = shape if len(shape) else None
    return mne.channels.make_dig_montage(cap, **marks, hsp=hsp, coord_frame=frame)


def _stated(way):
    return "head" if way.origin == "ears" and way.axes != "any turn" else "unknown"


def in_python(who, way, cap, marks, shape, form):
    info, montage = (
        mne.create_info([*cap], 1e3, "eeg"),
        _montage(cap, marks, shape, form[0]),
    )
    if form[1]:  # as a reader leaves it, with the fiducials that MNE makes up
        with warnings.catch_warnings(action="ignore"):
            info, montage = info.set_montage(montage), None
    if way.template:
        options = toy_template() | {"spacing": 30, "montage": montage}
        model, _, src = mne_fem.make_template_model(info, **options)
    else:
        model, src = who.model, mne_fem.setup_volume_source_space(who.model, 30)
    info, trans = mne_fem.coregister(info, model, montage=montage)
    return mne_fem.make_forward_solution(info, trans, src, model, order=1)


def _command(*words):
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(err := io.StringIO()),
    ):
        status = main(list(map(str, words)))
    if status:
        raise ValueError(err.getvalue())


def by_forward(who, way, cap, marks, shape, folder):
    mne.io.write_info(folder / "a.fif", mne.create_info([*cap], 1e3, "eeg"))
    who.model.save(folder / "head.h5")
    name = folder / ("cap.csv", "cap.sfp", "cap-dig.fif")[way.form]
    if way.form == 2 and _stated(way) == "head":
        _montage(cap, marks, shape, "head").save(name)
    else:
        name = name.with_suffix(".tsv") if way.form == 2 else name
        rows = [*marks.items(), *cap.items(), *(("headshape", at) for at in shape)]
        lines = [f'"{n}"\t{x:.6f}\t{y:.6f}\t{z:.6f}' for n, (x, y, z) in rows]
        text = "\n".join([f"name\tx ({way.unit})\ty\tz", *lines])
        name.write_text(text if way.form else text.replace("\t", ";").replace(".", ","))
    files = "--meas", folder / "a.fif", "--bem", folder / "head.h5", "--montage", name
    _command("forward", *files, *QUICK, "-o", folder / "a-fwd.fif")
    return mne.read_forward_solution(folder / "a-fwd.fif")


def by_study(who, way, cap, marks, _, folder):
    root, info = folder / "bids", mne.create_info([*cap], 1e3, "eeg")
    recording = bids.write_recording(root, info, "01", session=way.session)
    level, stem = recording.parents[way.form], "sub-01_"
    stem += "ses-a_" * bool(way.session and way.form < 2)
    stem = "" if level == root else stem
    system = {"RAS": "CapTrak", "ALS": "CTF"}.get(way.axes, "EEGLAB")
    sidecar = {
        "EEGCoordinateSystem": system if _stated(way) == "head" else "Other",
        "EEGCoordinateUnits": way.unit if way.form else "mm",
        "AnatomicalLandmarkCoordinates": {key: list(at) for key, at in marks.items()},
    }
    (level / f"{stem}coordsystem.json").write_text(json.dumps(sidecar))
    lines = [f"{name}\t{x:.6f}\t{y:.6f}\t{z:.6f}" for name, (x, y, z) in cap.items()]
    (level / f"{stem}electrodes.tsv").write_text("\n".join(["name\tx\ty\tz", *lines]))
    if not way.template:
        name = ("sub-01", "sub-01_ses-mri", "sub-01/ses-mri/anat")[way.form]
        shutil.copytree(who.folder, root / "derivatives/freesurfer" / name)
    template = Path(toy_template()["subjects_dir"], "toy_template")
    options = "--template", template, "--resolution", 14, "--no-report", *QUICK
    _command("study", root, folder / "out", *options)
    with (folder / "out/study.tsv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file, delimiter="\t")
    return mne.read_forward_solution(folder / "out" / row["forward"])


def error(found, true):
    """Return the median source's error along the model's axes, in percent."""
    gains = []
    for forward in found, true:
        gain = forward["sol"]["data"] - forward["sol"]["data"].mean(axis=0)
        gains.append(
            gain.reshape(len(gain), -1, 3) @ forward["mri_head_t"]["trans"][:3, :3]
        )
    if gains[0].shape != gains[1].shape:
        return np.inf
    apart, size = (
        np.linalg.norm(g, axis=(0, 2)) for g in (gains[0] - gains[1], gains[1])
    )
    return 100 * np.median(apart / size)


def verdict(seed, subjects_dir, folder):
    """Return "right", "refused", "refused needlessly" or "wrong", and the details."""
    way, rng = draw(seed), np.random.default_rng([2, seed])
    who = person(seed // 12, subjects_dir)
    cap, marks, shape = plain(who, way, rng)
    true = in_python(
        who, way, cap, dict(zip(MARKS, marks, strict=True)), shape, ("head", False)
    )
    written = disguised(cap, marks, shape, way, rng)
    try:
        if way.route == "python":
            found = in_python(who, way, *written, (_stated(way), bool(way.form)))
        else:
            found = {"forward": by_forward, "study": by_study}[way.route](
                who, way, *written, folder
            )
    except ValueError as refusal:
        cause = true_cause(way)
        is_true = cause and re.search(cause, str(refusal))
        return "refused" if is_true else "refused needlessly", way, str(refusal)
    limit = SAME if way.fiducials or way.standard else WITHOUT_FIDUCIALS
    off = error(found, true)
    return "right" if off < limit else "wrong", way, off
