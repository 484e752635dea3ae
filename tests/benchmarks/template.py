"""Templates and caps against real heads, by the measures of `anatomy`.

fsaverage6 stands in for fsaverage. True lead fields are cached beside ernie's.
"""

import os
import tempfile
import time
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import mne
import nibabel
import numpy as np
from mne.channels import make_dig_montage, make_standard_montage
from mne.transforms import apply_trans
from scipy.interpolate import RBFInterpolator

import mne_fem
from mne_fem.builders.mri.segmentation import segment_head
from mne_fem.checks.anatomy import check_anatomy
from mne_fem.formats import template as files
from mne_fem.forward.coregistration.fitting import head_frame
from mne_fem.forward.coregistration.landmarks import circumference
from mne_fem.forward.coregistration.placing import place_montage
from mne_fem.forward.coregistration.scalp import Scalp
from mne_fem.forward.mne_private import head_to_mri
from mne_fem.head.head import head_of
from mne_fem.head.model import as_model
from mne_fem.template import layers
from mne_fem.template.model import make_template_model
from tests.benchmarks import anatomy as truth
from tests.benchmarks.jobs import bem_job, run
from tests.benchmarks.tables import percent, print_table, run_parts
from tests.real_data import data_folder

SUBJECTS = data_folder() / "subjects"
TEMPLATE = dict(subject="fsaverage6", subjects_dir=SUBJECTS)
FIDUCIALS = ("lpa", "nasion", "rpa")
IDENTITY = mne.Transform("head", "mri")


def _info(montage):
    return mne.create_info(montage.ch_names, 1e3, "eeg").set_montage(montage)


def _positions(montage):
    return montage.get_positions()["ch_pos"]


def _cached(name, solve):
    default = Path(tempfile.gettempdir()) / "mne-fem-benchmarks"
    path = Path(os.environ.get("MNE_FEM_BENCHMARK_CACHE", default)) / f"{name}.npy"
    if not path.is_file():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, solve())
    return np.load(path)


def _volume_model(image, resolution=truth.RESOLUTION, **options):
    return mne_fem.make_volume_model(image, "simnibs", resolution=resolution, **options)


def _ernie_cap():
    path = data_folder() / "segmentations/EEG10-10_UI_Jurak_2007.csv"
    table = np.loadtxt(path, str, delimiter=",")
    points = {row[4].strip(): 1e-3 * row[1:4].astype(float) for row in table}
    return points, np.array([points.pop(name) for name in ("LPA", "Nz", "RPA")])


def _person(name, model, cap, marks, rr, gain=None):
    """Gather a true head's points in its head frame, with its lead field there."""
    frame = head_frame(marks)
    trans = mne.Transform("head", "mri", np.linalg.inv(frame))
    montage = make_dig_montage(
        {key: apply_trans(frame, point) for key, point in cap.items()},
        **dict(zip(FIDUCIALS, apply_trans(frame, marks), strict=True)),
        coord_frame="head",
    )
    info = _info(montage)
    if gain is None:
        gain = _cached(name, lambda: truth.lead_field(model(2), info, trans, rr))
    else:
        gain = gain @ frame[:3, :3].T
    tape = _cached(
        f"{name}-tape", lambda: circumference(Scalp(head_of(model(4))).skin, marks)
    )
    rr = apply_trans(frame, rr)
    return SimpleNamespace(info=info, rr=rr, gain=gain, tape=float(tape))


def _ernie(name, *stretch):
    stretch, image, (cap, marks) = np.array(stretch), truth.ernie(), _ernie_cap()
    affine = np.diag([*stretch, 1]) @ image.affine
    image = nibabel.Nifti1Image(np.asarray(image.dataobj), affine)
    # The potential of a dipole falls with the square of a head's size.
    gain = None if np.ptp(stretch) else truth.true_lead_field() / stretch[0] ** 2
    cap = {key: stretch * point for key, point in cap.items()}
    rr = stretch * truth.ernie_sources()
    return _person(
        name, lambda size: _volume_model(image, size), cap, stretch * marks, rr, gain
    )


def _ecog_fiducials():
    info = mne.io.read_info(data_folder() / "ecog/sample_ecog_ieeg.fif")
    trans = mne.read_trans(data_folder() / "ecog/sample_ecog-trans.fif")
    return _fiducials(info, trans)


