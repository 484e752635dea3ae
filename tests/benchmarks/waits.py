"""What a user waits for: every public function and command, the longest first.

Times are also given in units: the Forward of the same head for 64 electrodes and
oct-6, or for the small head its own. Run it twice, since the first run compiles.
"""

import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import matplotlib
import mne
import nibabel
import numpy as np
import psutil

import mne_fem
from mne_fem.validation import layouts
from tests.benchmarks.folded_reference import oct6
from tests.benchmarks.jobs import bem_job, run
from tests.benchmarks.tables import print_table, run_parts
from tests.real_data import data_folder
from tests.study.bids import write_recording

matplotlib.use("Agg")
warnings.simplefilter("ignore", RuntimeWarning)
UNIT = "make_forward_solution"


class Clock:
    """It times calls, and samples the memory of this process and its children."""

    def __init__(self):
        self.rows = {}

    def __call__(self, function, *args, note="", **options):
        name, peak, done = f"{function.__name__} {note}".strip(), [0], threading.Event()

        def watch(own=psutil.Process()):  # noqa: B008
            while not done.wait(0.1):
                with contextlib.suppress(psutil.Error):
                    every = own, *own.children(recursive=True)
                    peak.append(sum(p.memory_info().rss for p in every))

        threading.Thread(target=watch).start()
        start = time.perf_counter()
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                return function(*args, **options)
        finally:
            done.set()
            self.rows[name] = time.perf_counter() - start, max(peak)
            print(f"{name}: {self.rows[name][0]:.1f} s", flush=True)

    def command(self, *words, note=""):
        def mne_fem():
            call = [sys.executable, "-m", "mne_fem", *map(str, words)]
            subprocess.run(call, check=True, stdout=subprocess.DEVNULL)

        mne_fem.__name__ = "mne-fem"
        self(mne_fem, note=f"{words[0]} {note}")

    def show(self, title, peer=None, unit=UNIT):
        rows = [["Call", "s", "Units", "Of MNE's job", "GB"]]
        for name, (seconds, peak) in sorted(self.rows.items(), key=lambda r: -r[1][0]):
            ratio = f"{seconds / peer:.2f}" if peer else ""
            units, size = f"{seconds / self.rows[unit][0]:.2f}", f"{peak / 1e9:.1f}"
            rows.append([name, f"{seconds:.1f}", units, ratio, size if peak else ""])
        print_table(title, rows)


def _cap(name):
    return mne.create_info(
        mne.channels.make_standard_montage(name).ch_names, 1e3, "eeg"
    )


def _around_a_forward(clock, info, trans, src, model):
    """Time what is done most with a head."""
    job = info, trans, src, model
    forward = clock(mne_fem.make_forward_solution, *job)
    clock(mne_fem.viz.plot_slices, model, info, trans, src, show=False)
    clock(mne_fem.viz.add_to_report, mne.Report(), model, info, trans, src)
    clock(mne_fem.make_conductivity_jacobian, *job, "skull")
    clock(mne_fem.estimate_error, *job)
    return forward