def _fiducials(info, trans):
    if trans["from"] != IDENTITY["from"]:
        trans = mne.transforms.invert_transform(trans)
    return apply_trans(trans, np.array([point["r"] for point in info["dig"][:3]]))


def _ecog():
    """The head that `segment_head` finds, under a 10-10 cap."""
    folder = SUBJECTS / "sample_ecog/mri"

    @cache
    def image():
        return segment_head(folder / "T1.mgz", folder / "aseg.mgz")

    def model(size):
        return _volume_model(
            image(), size, subject="sample_ecog", subjects_dir=SUBJECTS
        )

    def electrodes():
        montage = place_montage(names, model(4), fiducials=marks)
        return [*_positions(montage).values()]

    def sources():
        grey = np.argwhere(np.asarray(image().dataobj) == 2)
        to_mri = files.scanner_to_mri("sample_ecog", SUBJECTS) @ image().affine
        return apply_trans(to_mri, np.random.default_rng(0).choice(grey, 20_000, False))

    names, marks = list(_ernie_cap()[0]), _ecog_fiducials()
    cap = dict(zip(names, _cached("ecog-cap", electrodes), strict=True))
    return _person("ecog", model, cap, marks, _cached("ecog-sources", sources))


def _sample():
    """A real digitisation, on a FLASH skull with no face, round a 3 mm aseg."""
    info = mne.io.read_info(data_folder() / "sample/sample-ave.fif.gz")
    info = mne.pick_info(info, mne.pick_types(info, eeg=True, exclude=()))
    trans = mne.Transform(
        "head", "mri", head_to_mri(data_folder() / "sample/sample-trans.fif")
    )
    aseg = nibabel.load(SUBJECTS / "sample" / files.ASEG)
    grey = np.argwhere(np.isin(aseg.dataobj, (3, 42, 8, 47)))
    rr = 1e-3 * apply_trans(aseg.header.get_vox2ras_tkr(), grey)

    def solve():
        values = dict(skull=0.01, scalp=0.465)
        model = mne_fem.make_subject_model(
            "sample", SUBJECTS, aseg=True, resolution=3, conductivity=values
        )
        return truth.lead_field(model, info, trans, rr)

    in_head = apply_trans(np.linalg.inv(trans["trans"]), rr)
    return SimpleNamespace(
        info=info, rr=in_head, gain=_cached("sample", solve), tape=None
    )


@cache
def people():
    return {
        "ernie": _ernie("ernie", 1, 1, 1),
        "12 % smaller": _ernie("ernie-small", 0.88, 0.88, 0.88),
        "12 % narrower": _ernie("ernie-narrow", 0.88, 1, 1),
        "sample_ecog": _ecog(),
        "sample": _sample(),
    }


def three_shells(person):
    _, trans, _, bem = mne_fem.datasets.load_fsaverage()
    return (
        mne_fem.make_surface_model(bem[::-1], (0.33, 0.01, 0.465)),
        trans,
        person.info,
    )


def unscaled():
    info = mne.create_info(1, 1.0)
    return make_template_model(info, head_circumference=0.59975, **TEMPLATE)


def as_it_is(person):
    model, trans, _ = unscaled()
    return model, trans, person.info


def by_tape(person):
    """Nothing digitised: the cap is placed by its names."""
    model, trans, _ = make_template_model(
        mne.create_info(1, 1.0), head_circumference=person.tape, **TEMPLATE
    )
    return model, trans, _info(place_montage(person.info.ch_names, model, trans=trans))


def fitted(person):
    return *make_template_model(person.info, **TEMPLATE)[:2], person.info


def warped(person):
    """After the fit, move the whole mesh so that the scalp meets the electrodes."""
    model, trans, info = fitted(person)
    head = head_of(model)
    boundary, skin, mesh = Scalp(head).surface, Scalp(head).skin, head.mesh
    points = apply_trans(trans, np.array([c["loc"][:3] for c in info["chs"]]))
    feet = boundary.nearest(points).points
    anchors = np.vstack([feet, skin.center, skin.center - [0, 0, 0.15]])
    shifts = np.vstack([points - feet, np.zeros((2, 3))])
    warp = RBFInterpolator(anchors, shifts, kernel="linear", smoothing=0.005)
    mesh = replace(mesh, vertices=mesh.vertices + warp(mesh.vertices))
    return as_model(replace(head, mesh=mesh)), trans, info


def with_cortex(person):
    """The same skull, round the white matter, grey matter and CSF of the aseg."""
    from nibabel.processing import resample_from_to

    model, trans, info = fitted(person)
    stretch = np.linalg.lstsq(
        *(head_of(m).mesh.vertices for m in (as_it_is(person)[0], model))
    )[0]
    folder = SUBJECTS / "fsaverage6"
    shells = layers.make_layers(
        files.read_brain(folder), *files.fsaverage_scalp(), None
    )
    aseg = nibabel.load(folder / files.ASEG)
    affine = nibabel.affines.from_matvec(stretch) @ aseg.affine
    moved = nibabel.MGHImage(np.asarray(aseg.dataobj), affine)
    with tempfile.TemporaryDirectory() as root:
        for name in ("bem", "mri"):
            Path(root, "one", name).mkdir(parents=True)
        resample_from_to(moved, aseg, order=0, out_class=nibabel.MGHImage).to_filename(
            Path(root, "one", files.ASEG)
        )
        for shell in shells[1:]:
            path = Path(root, f"one/bem/{shell.name}.surf")
            mne.write_surface(path, 1e3 * shell.vertices @ stretch, shell.triangles)
        values = dict(skull=0.01, scalp=0.465)
        model = mne_fem.make_subject_model(
            "one", root, aseg=True, resolution=2.5, conductivity=values
        )
    tissues = [replace(t, sources=t.name in ("white", "grey")) for t in model.tissues]
    return replace(model, tissues=tissues), trans, info


def score(route, person):
    if route is by_tape and person.tape is None:  # its cap has no 10-05 names
        return ""
    model, trans, info = route(person)
    with patch("mne_fem.forward.alignment.check_fit"):  # which refuses an unscaled head
        gain = truth.lead_field(model, info, trans, apply_trans(trans, person.rr))
    scan = truth.scan_errors(gain, person.gain, person.rr).mean()
    return f"{scan:.2f} ({percent(truth.median_error(gain, person.gain))})"


def _table(title, routes):
    rows = [(f.__name__, *(score(f, p) for p in people().values())) for f in routes]
    print_table(f"{title}: scan in mm (error in %)", [("Head", *people()), *rows])


def accuracy():
    """Each way to a head without an MRI."""
    _table("Templates", [three_shells, as_it_is, by_tape, fitted, warped])


def cortex():
    """White and grey matter, which the template does without."""
    _table("With a cortex", [with_cortex])


def caps():
    """The distances from placed caps to their references."""
    (cap, marks), ernie = _ernie_cap(), _volume_model(truth.ernie(), 3)
    template = unscaled()[0]
    sphere = mne_fem.make_sphere_model([0.095], [0.3])
    exact = _positions(make_standard_montage("spherical_1005"))
    table = make_standard_montage("fsaverage_1005").get_positions()
    theirs, skin = table["ch_pos"], Scalp(head_of(template)).surface
    feet = skin.nearest(np.array([*theirs.values()])).points
    biosemi = make_standard_montage("biosemi64")
    biosemi.rename_channels({name: f"_{name}" for name in biosemi.ch_names})
    by_arcs = _positions(place_montage("biosemi64", template))
    given = dict(fiducials=table, inion=theirs["Iz"])
    cases = {
        "sphere": ("10-05", sphere, {}, exact),
        "fsaverage_1005": ("10-05", template, given, theirs),
        "the same, on the scalp": (
            "10-05",
            template,
            given,
            dict(zip(theirs, feet, strict=True)),
        ),
        "ernie": ("10-05", ernie, dict(fiducials=marks, inion=cap["Iz"]), cap),
        "ernie, no inion": ("10-05", ernie, dict(fiducials=marks), cap),
        "ernie, no landmark": ("10-05", ernie, {}, cap),
        "biosemi64 by the fit": (
            biosemi,
            template,
            {},
            {f"_{n}": p for n, p in by_arcs.items()},
        ),
    }
    rows = [("Reference", "Electrodes", "Median, mm", "Largest, mm")]
    for name, (montage, model, options, wanted) in cases.items():
        found = _positions(place_montage(montage, model, **options))
        gaps = [
            1e3 * np.linalg.norm(found[n] - wanted[n]) for n in found if n in wanted
        ]
        rows.append((name, len(gaps), f"{np.median(gaps):.2f}", f"{max(gaps):.2f}"))
    print_table("Caps", rows)

    cap["Nz"] = marks[1]
    line = np.array([cap[f"{row}z"] for row in "N Fp AF F FC C CP P PO O I".split()])  # noqa: SIM905
    steps = np.linalg.norm(np.diff(line, axis=0), axis=1)
    print(f"ernie's own Cz is at {steps[:5].sum() / steps.sum():.1%} of its midline.")
    sample = _fiducials(
        mne.io.read_info(data_folder() / "sample/sample-ave.fif.gz"),
        mne.read_trans(data_folder() / "sample/sample-trans.fif"),
    )
    shells = mne_fem.make_subject_model("sample", SUBJECTS)
    for name, model, own in (("ernie", ernie, marks), ("sample", shells, sample)):
        found = place_montage(["Cz"], model).get_positions()
        gaps = np.linalg.norm([found[key] for key in FIDUCIALS] - own, axis=1)
        print(f"Estimated fiducials of {name} are off by {np.round(1e3 * gaps)} mm.")