def _the_rest(clock, folder, forward, info, trans, src, model):
    """Time every other call that takes a head."""
    transfer = clock(mne_fem.make_transfer, info, trans, model)
    clock(transfer.make_forward, src)
    clock(transfer.save, folder / "a-transfer.h5", note="(transfer)")
    print(f"A transfer takes {(folder / 'a-transfer.h5').stat().st_size / 1e6:.0f} MB.")
    clock(mne_fem.read_transfer, folder / "a-transfer.h5")
    clock(model.save, folder / "a-fem.h5", note="(model)")
    clock(mne_fem.read_model, folder / "a-fem.h5")
    data = 1e-8 * forward["sol"]["data"][:, :: forward["nsource"] // 10]
    evoked = mne.EvokedArray(data, info).set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(info)
    dipole = clock(mne_fem.fit_dipole, evoked, cov, transfer)[0]
    clock(mne_fem.make_forward_dipole, dipole, transfer)
    del transfer
    clock(mne_fem.describe, forward)
    clock(mne_fem.validation.compare_forwards, forward, forward)
    clock(mne_fem.check_anatomy, model)
    clock(mne_fem.setup_volume_source_space, model, 7.0)
    clock(model.bem_surfaces)
    clock(model.with_conductivity, {"skull": 0.02})
    top = model._head.mesh.vertices[model._head.mesh.vertices[:, 2].argmax()]

    def hole(points):
        return np.linalg.norm(points - top, axis=1) < 0.02

    clock(model.with_region, hole, "scalp", within="skull")
    clock(model.refined, 1.5)
    clock(mne_fem.viz.plot_quality, model, show=False)
    clock(mne_fem.viz.write_vtu, folder / "a.vtu", model)
    place = mne.transforms.apply_trans(forward["mri_head_t"]["trans"], [0, 0, 0])
    place = np.linalg.solve(
        forward["mri_head_t"]["trans"][:3, :3], dipole.pos[0] - place
    )
    clock(mne_fem.viz.plot_dipole_field, model, place, [0, 1e-8, 0], show=False)
    ranges = {"skull": (0.005, 0.02)}
    clock(mne_fem.make_forward_family, info, trans, src, model, ranges, tolerance=1)
    mne.io.write_info(folder / "a-info.fif", info)
    mne.write_trans(folder / "a-trans.fif", mne.transforms._get_trans(trans)[0])
    src.save(folder / "a-src.fif")
    given = [
        f"--{a}={folder}/a-{b}.fif"
        for a, b in (("meas", "info"), ("trans",) * 2, ("src",) * 2)
    ]
    clock.command(
        "forward", *given, "--bem", folder / "a-fem.h5", "-o", folder / "a-fwd.fif"
    )
    clock.command("check", "--bem", folder / "a-fem.h5", *given, "--no-error")


def small():
    """the example head of three shells"""
    clock, (info, trans, src, bem) = (
        Clock(),
        mne_fem.datasets.load_fsaverage(spacing=20),
    )
    both, info = info, mne.pick_info(info, mne.pick_types(info, eeg=True))
    model = clock(mne_fem.make_surface_model, bem[::-1], [0.33, 0.01, 0.43])
    with tempfile.TemporaryDirectory() as folder:
        forward = _around_a_forward(clock, info, trans, src, model)
        _the_rest(clock, Path(folder), forward, info, trans, src, model)
    clock(list, mne_fem.make_transfers([both] * 3, trans, model), note="of 3 transfers")
    gain = mne_fem.make_transfer(both, trans, model).gain([-0.04, 0.01, 0.08])
    evoked = mne.EvokedArray(gain @ [[0], [3e-8], [0]], both, nave=100)
    clock(mne_fem.fit_conductivity, evoked, mne.make_ad_hoc_cov(both), trans, model)
    clock(mne_fem.make_sphere_model, [0.08, 0.085, 0.09], [0.33, 0.01, 0.43])
    clock(mne_fem.make_mesh_model, data_folder() / "meshes/sphere3.msh", "simnibs")
    clock(mne_fem.validation.validate_sphere)
    clock.command("demo")
    clock.show("Three shells")


def patient():
    """sample_ecog with its cortex, beside MNE's standard job"""
    clock, data, src = Clock(), data_folder(), oct6()
    make = mne_fem.make_subject_model
    clock(make, "sample_ecog", data / "subjects", skull="bem", note="(BEM's skull)")
    model = clock(make, "sample_ecog", data / "subjects")
    info, trans = clock(
        mne_fem.coregister, _cap("biosemi64"), model, montage="biosemi64"
    )
    _around_a_forward(clock, info, trans, src, model)
    other = model.with_conductivity({"skull": 0.02})
    clock(
        mne_fem.make_forward_solution, info, trans, src, other, note="(another skull)"
    )
    info = mne.io.read_info(data / "ecog/sample_ecog_ieeg.fif")
    job = info, data / "ecog/sample_ecog-trans.fif", src, model
    clock(mne_fem.make_forward_solution, *job, note="(394 contacts)")
    clock.show("sample_ecog", run(bem_job)[0])


def large():
    """a head from a bare T1, with 256 electrodes and with OPMs"""
    clock, data = Clock(), data_folder()
    t1, template = data / "t1/layered_scalp_t1.nii.gz", data / "subjects/fsaverage6"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        clock(mne_fem.make_subject, "a", folder, t1=t1, template=template)
        clock(mne_fem.segment_head, t1, template=template)
        clock(mne_fem.make_bem_model, "a", subjects_dir=folder)
        model = clock(mne_fem.make_subject_model, "a", folder)
        src = mne.setup_source_space("a", "oct6", subjects_dir=folder, add_dist=False)
        info, trans = clock(
            mne_fem.coregister, _cap("biosemi64"), model, montage="biosemi64"
        )
        forward = _around_a_forward(clock, info, trans, src, model)
        _the_rest(clock, folder, forward, info, trans, src, model)
    dense, _ = mne_fem.coregister(_cap("biosemi256"), model, montage="biosemi256")
    clock(
        mne_fem.make_forward_solution, dense, trans, src, model, note="(256 electrodes)"
    )
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    places += 0.06 * (places - places.mean(axis=0))
    opms = layouts.sensor_info(np.empty((0, 3)), *layouts.vector_magnetometers(places))
    trans = mne.Transform("head", "mri", trans["trans"])  # which no longer is a cap's
    clock(mne_fem.make_forward_solution, opms, trans, src, model, note="(192 OPMs)")
    clock.show("From a bare T1")


def hexahedra():
    """ernie's labels, as tetrahedra and with DG on hexahedra"""
    from tests.benchmarks.detailed import ernie_job

    clock, (_, info, trans, src) = Clock(), ernie_job()
    image = nibabel.load(data_folder() / "segmentations/ernie_tissues.nii.gz")
    model = clock(mne_fem.make_volume_model, image, "simnibs")
    clock(mne_fem.make_forward_solution, info, trans, src, model)
    model = clock(
        mne_fem.make_volume_model,
        image,
        "simnibs",
        node_shift="fit",
        note="(hexahedra)",
    )
    clock(
        mne_fem.make_forward_solution, info, trans, src, model, method="dg", note="(DG)"
    )
    clock.show("ernie")


def study():
    """mne-fem study of people with real T1s and a standard cap, with reports"""
    clock, data, names = Clock(), data_folder(), ["bright_marrow", "child", "old"]
    with tempfile.TemporaryDirectory() as folder:
        root, out = Path(folder, "bids"), Path(folder, "out")
        for person, name in enumerate([*names, "layered_scalp"], 1):
            write_recording(root, _cap("biosemi64"), f"{person:02}")
            image = root / f"sub-{person:02}/anat/sub-{person:02}_T1w.nii.gz"
            image.parent.mkdir()
            shutil.copy(data / f"t1/{name}_t1.nii.gz", image)
        line = "study", root, out, "--template", data / "subjects/fsaverage6"
        line += "--montage", "biosemi64"
        clock.command(*line, "--participant-label", "04", note="(one person)")
        clock.command(*line, "-j", "2", note="(three more, -j 2)")
        clock.command(*line, note="(nothing to do)")
        print((out / "study.tsv").read_text("utf-8"))
    clock.show("A study with T1s", unit="mne-fem study (one person)")


if __name__ == "__main__":
    run_parts(__doc__, [small, patient, large, hexahedra, study])