def anatomy():
    """What `check_anatomy` finds in real heads."""
    colin = data_folder() / "segmentations/standard_seg.nii.gz"
    with tempfile.TemporaryDirectory() as root:
        Path(root, "loose/bem").mkdir(parents=True)
        for name in ("mri", "surf"):
            Path(root, "loose", name).symlink_to(SUBJECTS / "fsaverage6" / name)
        shells = mne_fem.datasets.load_fsaverage()[3][::-1]
        for name, shell in zip(layers.NAMES[1:], shells, strict=True):
            path = Path(root, f"loose/bem/{name}.surf")
            mne.write_surface(path, 1e3 * shell["rr"], shell["tris"])
        loose = mne_fem.make_subject_model("loose", root, cortex=True, resolution=3)
    ecog = dict(subject="sample_ecog", subjects_dir=SUBJECTS, cortex=True, resolution=3)
    models = {
        "ernie": _volume_model(truth.ernie(), 3),
        "sample": mne_fem.make_subject_model("sample", SUBJECTS),
        "Colin27": mne_fem.make_volume_model(colin, "fieldtrip", resolution=3),
        "sample_ecog, T1": mne_fem.make_subject_model(**ecog, skull="t1"),
        "sample_ecog, watershed": mne_fem.make_subject_model(**ecog),
        "fsaverage, cortex": loose,
        "template": unscaled()[0],
    }
    rows = [("Head", "Cranium, ml", "CSF, %", "Skull, mm", "Scalp, mm", "Doubts")]
    for name, model in models.items():
        found = check_anatomy(model)
        csf = percent(found.csf_fraction) if found.csf_fraction else ""
        layer = (np.median(x) for x in (found.skull_thickness, found.scalp_thickness))
        volume = f"{1e6 * found.intracranial_volume:.0f}"
        rows.append(
            (name, volume, csf, *(f"{1e3 * x:.1f}" for x in layer), len(found.doubts))
        )
    print_table("Anatomy", rows)


def cost():
    """A further person's model and Forward, beside MNE's standard job."""
    info = mne.io.read_info(data_folder() / "sample/sample-ave.fif.gz")
    rows = [("Person", "Model, s", "With the EEG Forward, s", "Of MNE's job, %")]
    theirs = run(bem_job)[0]
    for name in ("first", "second", "third"):
        start = time.perf_counter()
        model, trans, src = make_template_model(info, **TEMPLATE)
        middle = time.perf_counter()
        mne_fem.make_forward_solution(info, trans, src, model, meg=False)
        whole = time.perf_counter() - start
        rows.append(
            (name, f"{middle - start:.2f}", f"{whole:.2f}", percent(whole / theirs))
        )
    print_table(f"60 electrodes and ico-5. MNE's job takes {theirs:.1f} s", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    run_parts(__doc__, [accuracy, caps, anatomy, cost], [cortex])
